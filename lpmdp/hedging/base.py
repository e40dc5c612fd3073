"""The interface of a reduction from a problem with many scenarios to a sequence of ordinary problems.

A hedge takes three steps, and each sort of problem has its own way to take them:

    solve_scenario   Find one scenario's own optimum.
    choose           Choose one plan for all the scenarios.
    cost             Compute and certify what some plans cost in one scenario.

A plan is plain JSON data that names states and actions by their labels. It therefore means the same in every scenario,
it is the saved proof, and `verify` needs only `solve_scenario` and `cost` to compute every figure again.

Every cost rate here is in the user's sign, so it is a reward where the model maximises. A regret is always a loss.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from lpmdp.base.outline import Chart, Json, Section, Table
from lpmdp.mdp.answer import Optimality
from lpmdp.mdp.check import Check
from lpmdp.solving.context import Context

Plan = Json
"""What to do, in a form that applies to every scenario. Only the reduction that made it reads it."""

# A share such as 0.7 of 10 scenarios must come to 7, although the product is a little over 7 in floating point.
_SHARE_ROUNDING = 1e-9


class Criterion(StrEnum):
    MEAN = "mean"
    REGRET = "regret"


@dataclass(frozen=True)
class Goal:
    """What the hedged plan minimises, and in what share of the scenarios it must keep all the limits."""

    criterion: Criterion = Criterion.MEAN
    confidence: float = 1.0
    gap: float = 1e-3
    """A plan that is proved to be within this share of the best counts as optimal, though the search did not end."""

    def required(self, count: int) -> int:
        """Return in how many of `count` scenarios the limits must hold."""
        return math.ceil(self.confidence * count - _SHARE_ROUNDING)


@dataclass(frozen=True)
class OwnOptimum:
    """One scenario's own optimum under the limits. It must be picklable, since a worker process returns it."""

    cost_rate: float | None
    """This is None if no policy meets the limits in the scenario."""
    plan: Plan | None = None
    working: Any = None
    """Whatever else `choose` needs from the solve, such as the scenario's MDP. It is never saved."""


@dataclass(frozen=True)
class Costing:
    """What one plan costs in one scenario."""

    cost_rate: float | None
    """This is None if the plan cannot be followed in the scenario, and `reason` then says why."""
    broken: tuple[str, ...] = ()
    """The labels of the limits that the plan breaks."""
    reason: str | None = None


@dataclass(frozen=True)
class Scenarios:
    """The scenarios that were solved, whether or not their limits can be met."""

    optima: Sequence[OwnOptimum]
    context_of: Callable[[int], Context]
    """Build the problem of the scenario at a position, with the caller's limits and rules."""
    cost: Callable[[Sequence[Plan]], list[list[Costing]]]
    """Cost some plans in every scenario, side by side. The answer is indexed by scenario and then by plan."""


@dataclass(frozen=True)
class Chosen:
    """The hedged plan, and what is known about whether a better one exists."""

    plan: Plan
    optimality: Optimality
    bound: float | None = None
    """A mean cost rate, or a worst regret, that no plan within the limits can beat. None if none is proved."""
    stopped: bool = False
    """Whether the choice ended early, because of the time limit or with a gap above the goal's."""
    checks: Mapping[str, Check] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    policy_in_words: Table | None = None
    """The policy as a page shows it, if that differs from `policy`."""


@dataclass(frozen=True)
class Description:
    """A plan in the user's terms, as plain data."""

    advice: Sequence[str]
    """Sentences that say what to do, with the main one first."""
    policy: Table
    decisions: Json
    sections: Sequence[Section] = ()
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    steps: Sequence[str] = ()
    """Lines that expand on the first sentence of the advice."""
    warnings: Sequence[str] = ()
    policy_in_words: Table | None = None
    """The policy as a page shows it, if that differs from `policy`."""


class HedgeReduction(ABC):
    """One way to hedge. An instance is sent to worker processes, so it holds no state: each method takes a context."""

    noun = "policy"
    """What the report calls a plan."""
    rivals = "plan"
    """The sort of plan among which a bound or a proof of optimality holds, as words that can follow "any"."""
    describes_own_plans = False
    """Whether `describe` reads the scenarios' own plans. They are then saved, since another solver may break ties in
    another way, and `verify` gives `describe` the saved ones."""
    tolerance = 1e-8
    """How far, as a share of the costs, a figure that `verify` computes again may differ from the saved one."""

    def sign(self, context: Context) -> float:
        """Return 1 if the model minimises a cost, and −1 if it maximises a reward."""
        return context.built().sign if context.model.builds_without_solving else 1.0

    def require_supported(self, context: Context) -> None:
        """Raise InputError, with the reason and a cure, if this model cannot be hedged."""
        return

    @abstractmethod
    def solve_scenario(self, context: Context) -> OwnOptimum:
        """Solve and certify one scenario. Raise an LpmdpError if that fails."""

    def solve_nominal(self, context: Context) -> OwnOptimum:
        """Solve the model as it is given, so that the plan is the one that `solve` returns."""
        return self.solve_scenario(context)

    @abstractmethod
    def choose(self, context: Context, nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> Chosen:
        """Choose one plan. Raise InfeasibleError if none keeps the limits in `goal.required` scenarios.

        The limits can be met in at least one of the scenarios, but perhaps in too few.
        """

    @abstractmethod
    def cost(self, context: Context, plans: Sequence[Plan]) -> list[Costing]:
        """Cost each plan in one scenario. Raise SolverError if a cost fails its certificate.

        The plans may come from a saved result, so raise ValueError for one that the model does not allow.
        """

    @abstractmethod
    def describe(self, context: Context, plan: Plan, optima: Sequence[OwnOptimum]) -> Description:
        """Describe a plan on the nominal model. `verify` calls this again, and compares the policy and decisions."""

    def caveats(self, context: Context) -> list[str]:
        """Return sentences on what the result does not claim, for the report and for `verify`."""
        return []
