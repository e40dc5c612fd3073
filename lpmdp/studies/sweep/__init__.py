"""Sensitivity: a sweep's values, the running of its points, and the reading of their lines."""
