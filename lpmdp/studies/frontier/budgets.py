"""A fleet's present value against a constant budget.

The curve is convex and piecewise linear, and the budgets' prices add up to its slope. Between two points it lies under
the chord and over both tangents. So the next point goes where the tangents cross, in the stretch that is least sure.
"""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import inner
from lpmdp.base.errors import SolverError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Slider, Table
from lpmdp.base.words import counted
from lpmdp.lp.engine import OutOfTime
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum, Status
from lpmdp.mdp.limits import Row
from lpmdp.problems.fleet.account import in_whole_assets
from lpmdp.problems.fleet.limits import period_limits
from lpmdp.problems.fleet.problem import Fleet
from lpmdp.solving.context import Context
from lpmdp.solving.proving import proven
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.solve import Options, solved
from lpmdp.studies.frontier.slider import slider
from lpmdp.studies.needs import without_budgets

_STRAIGHT = 1e-9
# A small fleet gets up to the most points, and a large one the fewest.
_FEWEST, _MOST, _WORK = 13, 400, 400_000


def budget_frontier(given: Context, time_limit: float | None) -> "BudgetFrontier":
    context = without_budgets(given)
    fleet = context.problem
    assert isinstance(fleet, Fleet)
    free = solved(context, Options(cross_check=False))
    mdp, assets, spend = (
        free.plan.mdp,
        fleet._assets_for(context.given),
        [row["spend"] for row in free.own_decisions["periods"]],
    )

    def rows_at(budget: float) -> list[Row]:
        return [limit.row(mdp) for limit in period_limits(assets, [budget] * fleet.periods, context.given)]

    optimiser = Optimiser(mdp, rows_at(1.0))
    multiples = np.arange(1.0, fleet.periods + 1) if fleet.carry_over else np.ones(fleet.periods)

    def point(budget: float) -> Json:
        answer, check = proven(optimiser, rows_at(budget))
        if not isinstance(answer, Optimum) or not check.passed:
            raise (
                OutOfTime
                if clock.out_of_time()
                else SolverError("A point of the frontier failed its certificate. Solve at single budgets instead.")
            )
        return _point(fleet, budget, answer.plan, -inner(answer.multipliers[: fleet.periods], multiples))

    points = [
        _point(fleet, float(np.max((np.cumsum(spend) if fleet.carry_over else spend) / multiples)), free.plan, 0.0)
    ]
    assert isinstance(given.problem, Fleet)
    budget = next((limit.max for limit in given.given if limit.measure == "spend"), given.problem.budgets[0])
    complete, exact, own = True, True, None
    with clock.limited_to(time_limit):
        try:
            if (least := max(fleet.least_constant_budget(context) or 0.0, 0.0) * (1 + 1e-8)) < points[0]["bound"]:
                points.append(point(least))
                exact = _refine(points, point, int(np.clip(_WORK / mdp.pair_count, _FEWEST, _MOST)))
                own = point(budget) if budget is not None and least < budget < points[0]["bound"] else None
        except OutOfTime:
            complete = exact = False
    status = Status.OPTIMAL if complete else Status.STOPPED
    return BudgetFrontier(context, sorted(points, key=lambda each: each["bound"]), not exact, status.value, own)


def _point(fleet: Fleet, budget: float, plan: EvaluatedPolicy, slope: float) -> Json:
    decisions = fleet.decisions(plan, None)
    return {
        "bound": budget,
        "present_value": plan.present_value,
        "cost_rate": plan.cost_rate,
        "shadow_price": slope + 0.0,
        "backlog": decisions["backlog"],
        "condition": [row for row in decisions["condition"] if row["period"] == fleet.periods],
        "work": [row for row in decisions["work"] if row["period"] == 1 and row["spend"]],
    }


def _refine(points: list[Json], point: Callable[[float], Json], most: int) -> bool:
    """Adds to the points, and says whether straight lines between them are then the curve."""
    order = itertools.count()
    waiting: list[tuple[float, int, float, Json, Json]] = []

    def consider(left: Json, right: Json) -> None:
        width, steep, gentle = right["bound"] - left["bound"], left["shadow_price"], right["shadow_price"]
        chord = (right["present_value"] - left["present_value"]) / width
        crossing = float(np.clip((gentle - chord) / (gentle - steep), 0, 1)) if gentle > steep else 0.0
        doubt = min((chord - steep) * crossing, gentle - chord) * width
        if doubt > _STRAIGHT * abs(left["present_value"]):
            # A tangent at the least budget can be so steep that the crossing would never leave it.
            heapq.heappush(waiting, (-doubt, next(order), left["bound"] + width * max(crossing, 1e-3), left, right))

    consider(points[1], points[0])
    while waiting and len(points) < most:
        clock.progress(f"frontier: {len(points)} points")
        _, _, budget, left, right = heapq.heappop(waiting)
        points.append(middle := point(budget))
        consider(left, middle)
        consider(middle, right)
    return not waiting


@dataclass(frozen=True, eq=False, repr=False)
class BudgetFrontier(ModelResult):
    """Each of the `corners` has the `condition` in the last period, the `backlog` after it, and the first period's
    `work`.
    """

    corners: list[Json]
    sampled: bool
    status: str
    _own: Json | None
    """The point at the model's own budget, which need be no corner."""

    measure = "spend"

    def __repr__(self) -> str:
        return f"<Frontier of {self._context.problem.title} on its budget: {counted(len(self.corners), 'point')}>"

    @property
    def warnings(self) -> list[str]:
        stopped = (
            []
            if self._succeeded()
            else ["The time limit came first. The curve may run under the lines between its points."]
        )
        return stopped + self._context.problem.doubts()

    def _content(self) -> Json:
        return self._members("status", "measure", "sampled", "corners", "warnings")

    def _outline(self) -> Outline:
        problem, (table, _) = self._context.problem, self._tables()
        lead = [
            f"On a budget of {problem.units.rate(each['bound'])}, the present value of all costs is "
            f"{problem.units.money(each['present_value'])}, and the plan leaves a backlog of "
            f"{problem.units.money(each['backlog'])}."
            for each in [*filter(None, [self._own]), *self.corners[:: max(len(self.corners) - 1, 1)]]
        ]
        how = (
            "The curve may run a little under the lines between them."
            if self.sampled
            else "It is straight between them."
        )
        lead.append(
            f"{'Less cannot meet the limits, and more' if self.corners[0]['bound'] else 'More'} is not used. Each of "
            f"the {counted(len(self.corners), 'point')} is "
            f"certified. {how}"
        )
        some = np.unique(np.linspace(0, len(table) - 1, _FEWEST).round().astype(int)).tolist()
        brief = Table("", {name: [own[at] for at in some] for name, own in table.columns.items()}, table.units)
        return Outline(
            f"{problem.title}: present value against the budget",
            lead,
            [Section("Some of the points", table=brief), *self._context.sections()],
            self.warnings,
        )

    def _slider(self) -> Slider | None:
        points = sorted([*self.corners, *filter(None, [self._own])], key=lambda each: each["bound"])
        bounds, own = [each["bound"] for each in points], self._own["bound"] if self._own else None
        return slider("Choose a budget", bounds, own, lambda at: self._stop(points[at]))

    def _stop(self, point: Json) -> Outline:
        fleet = self._context.problem
        assert isinstance(fleet, Fleet)
        units, shown = fleet.units, {"spend": fleet.units.currency, "share": "%"}

        def table(rows: list[Json]) -> Table:
            whole = in_whole_assets(rows)
            return Table.of_rows(
                "", [{k: v for k, v in row.items() if k not in ("period", "year")} for row in whole], shown
            )

        lead = (
            f"The plan costs {units.rate(point['cost_rate'])}. Its present value is "
            f"{units.money(point['present_value'])}, "
            f"and it leaves a backlog of {units.money(point['backlog'])}."
        )
        sections = [
            Section(f"Work in {fleet.in_words(1)}, to the nearest asset", table=table(point["work"])),
            Section(f"Expected condition in {fleet.in_words(fleet.periods)}", table=table(point["condition"])),
        ]
        return Outline(f"On a budget of {units.rate(point['bound'])}", [lead], sections)

    def _tables(self) -> list[Table]:
        units = self._context.problem.units
        money = {
            "bound": units.cost_rate,
            "cost_rate": units.cost_rate,
            "present_value": units.currency,
            "backlog": units.currency,
        }
        rows = [{name: each for name, each in corner.items() if not isinstance(each, list)} for corner in self.corners]
        condition = [{"bound": corner["bound"], **row} for corner in self.corners for row in corner["condition"]]
        return [Table.of_rows("corners", rows, money), Table.of_rows("condition", condition, money)]

    def _charts(self) -> list[Chart]:
        units, columns = self._context.problem.units, self._tables()[0].columns
        return [
            Chart(
                name,
                f"The {noun} against the budget",
                f"budget ({units.cost_rate})",
                f"{noun} ({units.currency or 'money'})",
                [Series(noun, columns["bound"], columns[key])],
            )
            for name, noun, key in (("frontier", "present value", "present_value"), ("backlog", "backlog", "backlog"))
        ]

    def _succeeded(self) -> bool:
        return self.status == Status.OPTIMAL
