"""Graded assets and their treatments."""
