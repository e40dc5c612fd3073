"""Sensitivity: how the cost and the policy move with any keys of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError, OutOfTime, SolverError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table, to_json_data
from lpmdp.base.words import counted
from lpmdp.mdp.answer import Optimality, Status
from lpmdp.problems.inputs.settings import as_data, flattened
from lpmdp.problems.kinds import Model, as_problem
from lpmdp.problems.problem import Problem
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.results.base import ModelResult
from lpmdp.studies.sweep.lines import elasticities, find_brackets, narrow_brackets
from lpmdp.studies.sweep.running import CUT_OFF, PointResult, Runner, cost_in
from lpmdp.studies.sweep.values import Settings, Vary, is_number, list_points, values_by_key
from lpmdp.studies.sweep.variants import FunctionVariants, Variants, refuse_unfit_keys, variants_of
from lpmdp.tables.sources import paths_of

# A report draws the cost against only this many keys, those that move it most.
_MAX_CURVES = 4
# The summary shows these decisions at each point, under these headers. Each is a length of time.
_MAIN_DECISIONS = {"decisions.interval": "interval", "decisions.replace_at": "replace at age"}
_NO_BASE = PointResult.without_answer(Status.STOPPED.value, "The function has arguments with no default.")


def sweep(
    model: Model | Callable[..., Model],
    vary: Vary,
    constraints: Constraints = (),
    *,
    grid: bool = False,
    locate: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
) -> "Sweep":
    """Solve at each of several values of any keys.

    A point that fails is a row with its reason. If the sweep is interrupted, the same call takes up where it stopped.

    Parameters
    ----------
    model : problem, MDP, path, str or callable
        What to solve. Text is a model file's path, or the name of a bundled model. An MDP has only the keys of its
        objective, such as ``objective.interest``. A function returns a model, and its keyword arguments are the keys.
    vary : mapping or iterable of str
        Values by dotted key; or text such as ``"price=1500:2500:3"``.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.
    grid : bool
        Whether to solve every combination of the values. By default, one key varies at a time.
    locate : bool
        Whether to narrow each change of policy down by bisection.
    jobs : int, optional
        How many processes to use. By default, one for each core if that pays.
    scheduler : str, optional
        The address of a Dask cluster.
    time_limit : float, optional
        Seconds for the whole sweep. A point that it cuts off is a row with the status `stopped` and no figures.

    Returns
    -------
    Sweep

    Raises
    ------
    InputError, InfeasibleError or SolverError
        If no point was solved. The error's `result` has the rows.

    Examples
    --------
    >>> [row["decisions.replace_at"] for row in lpmdp.sweep("k131", {"failure_cost": [0, 500]}).rows]
    [9, 5]
    """
    with clock.limited_to(time_limit):
        plan = _plan_for_function(model, vary, grid) if callable(model) else _plan_for_keys(model, vary, grid)
        context = Context.of(plan.problem, constraints)
        problem = context.problem
        values = plan.values
        points = list_points(values, grid)
        if context.model.builds_without_solving:
            # This refuses bad tables and limits once, and reads the tables that the record names.
            context.rows(context.mdp())
        with Runner(context, plan.variants, jobs, scheduler) as runner:
            base, *outcomes = runner.run([{}, *points]) if plan.has_base else [_NO_BASE, *runner.run(points)]
            changes = [bracket for key in values for bracket in find_brackets(points, outcomes, key)]
            if locate:
                changes = narrow_brackets(changes, runner, plan.integer_keys)
            runner.finish()
    records = [change.record(problem.state_noun) for change in changes]
    records.sort(
        key=lambda change: (list(values).index(change["key"]), change["from"] if is_number(change["from"]) else 0)
    )
    rows = _make_rows(plan.base_values, points, base, outcomes, grid)
    cut_off = outcomes.count(CUT_OFF)
    result = Sweep(
        context, values, grid, base.row["cost_rate"], rows, records, runner.resumed, cut_off, runner.is_complete
    )
    solved = [outcome.row for outcome in (base, *outcomes) if outcome.signature]
    if len({row["cost_rate"] is None for row in solved}) > 1:
        raise InputError("some points have a total until the end, and others a cost rate. Sweep each criterion alone.")
    if not any(outcome.signature for outcome in outcomes):
        raise _nothing_solved(outcomes, result)
    return result


@dataclass(frozen=True)
class _Plan:
    """What a sweep needs to know about its model before it solves any point."""

    problem: Problem
    """The model that gives the report its name and its units."""
    variants: Variants
    values: dict[str, list[Any]]
    base_values: Settings
    """Each key's value where it is not varied."""
    integer_keys: set[str]
    has_base: bool = True
    """Whether there is a model in which no key is varied."""


def _plan_for_keys(model: Model, vary: Vary, grid: bool) -> _Plan:
    problem = as_problem(model)
    values = to_json_data(values_by_key(vary))
    refuse_unfit_keys(problem, values, grid)
    base_values = {key: as_data(problem._value_of(key)) for key in values}
    integer_keys = {key for key in values if type(problem._value_of(key)) is int}
    return _Plan(problem, variants_of(problem), values, base_values, integer_keys)


def _plan_for_function(function: Callable[..., Model], vary: Vary, grid: bool) -> _Plan:
    variants = FunctionVariants(function, values_by_key(vary))
    values = variants.labels
    problem = variants.first_model(list_points(values, grid))
    base_values = {key: variants.default_of(key, problem) for key in values}
    integer_keys = {key for key in values if variants.is_integer(key, problem)}
    return _Plan(problem, variants, values, base_values, integer_keys, has_base=not variants.required)


def _nothing_solved(outcomes: Sequence[PointResult], result: "Sweep") -> LpmdpError:
    """Choose the error, and so the exit status, by the reasons for which the points have no answer."""
    if result.cut_off:
        return OutOfTime("The time limit came before any point of the sweep was solved. Allow more time.", result)
    breakdowns = [
        outcome for outcome in outcomes if not outcome.is_bad_input and outcome.row["status"] != Status.INFEASIBLE
    ]
    infeasible = [outcome for outcome in outcomes if outcome.row["status"] == Status.INFEASIBLE]
    error: type[LpmdpError] = InputError
    if breakdowns:
        error = SolverError
    elif infeasible:
        error = InfeasibleError
    example = (breakdowns or infeasible or outcomes)[0]
    return error(f"No point of the sweep was solved. For example: {example.row['reason']}", result)


def _make_rows(
    base_values: Settings, points: list[Settings], base: PointResult, results: list[PointResult], grid: bool
) -> list[Json]:
    """Make a row for each point. Policies are numbered in order of appearance, starting with the unchanged model's."""
    signatures = dict.fromkeys(result.signature for result in (base, *results) if result.signature)
    policy_numbers = {signature: number for number, signature in enumerate(signatures, 1)}
    elasticity = {key: elasticities(points, results, key) for key in base_values}
    rows = []
    for index, (point, result) in enumerate(zip(points, results, strict=True)):
        row: Json = {} if grid else {"varied": next(iter(point))}
        row |= base_values | point
        row |= {name: result.row[name] for name in ("status", "cost_rate")}
        for key in point:
            row[f"elasticity.{key}" if grid else "elasticity"] = elasticity[key].get(index)
        row["policy_number"] = policy_numbers.get(result.signature or "")
        rows.append(row | result.row)
    # Passing through a table gives every row the same columns.
    records = Table.of_rows("rows", rows).records()
    return [row | {"optimality": result.optimality} for row, result in zip(records, results, strict=True)]


def _status_in_words(row: Json) -> str:
    """A reader sees the word "optimal" only for an optimum that was proved."""
    if row["status"] == Status.OPTIMAL and row["optimality"] != Optimality.PROVED:
        return str(row["optimality"]).replace("-", " ")
    return str(row["status"])


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(ModelResult):
    """The result of `sweep`. Rows with the same `policy_number` have the same policy.

    Each of the `changes` is a change of policy between two values of a key.
    """

    _values: Mapping[str, Sequence[object]]
    _grid: bool
    base_cost_rate: float | None
    rows: list[Json]
    changes: list[Json]
    resumed: int
    """How many points an interrupted sweep had already solved."""
    cut_off: int
    """How many of the `rows` the time limit left unsolved."""
    complete: bool
    """False if the time limit, a lack of memory or a lost worker ended any solve, in the bisection too."""

    def __repr__(self) -> str:
        return f"<Sweep of {self._context.problem.title}: {counted(len(self.rows), 'point')}>"

    @property
    def warnings(self) -> list[str]:
        warnings = list(self._context.problem.doubts())
        failed = [
            row for row in self.rows if row["status"] != Status.OPTIMAL and row["reason"] != CUT_OFF.row["reason"]
        ]
        if failed:
            warnings.append(f"{counted(len(failed), 'point')} had no proven answer. The first: {failed[0]['reason']}")
        if self.cut_off:
            warnings.append(f"The time limit cut off {self.cut_off:,} of {counted(len(self.rows), 'point')}.")
        if not self.complete:
            warnings.append("The sweep is not complete. Run it again to go on from the points that were solved.")
        return warnings

    def _content(self) -> Json:
        names = ("base_cost_rate", "rows", "changes", "resumed", "warnings", "cut_off", "complete")
        return self._members(*names, vary=self._values, grid=self._grid)

    def _succeeded(self) -> bool:
        return self.complete

    def _inputs(self) -> list[Path]:
        """A point may name a table of its own, and the points may all have been solved in other processes."""
        origin = self._context.problem._origin
        named = list(flattened(origin.keys).values())
        for key, values in self._values.items():
            for value in values:
                named += flattened({key: value}).values()
        return super()._inputs() + [path for value in named for path in paths_of(value, origin.folder)]

    @property
    def _cost_column(self) -> str:
        """The column that the report follows. Under the total criterion there is no cost rate, but only a total."""
        is_total = any(row["cost_rate"] is None and cost_in(row) is not None for row in self.rows)
        return "present_value" if is_total else "cost_rate"

    def _solved_rows(self, key: str) -> list[Json]:
        return [row for row in self.rows if cost_in(row) is not None and row.get("varied", key) == key]

    def _outline(self) -> Outline:
        problem = self._context.problem
        points, changes = self._both_tables()
        column = self._cost_column
        lead = []
        if self.base_cost_rate is not None:
            lead.append(f"As given, the model comes to {problem.units.rate(self.base_cost_rate)}.")
        for key in list(self._values)[:1] if self._grid else self._values:
            costs = [row[column] for row in self._solved_rows(key)]
            if costs:
                over = "the grid" if self._grid else key
                if len(costs) < sum(row.get("varied", key) == key for row in self.rows):
                    over = f"the solved points of {over}"
                units = problem.units
                highest = units.rate(max(costs)) if column == "cost_rate" else f"{units.money(max(costs))} in total"
                subject = "it" if lead else "the result"
                lead.append(f"Over {over} {subject} runs from {units.money(min(costs))} to {highest}.")
        if self.resumed:
            lead.append(f"{counted(self.resumed, 'point')} came from a sweep that was interrupted.")
        if not self._context.model.lists_every_choice:
            lead.append("Each cost is that of the best schedule found by a search, which is not proved to be the best.")
        other_column = "present_value" if column == "cost_rate" else "cost_rate"
        hidden = ("measures.", "decisions.", other_column, "reason", "varied", "optimality")
        shown = {
            name: cells for name, cells in points.columns.items() if name in self._values or not name.startswith(hidden)
        }
        decisions = {name: points.columns[name] for name in _MAIN_DECISIONS if name in points.columns}
        columns = shown | {"status": [_status_in_words(row) for row in self.rows]} | decisions
        # A key is shown as it is typed, as it is in the sentences.
        labels = _MAIN_DECISIONS | {key: key for key in self._values}
        brief = Table("points", columns, {**points.units, **dict.fromkeys(decisions, problem.units.times)}, labels)
        sections = [
            Section("Points", table=brief),
            Section("Where the policy changes", self._unchanged_policy(), changes),
            *self._context.sections(),
        ]
        return Outline(f"{problem.title}: sensitivity", lead, sections, self.warnings)

    def _unchanged_policy(self) -> list[str]:
        """Say what the lack of any change shows, which is nothing about the points that were not solved."""
        if self.changes:
            return []
        policies = [row["policy_number"] for row in self.rows if row["policy_number"] is not None]
        if len(policies) < 2:
            return ["Fewer than two points were solved, so there are no policies to compare."]
        if len(set(policies)) > 1:
            return ["The policies differ, but not between two solved points that differ in one key alone."]
        where = "every point" if len(policies) == len(self.rows) else f"the {len(policies):,} points that were solved"
        lines = [f"Each state's likeliest action is the same at {where}."]
        if not self._context.model.lists_every_choice:
            lines.append("The continuous values, such as ages and intervals, may still differ.")
        return lines

    def _both_tables(self) -> tuple[Table, Table]:
        units = {"cost_rate": self._context.problem.units.cost_rate}
        return Table.of_rows("points", self.rows, units), Table.of_rows("changes", self.changes)

    def _tables(self) -> list[Table]:
        return [table for table in self._both_tables() if len(table)]

    def _charts(self) -> list[Chart]:
        column = self._cost_column
        axis = f"cost rate ({self._context.problem.units.cost_rate})" if column == "cost_rate" else "total"
        costs = {key: [row[column] for row in self._solved_rows(key)] for key in self._values if self._solved_rows(key)}
        if not costs:
            return []
        if self._grid:  # each key's own effect: the mean at each of its values
            costs = {key: self._means(key) for key in costs}
        keys = sorted(costs, key=lambda key: min(costs[key]) - max(costs[key]))
        centre = (
            sum(costs[keys[0]]) / len(costs[keys[0]]) if self._grid or not self.base_cost_rate else self.base_cost_rate
        )
        bars = [
            Series(name, [centre] * len(keys), range(len(keys)), "range", [pick(centre, *costs[key]) for key in keys])
            for name, pick in (("lowest", min), ("highest", max))
        ]
        title = "How far each key moves the cost" + (", on average over the others" if self._grid else "")
        curves = []
        for number, key in enumerate(keys[:_MAX_CURVES], 1):
            if all(map(is_number, self._values[key])):
                rows = self._solved_rows(key)
                series = Series(key, [row[key] for row in rows], [row[column] for row in rows], "points")
                curves.append(Chart(f"curve-{number}", f"The cost against {key}", key, axis, [series]))
        return [Chart("tornado", title, axis, "", bars, y_names=keys), *curves]

    def _means(self, key: str) -> list[float]:
        column = self._cost_column
        groups = [[row[column] for row in self._solved_rows(key) if row[key] == value] for value in self._values[key]]
        return [sum(group) / len(group) for group in groups if group]
