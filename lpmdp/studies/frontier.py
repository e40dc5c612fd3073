"""Least cost against a limit on one measure."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError
from lpmdp.base.outline import Chart, Outline, Section, Series, Table
from lpmdp.base.result import Result
from lpmdp.base.words import counted, figure
from lpmdp.mdp.answer import Plan
from lpmdp.mdp.limits import Limit, measure_row
from lpmdp.problems.kinds import Model
from lpmdp.solving.job import Job
from lpmdp.solving.policy_words import changes_between
from lpmdp.solving.request import Constraints, Request
from lpmdp.solving.solve import solve
from lpmdp.studies.corners import corners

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
) -> "Frontier":
    """The curve's exact corners, with their policies; for a kind with continuous choices, a sample of it.

    The limit is an upper one, unless `at_least` is set or the measure is `availability`.
    """
    given = Request.of(model, constraints)
    if given.problem.kind == "fleet":
        raise InputError(
            "a fleet has a limit for each period, not one. Use: lpmdp sweep MODEL --vary budget=LO:HI:COUNT"
        )
    request = _without_limits_on(measure, given)
    warnings = [f"The limits on {measure} were left out, since the curve varies them."] * (request is not given)
    direction = -1.0 if at_least or measure == "availability" else 1.0
    free = solve(request.problem, request.added, cross_check=False)._plan
    row = measure_row(free.mdp, measure)
    with clock.limited_to(time_limit):
        if request.problem.searches:
            plans, complete = _sampled(request, measure, direction, free)
        else:
            points, complete = corners(
                free.mdp, request.rows(free.mdp), direction * np.sign(row.factor) * row.amounts, free
            )
            plans = [point.plan for point in points]
    if not complete:
        warnings.append("The time limit came first. Each point is on the curve, which may run under the lines between.")
    plans.sort(key=lambda plan: plan.rate(measure))
    return Frontier(request, measure, plans, "optimal" if complete else "stopped", warnings + request.problem.doubts())


def _without_limits_on(measure: str, request: Request) -> Request:
    problem = request.problem
    kept = [keys.limit() for keys in problem.constraints if keys.measure != measure]
    added = [each for each in request.added if not (isinstance(each, Limit) and each.measure == measure)]
    if len(kept) < len(problem.constraints):
        return Request(problem.changed({"constraints": [limit.to_keys() for limit in kept]}), added)
    return request if len(added) == len(request.added) else Request(problem, added)


def _sampled(request: Request, measure: str, direction: float, free: Plan) -> tuple[list[Plan], bool]:
    loosest, tightest = free.rate(measure), Job(request, request.limits).furthest(measure, direction)
    plans = [free]
    if tightest is None or not direction * (loosest - tightest) > 1e-6 * abs(loosest):
        return plans, True
    for bound in loosest + _SAMPLES * (tightest - loosest):
        if clock.out_of_time():
            return plans, False
        clock.progress(f"frontier: {measure} at {figure(bound)}")
        limit = Limit(measure, max=bound) if direction > 0 else Limit(measure, min=bound)
        with contextlib.suppress(InfeasibleError):
            plan = solve(request.problem, [*request.added, limit], cross_check=False)._plan
            plans += [plan] * (abs(plan.cost - plans[-1].cost) > 1e-9 * abs(plan.cost))
    return plans, True


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Result):
    """`corners` run from the least bound to the greatest. Each `shadow_price` is the slope from there to the next."""

    _request: Request
    measure: str
    _plans: Sequence[Plan]
    status: str
    warnings: Sequence[str]

    def __repr__(self) -> str:
        return f"<Frontier of {self._request.problem.title} on {self.measure}: {counted(len(self._plans), 'point')}>"

    @property
    def sampled(self) -> bool:
        return self._request.problem.searches

    @cached_property
    def corners(self) -> list[dict[str, Any]]:
        return [
            {**row, "measures": plan.measures, "policy": Table("policy", plan.policy.columns(plan.mdp)).records()}
            for row, plan in zip(self._curve.records(), self._plans, strict=True)
        ]

    @cached_property
    def _curve(self) -> Table:
        units, plans = self._request.problem.units, self._plans
        bounds, costs = [plan.rate(self.measure) for plan in plans], [plan.cost_rate for plan in plans]
        columns = {
            "bound": bounds,
            "cost_rate": costs,
            "shadow_price": [*(np.diff(costs) / np.diff(bounds)).tolist(), None],
        }
        return Table("corners", columns, {"bound": units.of(self.measure), "cost_rate": units.cost_rate})

    def _content(self) -> dict[str, Any]:
        return {
            "kind": self._request.problem.kind,
            "name": self._request.problem.title,
            "status": self.status,
            "measure": self.measure,
            "sampled": self.sampled,
            "corners": self.corners,
            "warnings": self.warnings,
            **self._request.record(),
        }

    def _outline(self) -> Outline:
        problem, (bounds, costs, _) = self._request.problem, self._curve.columns.values()
        lead = [
            f"With {self.measure} at {figure(bounds[end], 8)}, the best comes to {problem.units.rate(costs[end], 9)}."
            for end in dict.fromkeys([0, len(bounds) - 1])
        ]
        how = f"The curve has {counted(len(bounds), 'corner')}, each certified. Between two, mix their policies."
        if len(bounds) == 1:
            how = f"No policy has a better {self.measure}, so there is nothing to trade."
        elif self.sampled:
            how = "The choices are continuous, so these points are a sample of the curve, which may bend between them."
        sections = [Section("The curve", table=self._story), *self._request.sections()]
        return Outline(f"{problem.title}: cost against {self.measure}", [*lead, how], sections, self.warnings)

    def _tables(self) -> list[Table]:
        rows = [{"bound": corner["bound"], **row} for corner in self.corners for row in corner["policy"]]
        return [self._story, Table.of_rows("policies", rows)]

    @cached_property
    def _story(self) -> Table:
        changes = [changes_between(self._request.problem, *pair) for pair in itertools.pairwise(self._plans)]
        return Table("corners", {**self._curve.columns, "what changes here": ["", *changes]}, self._curve.units)

    def _charts(self) -> list[Chart]:
        units, (bounds, costs, _) = self._request.problem.units, self._curve.columns.values()
        series = [
            Series("the best within the limit", bounds, costs, "dashed" if self.sampled else "line"),
            Series("solved" if self.sampled else "corner", bounds, costs, "points"),
        ]
        noun = "cost" if self._plans[0].mdp.sign > 0 else "reward"
        axes = f"limit on {self.measure} ({units.of(self.measure)})", f"{noun} ({units.cost_rate})"
        return [Chart("frontier", f"The {noun} against a limit on {self.measure}", *axes, series)]

    def _inputs(self) -> list[Path]:
        return self._request.problem.inputs()

    def _succeeded(self) -> bool:
        return self.status == "optimal"
