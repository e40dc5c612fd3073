"""A fleet's optimal present value as a function of a constant budget.

The curve is convex and piecewise linear, and its slope is the sum of the shadow prices of the periods' budgets. Between
two solved points it lies under their chord and over both of their tangents. This is the sandwich algorithm (Rote,
1992): the next budget to solve is where the tangents cross, in the interval with the widest gap between those bounds.
"""

import bisect
import contextlib
import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, inner, nearest_points
from lpmdp.base.clock import with_grace
from lpmdp.base.errors import OutOfTime, SolverError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Slider, Table, build_slider
from lpmdp.base.words import counted
from lpmdp.checks.certificate import certify
from lpmdp.fleet.budget_proof import Estimate, check_less_is_infeasible, estimate_least_budget, rows_at_budget
from lpmdp.fleet.display import label_columns, name_states
from lpmdp.fleet.needs import budget_that_pays_for, without_budgets
from lpmdp.fleet.presenter import round_to_whole_assets
from lpmdp.fleet.problem import Fleet
from lpmdp.lp.crossover import crossover
from lpmdp.lp.grouped_decomposition import GroupedDecomposition
from lpmdp.lp.optimiser import Optimiser, solve_and_certify
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Method, Optimality, Optimum, Status
from lpmdp.mdp.check import Check, checks_section
from lpmdp.mdp.limits import Row
from lpmdp.solving import pipeline
from lpmdp.solving.context import Context, Options
from lpmdp.solving.results.base import FrontierResult

# A gap between the chord and the tangents of less than this share of the present value is floating-point error.
_STRAIGHT_TOLERANCE = 1e-9
# The slope is not defined at the least budget, so the first point lies a share above it. If the curve is too steep
# there for floating point to certify a cost, the next share is tried.
_LEAST_BUDGET_MARGINS = (1e-8, 5e-7, 1e-5, 1e-4, 1e-3)
# The number of points times the MDP's pairs is held near this, so that a larger fleet gets fewer points.
_WORK_LIMIT = 400_000
# This many points show the shape of the curve, so even the largest fleet may have them. The summary lists as many.
_MIN_POINTS = 13
# More points than this would not show on a chart.
_MAX_POINTS = 400
# The tangent at the least budget can be so steep that the crossing never leaves it, so each step covers this share of
# its interval at least.
_MIN_STEP = 1e-3

_ACTIVITY = "solving a point of the frontier"
_COLUMN_NOTES = (
    "The figures are for fractions of assets, and each budget holds on average.",
    "The backlog is what the best policy with no limits would spend at once after the plan ends.",
    "A shadow price is the change in present value for one more unit of budget in every period.",
)


def budget_frontier(given: Context) -> "BudgetFrontier":
    """Every point is solved and certified on the user's own model, and so is the claim that less cannot do."""
    context = without_budgets(given)
    fleet = context.problem
    assert isinstance(fleet, Fleet) and isinstance(given.problem, Fleet)
    own_budget = next((limit.max for limit in given.given if limit.measure == "spend"), given.problem.budgets[0])
    points: list[Json] = []
    checks: dict[str, Check] = {}
    status = Status.STOPPED
    is_exact = False
    own_point = None
    least = None
    with contextlib.suppress(OutOfTime):
        with with_grace():
            unbudgeted = pipeline.run(context, Options(cross_check=False))
        if unbudgeted.optimum.stopped:
            raise OutOfTime("The time limit ran out before the least budget was found.")
        mdp = unbudgeted.plan.mdp
        most = budget_that_pays_for(unbudgeted)
        points.append(_describe_point(fleet, most, unbudgeted.plan, 0.0))
        estimate = estimate_least_budget(context, mdp)
        solver = _PointSolver(context, unbudgeted.optimum, most, estimate)
        least = min(estimate.budget * (1 + _LEAST_BUDGET_MARGINS[0]), most)
        if least < most:
            points.append(solver.solve_near_edge(estimate.budget, most))
        checks["least_budget"] = check_less_is_infeasible(context, mdp, least, estimate)
        if not checks["least_budget"].passed:
            raise SolverError(f"The frontier's least budget failed its check: {checks['least_budget'].says}.")
        max_points = int(np.clip(_WORK_LIMIT / mdp.pair_count, _MIN_POINTS, _MAX_POINTS))
        is_exact = least == most or _refine(points, solver.solve_at, max_points)
        if own_budget is not None and min(point["bound"] for point in points) < own_budget < most:
            own_point = solver.solve_at(own_budget)
        status = Status.OPTIMAL
    points.sort(key=lambda point: point["bound"])
    return BudgetFrontier(context, status.value, checks, points, not is_exact, own_point, least)


@dataclass(frozen=True, eq=False)
class _KnownPlan:
    """A plan that meets the limits at a budget, and the multipliers there. They are None if it may not be optimal."""

    budget: float
    plan: EvaluatedPolicy
    multipliers: Floats | None


class _PointSolver:
    """Solves at one budget after another.

    A small fleet's whole program resumes from its last basis. A large fleet is decomposed, starting from the known
    plans at the nearest budgets on either side: some mixture of the two always meets the limits.
    """

    def __init__(self, context: Context, unbudgeted: Optimum, most: float, estimate: Estimate) -> None:
        assert isinstance(context.problem, Fleet)
        self._context = context
        self._fleet = context.problem
        mdp = unbudgeted.plan.mdp
        rows = rows_at_budget(context, mdp, 1.0)
        self._optimiser = Optimiser(mdp, rows)
        self._decomposition = None
        if self._optimiser.method is not Method.LP:
            self._decomposition = GroupedDecomposition(mdp, mdp.cost, rows)
        self._known = [
            _KnownPlan(estimate.budget, self._optimiser.evaluator.evaluate(estimate.policy), None),
            _KnownPlan(most, unbudgeted.plan, np.append(np.zeros(self._fleet.periods), unbudgeted.multipliers)),
        ]

    def solve_at(self, budget: float) -> Json:
        rows = self._rows_at(budget)
        optimum = self._solve_between_neighbours(budget, rows) or self._solve_by_table(rows)
        if optimum is None:
            raise SolverError("A point of the frontier failed its certificate. Solve at single budgets instead.")
        return self._describe(budget, optimum)

    def solve_near_edge(self, least: float, most: float) -> Json:
        """Return the point nearest to the least budget that can be certified."""
        budgets = list(dict.fromkeys(least * (1 + margin) for margin in _LEAST_BUDGET_MARGINS))
        for budget in budgets:
            if budget >= most:
                break
            rows = self._rows_at(budget)
            # The table's decomposition is very slow this near the edge, so a large fleet has it only as a last resort.
            optimum = (
                self._solve_between_neighbours(budget, rows) if self._decomposition else self._solve_by_table(rows)
            )
            if optimum is not None:
                return self._describe(budget, optimum)
        return self.solve_at(budgets[0])

    def _rows_at(self, budget: float) -> list[Row]:
        limits = self._fleet.limits_at_budget(budget, self._context.given)
        return [row.bounded_by(limit) for row, limit in zip(self._optimiser.rows, limits, strict=True)]

    def _describe(self, budget: float, optimum: Optimum) -> Json:
        periods = self._fleet.periods
        # With carry-over, the bound of period t is t times the budget.
        multiples = np.arange(1.0, periods + 1) if self._fleet.carry_over else np.ones(periods)
        return _describe_point(self._fleet, budget, optimum.plan, -inner(optimum.multipliers[:periods], multiples))

    def _solve_by_table(self, rows: list[Row]) -> Optimum | None:
        """Solve as `solve` does. Return None unless that gives a certified optimum."""
        clock.stop_if_out_of_time(_ACTIVITY)
        with contextlib.suppress(SolverError):
            answer, check = solve_and_certify(self._optimiser, rows)
            if isinstance(answer, Optimum) and not answer.stopped and check.passed:
                return answer
        clock.stop_if_out_of_time(_ACTIVITY)
        return None

    def _solve_between_neighbours(self, budget: float, rows: list[Row]) -> Optimum | None:
        """Return a certified optimum, or None if the fleet is small or the decomposition by groups fails."""
        if self._decomposition is None:
            return None
        clock.stop_if_out_of_time(_ACTIVITY)
        position = bisect.bisect(self._known, budget, 1, len(self._known) - 1, key=lambda known: known.budget)
        left, right = self._known[position - 1 : position + 1]
        prices = right.multipliers
        assert prices is not None
        if left.multipliers is not None:
            share = (right.budget - budget) / (right.budget - left.budget)
            prices = share * left.multipliers + (1 - share) * prices
        try:
            solution = self._decomposition.minimise(rows, prices, [left.plan, right.plan])
        except OutOfTime:
            raise
        except SolverError:
            return None
        if solution is None:
            return None
        optimum = crossover(self._optimiser.evaluator, rows, solution.raw, Method.DECOMPOSITION)
        if not certify(optimum, Oracle()).passed:
            return None
        self._known.insert(position, _KnownPlan(budget, optimum.plan, optimum.multipliers))
        return optimum


def _describe_point(fleet: Fleet, budget: float, plan: EvaluatedPolicy, slope: float) -> Json:
    decisions = fleet.presenter().decisions(plan, None)
    return {
        "bound": budget,
        "present_value": plan.present_value,
        "cost_rate": plan.cost_rate,
        "shadow_price": slope + 0.0,
        "backlog": decisions["backlog"],
        "condition": [row for row in decisions["condition"] if row["period"] == fleet.periods],
        "work": [row for row in decisions["work"] if row["period"] == 1 and row["spend"]],
    }


def _refine(points: list[Json], solve_at: Callable[[float], Json], max_points: int) -> bool:
    """Add to `points`, which starts with the greatest budget and the least. Return whether all corners are found."""
    tie_breaker = itertools.count()
    intervals: list[tuple[float, int, float, Json, Json]] = []

    def queue_if_bent(left: Json, right: Json) -> None:
        width = right["bound"] - left["bound"]
        left_slope = left["shadow_price"]
        right_slope = right["shadow_price"]
        chord_slope = (right["present_value"] - left["present_value"]) / width
        crossing = 0.0  # where the tangents cross, as a share of the interval
        if right_slope > left_slope:
            crossing = float(np.clip((right_slope - chord_slope) / (right_slope - left_slope), 0, 1))
        gap = min((chord_slope - left_slope) * crossing, right_slope - chord_slope) * width
        if gap > _STRAIGHT_TOLERANCE * abs(left["present_value"]):
            budget = left["bound"] + width * max(crossing, _MIN_STEP)
            heapq.heappush(intervals, (-gap, next(tie_breaker), budget, left, right))

    queue_if_bent(points[1], points[0])
    while intervals and len(points) < max_points:
        clock.progress(f"frontier: {len(points)} points")
        _, _, budget, left, right = heapq.heappop(intervals)
        middle = solve_at(budget)
        points.append(middle)
        queue_if_bent(left, middle)
        queue_if_bent(middle, right)
    return not intervals


@dataclass(frozen=True, eq=False, repr=False)
class BudgetFrontier(FrontierResult):
    """A fleet's frontier against its budget. `sampled` is true if some breakpoints were not located.

    Each of the `corners` has the first period's `work`, the `condition` in the last period, and the `backlog` after it.
    """

    corners: list[Json]
    sampled: bool
    _point_at_own_budget: Json | None
    """The point at the model's own budget, which need be no corner."""
    _least_budget: float | None = None

    measure = "spend"
    optimality = Optimality.PROVED.value

    def __repr__(self) -> str:
        return f"<Frontier of {self._context.problem.title} on its budget: {counted(len(self.corners), 'point')}>"

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if not self._succeeded():
            warnings.append("The time limit came first. The curve may run under the lines between its points.")
        # Without a point, the classes may not have been built, and their warnings would take time that is gone.
        if self.corners:
            warnings += self._context.problem.doubts()
        return warnings

    def _outline(self) -> Outline:
        problem = self._context.problem
        title = f"{problem.title}: present value against the budget"
        if not self.corners:
            return Outline(title, ["No point was proved before the time limit."], [], self.warnings)
        highlights = [self._point_at_own_budget] if self._point_at_own_budget else []
        highlights.append(self.corners[0])
        if len(self.corners) > 1:
            highlights.append(self.corners[-1])
        lead = [
            f"On a budget of {problem.units.rate(point['bound'])}, the present value of all costs is "
            f"{problem.units.money(point['present_value'])}, and the plan leaves a backlog of "
            f"{problem.units.money(point['backlog'])}."
            for point in highlights
        ]
        table = self._tables()[0]
        # The points crowd where the curve bends, so those shown are the nearest to evenly spaced budgets.
        budgets = np.array(table.columns["bound"])
        evenly_spaced = np.linspace(budgets[0], budgets[-1], _MIN_POINTS)
        shown = nearest_points(budgets, evenly_spaced).tolist()
        brief = Table("", {name: [cells[row] for row in shown] for name, cells in table.columns.items()}, table.units)
        sections = [
            Section("Some of the points", _COLUMN_NOTES, brief.with_labels({"bound": "budget"})),
            checks_section(self._checks),
            *self._context.sections(),
        ]
        assert isinstance(problem, Fleet)
        return Outline(title, [*lead, self._claim(), problem.describe_prices()], sections, self.warnings)

    def _claim(self) -> str:
        """Say what is known of the points, and of the curve between and beyond them."""
        if "least_budget" not in self._checks:
            ends = "A budget above these is not used, and a smaller budget may also meet the limits."
        elif self._least_budget is not None and self.corners[0]["bound"] > self._least_budget:
            least = self._context.problem.units.precise_rate(self._least_budget)
            ends = f"Less than {least} cannot meet the limits, and no point nearer to that could be certified."
            ends += " A budget above these is not used."
        elif self.corners[0]["bound"]:
            ends = "A budget below these cannot meet the limits, and one above them is not used."
        else:
            ends = "A budget above these is not used."
        if len(self.corners) == 1:
            return f"{ends} This point is certified."
        between = "The curve is straight between them."
        if self.sampled:
            between = "The curve may run a little under the lines between them."
        return f"{ends} Each of the {counted(len(self.corners), 'point')} is certified. {between}"

    def _slider(self) -> Slider | None:
        points = list(self.corners)
        own_budget = None
        if self._point_at_own_budget:
            points.append(self._point_at_own_budget)
            own_budget = self._point_at_own_budget["bound"]
        points.sort(key=lambda point: point["bound"])
        budgets = [point["bound"] for point in points]
        return build_slider("Choose a budget", budgets, own_budget, lambda index: self._outline_point(points[index]))

    def _outline_point(self, point: Json) -> Outline:
        fleet = self._context.problem
        assert isinstance(fleet, Fleet)
        units = fleet.units
        column_units = {"spend": units.currency, "share": "%"}
        state_noun = name_states(fleet._layouts.portfolio.members)

        def table(rows: list[Json]) -> Table:
            undated = [{name: cell for name, cell in row.items() if name not in ("period", "year")} for row in rows]
            return label_columns(Table.of_rows("", undated, column_units), fleet, state_noun)

        lead = (
            f"The plan costs {units.rate(point['cost_rate'])}. Its present value is "
            f"{units.money(point['present_value'])}, "
            f"and it leaves a backlog of {units.money(point['backlog'])}."
        )
        sections = [
            Section(f"Work in {fleet.in_words(1)}, before rounding", table=table(point["work"])),
            Section(
                f"Expected condition in {fleet.in_words(fleet.periods)}",
                table=table(round_to_whole_assets(point["condition"])),
            ),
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
        rows = [
            {name: value for name, value in corner.items() if not isinstance(value, list)} for corner in self.corners
        ]
        condition = [{"bound": corner["bound"], **row} for corner in self.corners for row in corner["condition"]]
        return [Table.of_rows("corners", rows, money), Table.of_rows("condition", condition, money)]

    def _charts(self) -> list[Chart]:
        if not self.corners:
            return []
        units = self._context.problem.units
        columns = self._tables()[0].columns
        return [
            Chart(
                name,
                f"The {noun} against the budget",
                f"budget ({units.cost_rate})",
                f"{noun} ({units.currency})" if units.currency else noun,
                [Series(noun, columns["bound"], columns[key])],
            )
            for name, noun, key in (("frontier", "present value", "present_value"), ("backlog", "backlog", "backlog"))
        ]
