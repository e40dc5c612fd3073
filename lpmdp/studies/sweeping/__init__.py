"""The parts of a sweep: its values, the running of its points, and the reading of their lines."""
