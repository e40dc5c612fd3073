"""A model's figures as fractions, for kinds whose data need no exponentials."""

from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class ExactPair:
    """One pair before any discount. `successors` gives the weight of each next state, by its label."""

    cost: Fraction
    duration: Fraction
    measures: dict[str, Fraction]
    successors: dict[str, Fraction]


ExactPairs = dict[tuple[str, str], ExactPair]
"""Keyed by the labels of the state and the action."""
