"""The dual linear program: its Pyomo formulation, and the ways to solve it."""
