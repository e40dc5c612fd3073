"""Which alternative? Each model on the first one's objective, with its purchase spread over time."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lpmdp.base import clock
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InfeasibleError, InputError, SolverError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table, versions_section
from lpmdp.base.result import Result
from lpmdp.base.rounding import rounded
from lpmdp.base.units import Units, length_in, singular
from lpmdp.base.words import counted, figure, listed, quoted
from lpmdp.mdp.answer import Status
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import CRITERIA, Objective
from lpmdp.mdp.rules import Rule
from lpmdp.problems.loading.kinds import Model, as_problem
from lpmdp.problems.loading.settings import value_at
from lpmdp.problems.problem import Problem
from lpmdp.problems.table import Given
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.solve import Options, solved

_SCAN, _HALVINGS = 9, 40
_SHARES = ("availability", "downtime")


def compare(
    models: Iterable[Model] | Model,
    *more: Model,
    constraints: Constraints = (),
    settings: Mapping[str, object] | None = None,
    break_even: str | tuple[str, float, float] | Mapping[str, Sequence[float]] | None = None,
) -> "Comparison":
    """Rank alternatives, such as fuel cell, diesel and battery, on one basis.

    Parameters
    ----------
    models, more : problems, MDPs, paths or str
        Two or more, in a list or one by one. The first gives the time unit and the objective.
    constraints : iterable of Limit, Forbid, Force or str
        For each of them, per the first one's time unit.
    settings : mapping, optional
        Keys to change, in the models that have them.
    break_even : str or tuple, optional
        ``"KEY=LO:HI"``, or ``(key, low, high)``: find the value of that key at which the best alternative changes.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> lpmdp.compare(["forklift-fuel-cell", "forklift-diesel", "forklift-battery"]).best
    'Battery forklift'
    """
    problems = [
        as_problem(each)
        for each in (*([models] if isinstance(models, Problem | MDP | str | os.PathLike) else models), *more)
    ]
    if len(problems) < 2:
        raise InputError("compare needs two models or more. Name another.")
    if len(currencies := {singular(each.currency): each.currency for each in problems if each.currency}) > 1:
        raise InputError(f"the models are in {listed(map(quoted, currencies.values()))}. Give them one currency.")
    for key, value in (settings or {}).items():
        problems = _with_key(problems, key, value)
    race = _Race(Context.of(problems[0], constraints).added, _names(problems))
    entries = race.run(problems)
    if not any(each.found for each in entries):
        raise InfeasibleError("No alternative can meet the limits. Solve each to see how near it comes.")
    return Comparison(entries, _break_even(race, problems, *_range(break_even)) if break_even else None)


def _names(problems: Sequence[Problem]) -> list[str]:
    titles = [each.title for each in problems]
    return [f"{title} ({at})" if titles.count(title) > 1 else title for at, title in enumerate(titles, 1)]


def _with_key(problems: Sequence[Problem], key: str, value: object) -> list[Problem]:
    """A model has a key that its file gives. If none does, it goes to every model that takes it."""
    given = [value_at(each._origin.keys, key) is not None for each in problems]
    if any(given) and not key.startswith("objective."):
        return [each.changed({key: value}) if has else each for each, has in zip(problems, given, strict=True)]
    changed, faults = list(problems), []
    for at, each in enumerate(problems):
        try:
            changed[at] = each.changed({key: value})
        except InputError as error:
            faults.append(error)
    if len(faults) == len(problems):
        raise faults[0]
    return changed


@dataclass(frozen=True)
class _Entry:
    """`periods` is how many of its own time units make one of the first model's."""

    name: str
    context: Context
    periods: float
    found: Findings | None
    cost_rate: float = np.inf
    present_value: float | None = None

    @property
    def loss(self) -> float:
        return self.found.plan.mdp.sign * self.cost_rate if self.found else np.inf


class _Race:
    """Solves a model again only if it has changed."""

    def __init__(self, added: Sequence[Limit | Rule], names: Sequence[str]) -> None:
        self._added, self._names = added, names
        self._known: dict[int, tuple[Problem, Objective, _Entry]] = {}

    def run(self, problems: Sequence[Problem]) -> list[_Entry]:
        entries, first = [], problems[0]
        for at, problem in enumerate(problems):
            if (known := self._known.get(at)) is None or known[0] is not problem or known[1] != first.objective:
                try:
                    known = self._known[at] = problem, first.objective, self._entry(self._names[at], problem, first)
                except InputError as error:
                    raise InputError(f"{self._names[at]}: {error}") from None
            entries.append(known[2])
        solved_ones = [each.found.plan.mdp for each in entries if each.found]
        if len({mdp.sign for mdp in solved_ones}) > 1:
            raise InputError("some of the models have costs and some have rewards. Give them all one or the other.")
        # A present value has one rate in continuous time, and another in periods. All take the first one's.
        basis = next((each for each in entries if each.found), None)
        if basis is None or basis.found is None or first.objective.average:
            return entries
        factor = basis.found.plan.mdp.rate_factor * basis.periods
        return [
            each if each.present_value is None else replace(each, cost_rate=factor * each.present_value)
            for each in entries
        ]

    def _entry(self, name: str, problem: Problem, first: Problem) -> _Entry:
        periods = float(length_in(first.time_unit, problem.time_unit)) if first.time_unit and problem.time_unit else 1.0
        problem = (
            problem
            if problem is first and problem.kind != "replacement"
            else _on_objective(problem, first.objective, periods)
        )
        context = Context(problem, [_per_own_unit(each, periods) for each in self._added])
        try:
            found = solved(context, Options())
        except InfeasibleError:
            return _Entry(name, context, periods, None)
        if found.status is not Status.OPTIMAL:
            raise SolverError(f"{name}: its best policy was not proved. {found.warnings[0]}")
        plan, value = found.plan, found.plan.present_value
        if value is not None and "cost_rate_from_new" in found.own_decisions:
            if (from_new := found.own_decisions["cost_rate_from_new"]) is None:
                raise InputError(
                    "a replacement model is compared from new, which a horizon does not give. Delete horizon."
                )
            value = from_new / plan.mdp.rate_factor
        value = None if value is None else value + plan.mdp.sign * problem.purchase_cost
        return _Entry(name, context, periods, found, plan.cost_rate * periods, value)


def _on_objective(problem: Problem, objective: Objective, periods: float) -> Problem:
    own = problem.objective
    keys = objective.model_dump(include={*CRITERIA, "inflation", "horizon"}, exclude_none=True)
    if periods != 1 and not objective.average:
        keys = {"discount_rate": objective.rate / periods} | (
            {"horizon": objective.horizon * periods} if objective.horizon else {}
        )
    kept = ["start"] * (problem.kind != "replacement") + ["terminal_value"] * bool(objective.horizon)
    keys |= own.model_dump(include=set(kept), exclude_none=True)
    if keys == own.model_dump(exclude_none=True):
        return problem
    if isinstance(problem, Given):
        raise InputError(
            "an MDP object keeps its own objective, and this one's differs. Build it with the first model's."
        )
    return problem.changed({"objective": keys})


def _per_own_unit(limit: Limit | Rule, periods: float) -> Limit | Rule:
    if isinstance(limit, Rule) or limit.measure in _SHARES:
        return limit
    return Limit(limit.measure, name=limit.name, **{side: bound / periods for side, bound in limit.bounds.items()})


def _range(given: str | tuple[str, float, float] | Mapping[str, Sequence[float]]) -> tuple[str, float, float]:
    try:
        if isinstance(given, Mapping):
            ((key, (low, high)),) = given.items()
        else:
            key, low, high = re.split("[=:]", given) if isinstance(given, str) else given  # type: ignore[assignment]
        if -np.inf < float(low) < float(high) < np.inf:
            return key.strip(), float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"the break-even {quoted(given)} is not KEY=LO:HI, with LO under HI. Write it as fuel_cost=5000:20000, say."
    )


def _break_even(race: _Race, problems: Sequence[Problem], key: str, low: float, high: float) -> Json:
    """A scan, and then bisection wherever the best changes."""
    is_whole, tried = any(type(value_at(each, key)) is int for each in problems), {}

    def best(value: float) -> str | None:
        clock.progress(f"break-even: {key} at {figure(value)}")
        entries = tried[value] = race.run(_with_key(problems, key, int(value) if is_whole else value))
        return min(entries, key=lambda each: each.loss).name if any(each.found for each in entries) else None

    def changes(left: float, below: str | None, right: float, above: str | None, halvings: int) -> list[Json]:
        if below == above:
            return []
        if right - left <= (1 if is_whole else 1e-9 * max(abs(left), abs(right))) or not halvings:
            return [{"value": right if is_whole else (left + right) / 2, "below": below, "above": above}]
        between = best(middle := (left + right) // 2 if is_whole else (left + right) / 2)
        return changes(left, below, middle, between, halvings - 1) + changes(
            middle, between, right, above, halvings - 1
        )

    grid = np.unique(np.round(np.linspace(low, high, _SCAN)) if is_whole else np.linspace(low, high, _SCAN)).tolist()
    scan = [(value, best(value)) for value in grid]
    found = [each for left, right in itertools.pairwise(scan) for each in changes(*left, *right, _HALVINGS)]
    curve = [
        {"value": value, "name": each.name, "cost_rate": each.cost_rate if each.found else None}
        for value in grid
        for each in tried[value]
    ]
    first = found[0] if found else {"value": None, "below": scan[0][1], "above": scan[0][1]}
    return {"key": key, "low": low, "high": high, **first, "changes": found, "curve": curve}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """`rows` run from the best.

    `break_even` has the first `value` at which the best changes, and all such `changes`.
    """

    _entries: Sequence[_Entry]
    break_even: Json | None

    def __repr__(self) -> str:
        return f"<Comparison of {counted(len(self.rows), 'alternative')}: {self.best}>"

    @property
    def best(self) -> str:
        return self.rows[0]["name"]

    @property
    def _units(self) -> Units:
        problems = [each.context.problem for each in self._entries]
        own = {name: unit for each in problems for name, unit in each.units.own.items()}
        return replace(
            problems[0].units, currency=next(filter(None, (each.currency for each in problems)), ""), own=own
        )

    @cached_property
    def rows(self) -> list[Json]:
        ranked = sorted(self._entries, key=lambda each: each.loss)
        return [
            {
                "name": each.name,
                "status": (Status.OPTIMAL if each.found else Status.INFEASIBLE).value,
                "cost_rate": each.cost_rate if each.found else None,
                "over_best": each.loss - ranked[0].loss if each.found else None,
                "present_value": each.present_value,
                "purchase_cost": each.context.problem.purchase_cost,
                "measures": {
                    name: rate * (1 if name in _SHARES else each.periods)
                    for name, rate in each.found.plan.measures.items()
                }
                if each.found
                else {},
                "policy": _in_words(each.found) if each.found else "No policy meets the limits.",
            }
            for each in ranked
        ]

    @property
    def warnings(self) -> list[str]:
        problems = {each.name: each.context.problem for each in self._entries}
        warnings = [
            f"{each.name}: {text}" for each in self._entries for text in (each.found.warnings if each.found else ())
        ]
        for unit in ("time_unit", "currency"):
            if 0 < len(bare := [name for name, each in problems.items() if not getattr(each, unit)]) < len(problems):
                warnings.append(f"{listed(bare)}: with no {unit}, it was taken to be that of the others.")
        for name, each in problems.items():
            if each.purchase_cost and each.objective.average:
                warnings.append(f"{name}: a long-run average leaves out its purchase_cost. Compare at a discount.")
            elif each.purchase_cost and each.kind == "replacement":
                warnings.append(f"{name}: its purchase_cost is paid as well as its price.")
        return warnings

    def _content(self) -> Json:
        units, records = self._units, {each.name: each.context.record() for each in self._entries}
        members = {name: getattr(self, name) for name in ("best", "rows", "break_even", "warnings")}
        return {
            "time_unit": self._entries[0].context.problem.time_unit,
            "currency": units.currency or None,
            **members,
            "models": records,
        }

    def _outline(self) -> Outline:
        units, (best, second, *_) = self._units, self.rows
        lead = [
            f"Choose {best['name']}, at "
            f"{units.rate(best['cost_rate'])}{' with its purchase' * bool(best['purchase_cost'])}, "
            f"{self._entries[0].context.problem.objective.describe(units)}."
        ]
        if second["over_best"] is not None:
            lead.append(f"That is {units.rate(second['over_best'])} better than {second['name']}, the next best.")
        if found := self.break_even:
            lead += [
                f"The best changes from {each['below']} to {each['above']} where {found['key']} passes "
                f"{rounded(each['value'])}."
                for each in found["changes"]
            ]
            lead += (
                []
                if found["changes"]
                else [
                    f"{found['below']} is best for {found['key']} from {figure(found['low'])} to "
                    f"{figure(found['high'])}."
                ]
            )
        table = self._tables()[0]
        shown = {
            name: own
            for name, own in table.columns.items()
            if name in ("name", "cost_rate", "over_best", "purchase_cost", *units.own)
        }
        moved = [
            name
            for name in self._measures
            if any(row["measures"].get(name, 0) not in (0, int(name == "availability")) for row in self.rows)
        ]
        sections = [
            Section("The alternatives", table=replace(table, columns=shown)),
            Section("The best policy for each", [f"{row['name']}: {row['policy']}" for row in self.rows]),
            Section(
                "Every measure",
                table=replace(table, columns={k: v for k, v in table.columns.items() if k == "name" or k in moved}),
                detail=True,
            ),
            Section("Checks", ["Each policy is certified optimal for its own model."]),
            versions_section(),
        ]
        return Outline("A comparison of alternatives", lead, sections, self.warnings)

    @property
    def _measures(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row["measures"]))

    def _tables(self) -> list[Table]:
        units = self._units
        rows = [
            {**{name: each for name, each in row.items() if name != "measures"}, **row["measures"]} for row in self.rows
        ]
        named = {name: units.of(name) for name in self._measures} | dict.fromkeys(
            ("cost_rate", "over_best"), units.cost_rate
        )
        named |= dict.fromkeys(("present_value", "purchase_cost"), units.currency)
        return [
            Table.of_rows("alternatives", rows, named),
            *([Table.of_rows("break_even", self.break_even["curve"])] if self.break_even else []),
        ]

    def _charts(self) -> list[Chart]:
        units, rows = self._units, [row for row in self.rows if row["cost_rate"] is not None]
        axis, at = f"cost ({units.cost_rate})", range(len(rows))
        bought = [
            row["cost_rate"] * row["purchase_cost"] / row["present_value"] if row["present_value"] else 0.0
            for row in rows
        ]
        bars = [
            Series("purchase", [0.0] * len(rows), at, "range", bought),
            Series("all else", bought, at, "range", [row["cost_rate"] for row in rows]),
        ]
        charts = [
            Chart(
                "costs",
                "What each alternative costs",
                axis,
                "",
                bars[not any(bought) :],
                y_names=[row["name"] for row in rows],
            )
        ]
        if found := self.break_even:
            own = {row["name"]: [each for each in found["curve"] if each["name"] == row["name"]] for row in self.rows}
            lines = [
                Series(name, [each["value"] for each in points], [each["cost_rate"] for each in points])
                for name, points in own.items()
            ]
            charts.append(Chart("break-even", "Where the best alternative changes", found["key"], axis, lines))
        return charts

    def _inputs(self) -> list[Path]:
        return [path for each in self._entries for path in each.context.problem._origin.inputs()]


def _in_words(found: Findings) -> str:
    problem, plan = found.context.problem, found.plan
    lines = problem.advice(plan, found.own_decisions)[:1] or ["; ".join(found.policy_in_words()[0].lines)]
    return f"{lines[0].rstrip('.')}." if lines[0] else "See its own report."
