"""Least cost against a limit on one measure."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base import clock
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InfeasibleError, InputError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Slider, Table
from lpmdp.base.rounding import as_data
from lpmdp.base.words import counted, figure
from lpmdp.mdp.answer import EvaluatedPolicy, Status
from lpmdp.mdp.limits import Limit, measure_row
from lpmdp.problems.common.protocols import Calendar, ChoiceValues
from lpmdp.problems.loading.kinds import Model
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.policy_words import changes_between, policy_sections
from lpmdp.solving.results.summary import measures_section
from lpmdp.solving.solve import Options, solved
from lpmdp.studies.frontier.corners import corners
from lpmdp.studies.frontier.slider import slider

if TYPE_CHECKING:
    from lpmdp.studies.frontier.budgets import BudgetFrontier

# The way from the free optimum to the furthest bound, at which a sampled curve is solved. The very end is often a
# limit that no schedule reaches, such as a PM at every instant.
_SAMPLES = np.linspace(0, 0.96, 13)[1:]


def frontier(
    model: Model,
    measure: str = "spend",
    constraints: Constraints = (),
    *,
    at_least: bool = False,
    time_limit: float | None = None,
) -> "Frontier | BudgetFrontier":
    """The least cost against a limit on one measure: the exact corners, or for continuous choices a sample.

    Parameters
    ----------
    model : problem, MDP, path or str
        What to solve. Text is a model file's path, or the name of a bundled model.
    measure : str
        The measure to limit.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.
    at_least : bool
        Whether the limit is from below, as that of `availability` always is.
    time_limit : float, optional
        Seconds after which the best so far is returned, with the status `stopped`.

    Returns
    -------
    Frontier
        Whose `corners` each have a `bound`, a `cost_rate`, a `shadow_price` and a `policy`. A fleet's have a
        `present_value`, a `backlog` and a `condition` in place of the policy.

    Examples
    --------
    >>> round(lpmdp.frontier("forklift", "spend").corners[0]["bound"], 2)
    447.77
    """
    given = Context.of(model, constraints)
    if given.problem.is_hidden:
        raise InputError(
            "with hidden wear a plan is only bounded, so its frontier has no exact corners. Solve it at several limits."
        )
    if isinstance(given.problem, Calendar):
        if measure != "spend" or at_least:
            raise InputError(
                "a fleet's frontier is against its budget. For another limit, use: lpmdp sweep MODEL --vary "
                "KEY=LO:HI:COUNT"
            )
        from lpmdp.studies.frontier.budgets import budget_frontier

        return budget_frontier(given, time_limit)
    context = _without_limits_on(measure, given)
    warnings = [] if context is given else [f"The limits on {measure} were left out, since the curve varies them."]
    direction = -1.0 if at_least or measure == "availability" else 1.0
    unlimited = solved(context, Options(cross_check=False))
    free = unlimited.plan
    row = measure_row(free.mdp, measure)
    with clock.limited_to(time_limit):
        if context.problem.searches:
            samples, complete = _sampled(context, measure, direction, unlimited)
            plans = [(each.plan, each.choice.values) for each in samples]
        else:
            points, complete = corners(
                free.mdp, context.rows(free.mdp), direction * np.sign(row.factor) * row.amounts, free
            )
            plans = [(point.plan, None) for point in points]
    if not complete:
        warnings.append("The time limit came first. Each point is on the curve, which may run under the lines between.")
    in_order, choices = zip(*sorted(plans, key=lambda each: each[0].rate(measure)), strict=True)
    status = Status.OPTIMAL if complete else Status.STOPPED
    own = next((end for limit in given.given if limit.measure == measure for end in limit.bounds.values()), None)
    return Frontier(context, measure, in_order, status.value, warnings + context.problem.doubts(), choices, own)


def _without_limits_on(measure: str, context: Context) -> Context:
    problem = context.problem
    kept = [keys.limit() for keys in problem.constraints if keys.measure != measure]
    added = [each for each in context.added if not (isinstance(each, Limit) and each.measure == measure)]
    if len(kept) < len(problem.constraints):
        return Context(problem.changed({"constraints": [limit.to_keys() for limit in kept]}), added)
    return context if len(added) == len(context.added) else Context(problem, added)


def _sampled(context: Context, measure: str, direction: float, free: Findings) -> tuple[list[Findings], bool]:
    loosest, tightest = free.plan.rate(measure), context.furthest(measure, direction)
    plans = [free]
    if tightest is None or not direction * (loosest - tightest) > 1e-6 * abs(loosest):
        return plans, True
    for bound in loosest + _SAMPLES * (tightest - loosest):
        if clock.out_of_time():
            return plans, False
        clock.progress(f"frontier: {measure} at {figure(bound)}")
        limit = Limit(measure, max=bound) if direction > 0 else Limit(measure, min=bound)
        with contextlib.suppress(InfeasibleError):
            found = solved(Context(context.problem, [*context.added, limit]), Options(cross_check=False))
            if abs(found.plan.cost - plans[-1].plan.cost) > 1e-9 * abs(found.plan.cost):
                plans.append(found)
    return plans, True


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(ModelResult):
    """`corners` run from the least bound to the greatest. Each `shadow_price` is the slope from there to the next."""

    measure: str
    _plans: Sequence[EvaluatedPolicy]
    status: str
    warnings: Sequence[str]
    _choices: Sequence[ChoiceValues]
    _own_bound: float | None

    def __repr__(self) -> str:
        return f"<Frontier of {self._context.problem.title} on {self.measure}: {counted(len(self._plans), 'point')}>"

    @property
    def sampled(self) -> bool:
        return self._context.problem.searches

    @cached_property
    def corners(self) -> list[Json]:
        return [
            {**row, "measures": plan.measures, "policy": Table("policy", plan.policy.columns(plan.mdp)).records()}
            for row, plan in zip(self._curve.records(), self._plans, strict=True)
        ]

    @cached_property
    def _curve(self) -> Table:
        units, plans = self._context.problem.units, self._plans
        bounds, costs = [plan.rate(self.measure) for plan in plans], [plan.cost_rate for plan in plans]
        columns = {
            "bound": bounds,
            "cost_rate": costs,
            "shadow_price": [*(np.diff(costs) / np.diff(bounds)).tolist(), None],
        }
        return Table("corners", columns, {"bound": units.of(self.measure), "cost_rate": units.cost_rate})

    def _content(self) -> Json:
        return self._members("status", "measure", "sampled", "corners", "warnings")

    def _outline(self) -> Outline:
        problem, (bounds, costs, _) = self._context.problem, self._curve.columns.values()
        lead = [
            f"With {self.measure} at {problem.units.amount(self.measure, bounds[end])}, the best comes to "
            f"{problem.units.rate(costs[end])}."
            for end in dict.fromkeys([0, len(bounds) - 1])
        ]
        how = f"The curve has {counted(len(bounds), 'corner')}, each certified. Between two, mix their policies."
        if len(bounds) == 1:
            how = f"No policy has a better {self.measure}, so there is nothing to trade."
        elif self.sampled:
            how = "The choices are continuous, so these points are a sample of the curve, which may bend between them."
        sections = [Section("The curve", table=self._story()), *self._context.sections()]
        return Outline(f"{problem.title}: cost against {self.measure}", [*lead, how], sections, self.warnings)

    def _slider(self) -> Slider | None:
        label = "Choose a budget" if self.measure == "spend" else f"Choose a limit on {self.measure}"
        return slider(label, self._curve.columns["bound"], self._own_bound, self._stop)

    def _stop(self, at: int) -> Outline:
        problem, plan = self._context.problem, self._plans[at]
        units, decisions = problem.units, problem.decisions(plan, self._choices[at])
        cost = f"The best policy {'costs' if plan.mdp.sign > 0 else 'earns'} {units.rate(plan.cost_rate)}."
        work = replace(measures_section(plan, {}, units), title="The work that it takes")
        title = f"With {self.measure} at {units.amount(self.measure, plan.rate(self.measure))}"
        return Outline(
            title, [cost, *problem.advice(plan, decisions)], [*policy_sections(problem, plan, decisions), work]
        )

    def _tables(self) -> list[Table]:
        rows = [{"bound": corner["bound"], **row} for corner in self.corners for row in corner["policy"]]
        with as_data():
            return [self._story(), Table.of_rows("policies", rows)]

    def _story(self) -> Table:
        changes = [changes_between(self._context.problem, *pair) for pair in itertools.pairwise(self._plans)]
        return Table("corners", {**self._curve.columns, "what changes here": ["", *changes]}, self._curve.units)

    def _charts(self) -> list[Chart]:
        units, (bounds, costs, _) = self._context.problem.units, self._curve.columns.values()
        series = [
            Series("the best within the limit", bounds, costs, "dashed" if self.sampled else "line"),
            Series("solved" if self.sampled else "corner", bounds, costs, "points"),
        ]
        noun = "cost" if self._plans[0].mdp.sign > 0 else "reward"
        axes = f"limit on {self.measure} ({units.of(self.measure)})", f"{noun} ({units.cost_rate})"
        return [Chart("frontier", f"The {noun} against a limit on {self.measure}", *axes, series)]

    def _succeeded(self) -> bool:
        return self.status == Status.OPTIMAL
