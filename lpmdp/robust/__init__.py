"""Robust policies: the least cost when nature picks the worst transition probabilities within their intervals."""
