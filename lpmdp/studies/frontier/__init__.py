"""Least cost against a limit."""
