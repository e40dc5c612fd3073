"""What the two ways of solving the dual linear program have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from lpmdp.base.arrays import Floats, Ints, inner
from lpmdp.dp.policy_iteration import Best
from lpmdp.mdp.limits import Row

OUT_OF_TIME = "The time limit came before the policy was proven best."


@dataclass(frozen=True, eq=False)
class Draft:
    """An occupation measure, on the pairs that it uses, and prices: both good only to a solver's tolerance."""

    pairs: Ints
    occupation: Floats
    prices: Floats
    finished: bool = True
    passage: Floats | None = None
    """The second layer, y, of the multichain program."""
    best: Best | None = None
    """A policy that is optimal at these prices, if the engine has one."""

    def total(self, amounts: Floats) -> float:
        return inner(amounts[self.pairs], self.occupation)


@dataclass(frozen=True, eq=False)
class Ray:
    """Prices that show the rows to be infeasible."""

    prices: Floats


class OutOfTime(Exception):
    """The time limit came before any point within the rows was found."""


class Engine(Protocol):
    def minimise(self, cost: Floats, rows: Sequence[Row]) -> Draft | Ray:
        """`rows` are those that the engine was built with, in order, with any bounds. Earlier work is reused."""
