"""Files other than reports: copies of the bundled models, and the MDP as tables."""
