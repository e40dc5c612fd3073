"""The problem kinds. Each builds an MDP, and reads the answer back in its own words."""
