"""Everything that a hedge found, as plain data, with the figures that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from lpmdp.base.concurrency import cached_property
from lpmdp.base.outline import Json
from lpmdp.base.words import counted
from lpmdp.hedging.base import Chosen, Costing, Criterion, Description, Goal, HedgeReduction, Plan
from lpmdp.hedging.figures import RowStatus, ScenarioRow, fresh_figures, plan_figures
from lpmdp.hedging.importance import rank_by_importance
from lpmdp.mdp.answer import Optimality, Status
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.solving.context import Context


@dataclass(frozen=True)
class ReportedPlan:
    """A plan, with its description and its cost in the model as it is given."""

    plan: Plan
    description: Description
    as_given: Costing


@dataclass(frozen=True, eq=False)
class HedgeFindings:
    context: Context
    """The nominal model, with the caller's limits, rules and request."""
    reduction: HedgeReduction
    goal: Goal
    sign: float
    source: str
    """Where the scenarios come from, as words that can follow "200 scenarios"."""
    source_warnings: Sequence[str]
    chosen: Chosen
    hedged: ReportedPlan
    nominal: ReportedPlan | None
    """This is None if `solve` gives no plan within the limits."""
    rows: Sequence[ScenarioRow]
    fresh_rows: Sequence[ScenarioRow]
    """Only drawn scenarios have fresh draws."""
    own_plans: Sequence[Plan | None] | None
    """The plan of each solved scenario, if the description of the hedged plan reads them."""

    @property
    def cost_rate(self) -> float:
        return self.hedged_figures["mean_cost_rate"]

    def describe_cost(self) -> str:
        rate = self.context.problem.units.precise_rate(self.cost_rate)
        return f"{rate} on average over {counted(len(self.used_rows), 'scenario')}"

    @cached_property
    def used_rows(self) -> list[ScenarioRow]:
        return [row for row in self.rows if row.is_used]

    @cached_property
    def limit_labels(self) -> list[str]:
        return [limit.label for limit in self.context.limits]

    @cached_property
    def counts(self) -> dict[str, int]:
        return {status.value: sum(row.status is status for row in self.rows) for status in RowStatus}

    @cached_property
    def hedged_figures(self) -> Json:
        return plan_figures(self.used_rows, [row.hedged for row in self.used_rows], self.limit_labels, self.sign)

    @cached_property
    def nominal_figures(self) -> Json | None:
        if self.nominal is None:
            return None
        return plan_figures(self.used_rows, [row.nominal for row in self.used_rows], self.limit_labels, self.sign)

    @cached_property
    def fresh(self) -> Json | None:
        if not self.fresh_rows:
            return None
        return fresh_figures(self.fresh_rows, self.limit_labels, self.sign, self.nominal is not None)

    @cached_property
    def perfect_information_cost_rate(self) -> float | None:
        optima = [row.optimum for row in self.rows if row.optimum is not None]
        return fmean(optima) if optima else None

    @cached_property
    def cost_scale(self) -> float:
        """The size of the costs, against which a difference between two of them is judged to be rounding."""
        costs = [cost for row in self.used_rows for cost in (row.hedged.cost_rate, row.optimum) if cost is not None]
        return max(map(abs, costs))

    @property
    def objective(self) -> float:
        """The figure that the hedge optimised."""
        return self.hedged_figures["mean_cost_rate" if self.goal.criterion is Criterion.MEAN else "worst_regret"]

    @property
    def distance_to_bound(self) -> float | None:
        """How much worse the plan is than its bound. It is negative only if the bound is wrong."""
        if self.chosen.bound is None:
            return None
        direction = self.sign if self.goal.criterion is Criterion.MEAN else 1.0
        return direction * (self.objective - self.chosen.bound)

    @property
    def gap(self) -> float | None:
        distance = self.distance_to_bound
        if distance is None or self.chosen.bound is None:
            return None
        if distance <= TOLERANCE * self.cost_scale:
            return 0.0
        return distance / max(abs(self.objective), abs(self.chosen.bound))

    @cached_property
    def importance(self) -> list[Json]:
        """Each parameter's share of the variance of the hedged plan's cost and of its regret, the greatest first."""
        rows = self.used_rows
        values = [row.values for row in rows]
        is_drawn = bool(self.fresh_rows)
        regrets = [row.regret(row.hedged, self.sign) for row in rows]
        of_cost = rank_by_importance(values, [row.hedged.cost_rate for row in rows], is_drawn=is_drawn)
        of_regret = {}
        if any(abs(regret or 0.0) > self.reduction.tolerance * self.cost_scale for regret in regrets):
            of_regret = rank_by_importance(values, regrets, is_drawn=is_drawn)
        return [
            {"parameter": name, "share_of_cost": of_cost.get(name), "share_of_regret": of_regret.get(name)}
            for name in of_cost or of_regret
        ]

    @cached_property
    def checks(self) -> dict[str, Check]:
        """The checks of the choice, and those that hold it against the costs, which were computed apart from it."""
        count = len(self.used_rows)
        noun = self.reduction.noun
        checks = dict(self.chosen.checks)
        if self.limit_labels:
            keeping = sum(not row.hedged.broken for row in self.used_rows)
            required = self.goal.required(count)
            says = f"the {noun} keeps the limits in {keeping:,} of {counted(count, 'scenario')}, and needs {required:,}"
            checks["limits"] = Check(keeping >= required, says)
        if (distance := self.distance_to_bound) is not None:
            checks["costs"] = self._check_bound(distance)
        return checks

    def _check_bound(self, distance: float) -> Check:
        noun = self.reduction.noun
        allowed = self.reduction.tolerance * self.cost_scale
        if distance < -allowed:
            return Check(False, f"the {noun}'s certified costs are better than the bound, so the bound is wrong")
        if self.chosen.optimality is Optimality.PROVED and distance > allowed:
            return Check(False, f"the {noun} is said to be the best, but its certified costs do not reach the bound")
        return Check(True, f"the {noun}'s certified cost in each scenario agrees with the bound")

    @property
    def status(self) -> Status:
        was_cut_off = any(row.status is RowStatus.STOPPED for row in (*self.rows, *self.fresh_rows))
        has_passed = all(check.passed for check in self.checks.values())
        return Status.OPTIMAL if has_passed and not (was_cut_off or self.chosen.stopped) else Status.STOPPED

    @cached_property
    def warnings(self) -> list[str]:
        warnings = [*self.context.problem.doubts(), *self.source_warnings, *self.chosen.warnings]
        warnings += self.hedged.description.warnings
        warnings += unsolved_warnings(self.rows, "scenario")
        warnings += unsolved_warnings(self.fresh_rows, "fresh draw")
        for name, rows in (("scenario", self.used_rows), ("fresh draw", self.fresh_rows)):
            for plan, costings in (
                ("hedged", [row.hedged for row in rows]),
                ("nominal", [row.nominal for row in rows]),
            ):
                if reasons := [costing.reason for costing in costings if costing.reason]:
                    warnings.append(
                        f"The {plan} {self.reduction.noun} cannot be followed in {len(reasons):,} of "
                        f"{counted(len(rows), name)}. The first: {reasons[0]}"
                    )
        if reason := self.hedged.as_given.reason:
            warnings.append(
                f"The hedged {self.reduction.noun} cannot be followed in the model as it is given, so it is described "
                f"for the first scenario that was solved: {reason}"
            )
        if self.goal.confidence < 1 and not self.limit_labels:
            warnings.append("There are no limits, so the confidence does nothing.")
        return warnings


def unsolved_warnings(rows: Sequence[ScenarioRow], noun: str) -> list[str]:
    """Count the rows that failed or were cut off."""
    warnings = []
    total = counted(len(rows), noun)
    if failed := [row for row in rows if row.status is RowStatus.FAILED]:
        warnings.append(f"{len(failed):,} of {total} failed, and count in no figure. The first: {failed[0].reason}")
    if stopped := sum(row.status is RowStatus.STOPPED for row in rows):
        warnings.append(f"The time limit cut off {stopped:,} of {total}, which count in no figure. Allow more time.")
    return warnings
