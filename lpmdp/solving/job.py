"""One solve in progress: the `Task` that a kind is handed, and the way from its choice to the linear program."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import Impossibility, Optimum
from lpmdp.mdp.limits import Limit, measure_row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import apply_rules
from lpmdp.problems.task import Choice, Goal
from lpmdp.solving.request import Request


@dataclass(frozen=True)
class Attempt:
    """`answer` is None where the kind's own search found nothing within the limits."""

    choice: Choice
    optimiser: Optimiser | None
    answer: Optimum | Impossibility | None


@dataclass(frozen=True)
class Job:
    request: Request
    limits: Sequence[Limit]
    goal: Goal | None = None

    @property
    def has_rules(self) -> bool:
        return bool(self.request.rules)

    def run(self, method: str = "auto") -> Attempt:
        choice = self.request.problem.choose(self)
        if choice is None:
            return Attempt(Choice(), None, None)
        optimiser = self._optimiser(self.request.problem.build(choice.values), self.limits, method)
        return Attempt(choice, optimiser, optimiser.solve())

    def trial(self, mdp: MDP, limits: Sequence[Limit] | None = None) -> Optimum | Impossibility:
        limits = self.limits if limits is None else limits
        return self._optimiser(mdp, limits, "auto" if limits else "decomposition").solve()

    def whole_numbers(
        self, cost: Floats, count: int, rows: Sequence[tuple[Any, Any, Any]], lower: Floats, upper: Floats
    ) -> Floats | None:
        from lpmdp.lp.rounding import whole_numbers

        return whole_numbers(cost, count, rows, lower, upper)

    def least_common_bound(self, mdp: MDP, sharing: Sequence[Limit], others: Sequence[Limit]) -> float | None:
        from lpmdp.lp.common_bound import least_common_bound

        mdp = apply_rules(mdp, self.request.rules)
        return least_common_bound(mdp, [limit.row(mdp) for limit in sharing], [limit.row(mdp) for limit in others])

    def _optimiser(self, mdp: MDP, limits: Sequence[Limit], method: str) -> Optimiser:
        mdp = apply_rules(mdp, self.request.rules)
        if self.goal:
            row = measure_row(mdp, self.goal.measure)
            mdp = replace(mdp, cost=self.goal.direction * np.sign(row.factor) * row.amounts)
        return Optimiser(mdp, [limit.row(mdp) for limit in limits], method)

    def furthest(self, measure: str, direction: float) -> float | None:
        """The least rate of a measure within the limits, or with direction −1 the most. None if they cannot be met."""
        answer = replace(self, goal=Goal(measure, direction)).run().answer
        return answer.plan.rate(measure) if isinstance(answer, Optimum) else None
