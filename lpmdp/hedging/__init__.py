"""Hedging: one plan for many scenarios of a model whose parameters are uncertain."""
