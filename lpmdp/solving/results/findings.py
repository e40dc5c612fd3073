"""All that a solve found, as one record. The solution, its summary and the studies read it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lpmdp.base.arrays import largest
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json, Section, Table
from lpmdp.base.words import figure, listed, quoted
from lpmdp.mdp.answer import EvaluatedPolicy, Method, Optimum, Status
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.outcome import Step
from lpmdp.problems.common.protocols import Cautious, Choice, Decisions
from lpmdp.solving.context import Context
from lpmdp.solving.results.action_values import ActionValues
from lpmdp.solving.results.long_run import LongRun
from lpmdp.solving.results.policy_words import policy_sections
from lpmdp.tables.sheet import Sheet


@dataclass(frozen=True)
class PostOptimality:
    """Figures that take further solves. None stands for one that does not apply."""

    ranges: Callable[[], Sequence[Sequence[float]]] | None = None
    free_cost_rate: Callable[[], float | None] | None = None
    decisions: Callable[[], Decisions] | None = None
    uncertainty: Callable[["Findings"], Json | None] | None = None


@dataclass(frozen=True, eq=False)
class Rival:
    """The user's own policy, with the limits and rules that it breaks, and the table that it came from."""

    cost_rate: float
    broken: Sequence[str]
    sheet: Sheet


@dataclass(frozen=True, eq=False)
class Findings:
    """Labels and further figures are worked out only when they are asked for. `Solution` says what each one is."""

    context: Context
    optimum: Optimum
    choice: Choice
    checks: dict[str, Check] = field(default_factory=dict)
    post_optimality: PostOptimality = field(default_factory=PostOptimality)
    deterministic: dict[str, float] | None = None
    exact: Json | None = None
    own_model: Json | None = None
    against: Rival | None = None

    @property
    def plan(self) -> EvaluatedPolicy:
        return self.optimum.plan

    @property
    def status(self) -> Status:
        proven = not self.optimum.stopped and all(check.passed for check in self.checks.values())
        return Status.OPTIMAL if proven else Status.STOPPED

    @property
    def minimises_cost(self) -> bool:
        """False if the user has put an objective of their own in its place."""
        return not self.own_model or self.own_model["objective_holds_cost"]

    @property
    def present_value(self) -> float | None:
        """With any terms that the user has added to the cost."""
        if self.own_model and self.minimises_cost and not self.plan.mdp.average:
            return self.plan.mdp.sign * self.own_model["sense"] * self.own_model["objective"]
        return self.plan.present_value

    @property
    def bound(self) -> float | None:
        own = self.own_model and (self.own_model["variables"] or not self.minimises_cost)
        if own or (self.context.problem.searches and self.optimum.stopped):
            return None
        if self.optimum.method is Method.MILP and self.deterministic:
            return self.deterministic["bound"]
        return self.checks["certificate"].figures["bound"]

    @cached_property
    def policy(self) -> Table:
        return Table("policy", self.plan.policy.columns(self.plan.mdp), {"interval": self.context.problem.units.times})

    @cached_property
    def actions(self) -> list[str]:
        """Each state's likeliest action, without any continuous part."""
        mdp = self.plan.mdp
        names = mdp.actions.columns["action"] if self.context.problem.searches else mdp.actions.texts
        return [names[code] for code in mdp.action_of(self.plan.policy.main_pairs(mdp)).tolist()]

    def simulator(self) -> Step | None:
        return self.context.problem.simulator(self.plan.mdp, self.choice.values)

    def policy_in_words(self) -> list[Section]:
        return policy_sections(self.context.problem, self.plan, self.decisions)

    @cached_property
    def action_values(self) -> ActionValues:
        if not self.minimises_cost:
            raise InputError(
                "this policy is best for an objective of your own, so the model's costs do not explain it."
            )
        return ActionValues(self.optimum)

    @cached_property
    def own_decisions(self) -> Decisions:
        return self.context.problem.decisions(self.plan, self.choice.values)

    @cached_property
    def further_decisions(self) -> Decisions:
        return self.post_optimality.decisions() if self.post_optimality.decisions else {}

    @cached_property
    def decisions(self) -> Decisions:
        return self.own_decisions | self.further_decisions

    @cached_property
    def long_run(self) -> LongRun:
        return LongRun(self.plan)

    @cached_property
    def free_cost_rate(self) -> float | None:
        return self.post_optimality.free_cost_rate() if self.post_optimality.free_cost_rate else None

    @cached_property
    def uncertainty(self) -> Json | None:
        return self.post_optimality.uncertainty(self) if self.post_optimality.uncertainty else None

    @cached_property
    def constraints(self) -> list[Json]:
        rows, find = self.optimum.rows, self.post_optimality.ranges
        ranges = [list(span) for span in find()] if find and rows else [None] * len(rows)
        return [
            {
                **(row.limit.to_keys() if row.limit else {}),
                "value": self.plan.shown(row),
                "binding": bool(abs(self.plan.excess(row)) <= 10 * TOLERANCE),
                "shadow_price": self._shadow_price(k),
                "range": ranges[k],
            }
            for k, row in enumerate(rows)
        ]

    def _shadow_price(self, k: int) -> float | None:
        """The Lagrange multiplier in the user's units and sign: the change in the cost per unit rise of the bound."""
        mdp, row = self.plan.mdp, self.optimum.rows[k]
        if self.choice.slopes is not None:
            return self.choice.slopes[k] + 0.0
        if self.optimum.stopped or self.optimum.method is Method.MILP or not self.minimises_cost:
            return None
        to_rate = 1 if row.in_present_value else mdp.rate_factor
        return -mdp.sign * float(self.optimum.multipliers[k]) * to_rate / row.factor + 0.0

    @cached_property
    def warnings(self) -> list[str]:
        problem, optimum, plan = self.context.problem, self.optimum, self.plan
        cautions = problem.cautions(plan, self.decisions) if isinstance(problem, Cautious) else []
        warnings = [*problem.doubts(), *self.choice.warnings, *cautions, *optimum.doubts]
        warnings += self.against.sheet.notes if self.against else []
        if optimum.stopped:
            broken = listed(quoted(row.name) for row in optimum.rows if plan.excess(row) > TOLERANCE)
            why = optimum.stopped.value
            return [f"{why} This policy breaks {broken}." if broken else why, *warnings]
        gains = (plan.values.level, optimum.lagrangian_values.level)
        if any(np.ptp(gain) > TOLERANCE * largest(gain) for gain in gains):
            low, high = sorted(plan.mdp.sign * end(gains[0]) for end in (np.min, np.max))
            warnings.append(
                "The model has several closed classes, so the long-run average depends on the start. This is the "
                f"answer for the start; from other states it runs from {figure(low)} to {figure(high)}."
            )
        idle = dict.fromkeys(row.limit.measure for row in optimum.rows if row.limit and not row.amounts.any())
        warnings += [f"No action of this model changes {name}, so a limit on it does nothing." for name in idle]
        if limits := [row.limit for row in optimum.rows if row.limit and row.limit.measure in plan.measures]:
            warnings += self.long_run.warnings(limits, problem.units, among_all=not problem.searches)
        return warnings
