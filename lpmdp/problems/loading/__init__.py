"""Model files, their settings and records, and the bundled models."""
