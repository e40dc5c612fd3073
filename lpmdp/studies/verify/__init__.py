"""Checking a saved result against its model."""
