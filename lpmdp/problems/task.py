"""What passes between the solve loop and a kind that has choices of its own to make."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from lpmdp.base.arrays import Floats
from lpmdp.mdp.answer import Impossibility, Optimum
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP


@dataclass(frozen=True)
class Goal:
    """Minimise `direction` times a measure, in place of the cost: this finds the nearest bound that can be met."""

    measure: str
    direction: float


class Task(Protocol):
    """A solve in progress. Through it a kind reaches the linear program, without knowing it."""

    @property
    def limits(self) -> Sequence[Limit]: ...

    @property
    def goal(self) -> Goal | None: ...

    @property
    def has_rules(self) -> bool: ...

    def trial(self, mdp: MDP, limits: Sequence[Limit] | None = None) -> Optimum | Impossibility:
        """Solve an MDP under the rules, and under these limits or the task's own."""

    def whole_numbers(
        self, cost: Floats, count: int, rows: Sequence[tuple[Any, Any, Any]], lower: Floats, upper: Floats
    ) -> Floats | None:
        """The first `count` variables, which are whole, of a cheap point within each (matrix, lower, upper) of rows."""

    def least_common_bound(self, mdp: MDP, sharing: Sequence[Limit], others: Sequence[Limit]) -> float | None:
        """The least `max` that would do for all of `sharing`, or None if the others cannot be met at all."""


@dataclass(frozen=True)
class Choice:
    """The outcome of a search. `values` is plain data, from which `Problem.build` makes the same MDP again."""

    values: Any = None
    check: Check | None = None
    warnings: Sequence[str] = field(default_factory=list)
    slopes: Sequence[float] | None = None
    """For a single schedule, the change in cost rate per unit rise of each limit's bound."""
    cost_rate: float | None = None
    """What the search says its schedule costs, which the linear program must confirm."""
