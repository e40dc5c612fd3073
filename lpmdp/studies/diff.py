"""What changed between two saved results of one model and, as far as those results show, why.

Nothing is solved, and no model file is read, so last year's result can be compared after its records have gone.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Json, Outline, Section, Table
from lpmdp.base.units import singular
from lpmdp.base.words import counted, listed, quoted
from lpmdp.mdp.answer import Status
from lpmdp.report.result import Result
from lpmdp.studies.changes import Changes, agree, show
from lpmdp.studies.diff_report import describe_decision, describe_figure, describe_proofs, draw_changes, name_decision
from lpmdp.studies.saved_solve import CURE, SavedSolve, Source, read_solve

# The terminal shows this many rows of a table. A page, and a saved table, have them all.
_MAX_ROWS_SHOWN = 30
# Damaged JSON can have any shape, and reading it raises one of these errors.
_MALFORMED_RESULT_ERRORS = (AttributeError, RecursionError, OverflowError, IndexError, KeyError, TypeError, ValueError)
# These keys only label a result, so they explain no change in it.
_LABELS = ("name", "price_year")


def diff(old: Source, new: Source) -> "Diff":
    """Explain what changed between two saved results of the same model.

    Parameters
    ----------
    old, new : Solution, dict or path
        A result of `solve`, or its JSON. Either may be infeasible.

    Returns
    -------
    Diff

    Raises
    ------
    InputError
        If the results are of different models. It gives the reason.

    Examples
    --------
    >>> dearer = lpmdp.load("k131", {"failure_cost": 500})
    >>> change = lpmdp.diff(lpmdp.solve("k131"), lpmdp.solve(dearer))
    >>> [(row["key"], row["new"]) for row in change.inputs]
    [('failure_cost', 500)]
    >>> [(row["old"], row["new"]) for row in change.decisions if row["name"] == "replace_at"]
    [(9, 5)]
    """
    before = read_solve(old, "old")
    after = read_solve(new, "new")
    _refuse_totals(before, after)
    _refuse_one_worst_case(before, after)
    try:
        reason = next(_reasons_to_refuse(before, after), None)
        if reason is None:
            return _compare(before, after)
    except _MALFORMED_RESULT_ERRORS as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{before.name} or {after.name} is damaged: {fault}. {CURE}") from None
    raise InputError(
        f"{before.name} and {after.name} are results of different models: {reason}. Give two results of one model, "
        "or choose between models with lpmdp compare."
    )


def _refuse_totals(*results: SavedSolve) -> None:
    for result in results:
        if result.saved.get("cost_rate", 0.0) is None and result.saved.get("present_value") is not None:
            raise InputError(
                f'{result.name} has criterion = "total", and diff compares costs per time unit. Compare the two '
                "results' present_value, which is the total."
            )


def _refuse_one_worst_case(old: SavedSolve, new: SavedSolve) -> None:
    if old.is_robust != new.is_robust:
        robust, plain = (old, new) if old.is_robust else (new, old)
        raise InputError(
            f"{robust.name} holds worst-case figures, and {plain.name} holds nominal ones. Solve both with --robust, "
            "or neither. A robust result already compares its policy with the nominal optimum."
        )


def _reasons_to_refuse(old: SavedSolve, new: SavedSolve) -> Iterator[str]:
    if old.saved["kind"] != new.saved["kind"]:
        yield f"their kinds are {old.saved['kind']} and {new.saved['kind']}"
    for unit in ("time_unit", "currency"):
        if old.unit(unit) and new.unit(unit) and singular(old.unit(unit)) != singular(new.unit(unit)):
            yield f"the {unit} is {quoted(old.unit(unit))} in one and {quoted(new.unit(unit))} in the other"
    if old.named_rows and new.named_rows:
        if {row["asset"] for row in old.named_rows}.isdisjoint(row["asset"] for row in new.named_rows):
            yield "they have no asset in common"
        return
    names = [result.keys.get("name") for result in (old, new)]
    if all(names) and names[0] != names[1]:
        yield f"their keys name them {quoted(names[0])} and {quoted(names[1])}"
    if old.is_plan:
        if {str(entry["name"]) for entry in old.keys["classes"]}.isdisjoint(
            str(entry["name"]) for entry in new.keys["classes"]
        ):
            yield "they have no class in common"
    elif old.saved["name"] != new.saved["name"] and _have_no_common_state(old, new):
        yield "they have no state in common"


def _have_no_common_state(old: SavedSolve, new: SavedSolve) -> bool:
    if any(result.is_controller or not result.saved["policy"] for result in (old, new)):
        return False
    return old.actions_by_state().keys().isdisjoint(new.actions_by_state())


def _compare(old: SavedSolve, new: SavedSolve) -> "Diff":
    changes = Changes(old, new)
    inputs = changes.inputs()
    decisions = changes.decisions()
    figures = changes.figures()
    lead = [*_describe_outcome(old, new), *_describe_decisions(old, new, decisions)]
    has_moved = bool(decisions) or old.is_feasible != new.is_feasible or any(row["change"] for row in figures)
    reasons = [_describe_inputs(inputs, has_moved), *_describe_limits(old, new)]
    return Diff(inputs, decisions, figures, [*lead, *reasons], list(_warn(changes)), old, new)


def _describe_outcome(old: SavedSolve, new: SavedSolve) -> Iterator[str]:
    units = new.units
    if not (old.is_feasible and new.is_feasible):
        for role, result in (("old", old), ("new", new)):
            if result.is_feasible:
                yield f"The {role} result is feasible, with a cost rate of {units.rate(result.saved['cost_rate'])}."
            else:
                yield f"The {role} result is infeasible. {' '.join(result.saved['explanation'])}"
        return
    name, noun, write = ("cost_rate", "cost rate", units.rate)
    if old.is_plan:
        name, noun, write = ("present_value", "present value", units.money)
    if old.is_robust:
        noun = f"worst-case {noun}"
    before = old.saved[name]
    after = new.saved[name]
    if agree(before, after):
        yield f"The {noun} stays at {write(after)}."
    else:
        verb = "rises" if after > before else "falls"
        yield f"The {noun} {verb} by {write(abs(after - before))}, from {write(before)} to {write(after)}."
    before = old.saved["measures"].get("spend")
    after = new.saved["measures"].get("spend")
    if before is not None and after is not None and not agree(before, after):
        subject = "At nature's worst-case rows, spend" if old.is_robust else "Spend"
        yield f"{subject} goes from {units.rate(before)} to {units.rate(after)}."


def _describe_decisions(old: SavedSolve, new: SavedSolve, decisions: Sequence[Json]) -> Iterator[str]:
    if not (old.is_feasible and new.is_feasible):
        return
    if not decisions:
        yield "The decisions are the same, as far as the two results can be matched."
    for subject, noun in (("state", "The action differs in"), ("asset", "The next job differs for")):
        counts = Counter(row["change"] for row in decisions if row["subject"] == subject)
        one_sided = [
            f"{counted(counts.pop(change), subject)} {change}" for change in ("added", "removed") if counts[change]
        ]
        if counts:
            yield f"{noun} {counted(counts.total(), subject)}."
        if one_sided:
            yield f"The new result has {listed(one_sided)}."
    own = [row for row in decisions if row["subject"] == "decision"]
    if len(own) == 1 and not isinstance(own[0]["new"], list):
        row = own[0]
        yield f"One decision differs: {name_decision(row['name'])} goes from {show(row['old'])} to {show(row['new'])}."
    elif names := [name_decision(row["name"]) for row in own]:
        yield f"These decisions differ: {listed(names)}."
    if any(row["subject"] == "work" for row in decisions):
        yield "The expected number of jobs differs in some periods."


def _describe_inputs(inputs: Sequence[Json], has_moved: bool) -> str:
    causes = [row for row in inputs if row["key"] not in _LABELS]
    if not causes and not has_moved:
        return "The saved inputs are the same, apart from labels." if inputs else "The saved inputs are the same."
    if not causes:
        return (
            "No saved input explains this. The cause may be an option of the solve, a tie between equally good "
            "policies, another release, or an input that a result does not save."
        )
    if len(causes) == 1:
        row = causes[0]
        return f"One input differs: {row['key']} went from {show(row['old'])} to {show(row['new'])}."
    names = listed(dict.fromkeys(row["key"].partition(", ")[0] for row in causes))
    return f"These inputs differ: {names}. The results do not show how much of any change is due to each."


def _describe_limits(old: SavedSolve, new: SavedSolve) -> Iterator[str]:
    """Say which limits began or ceased to bind, and how the cost of having limits at all has moved."""
    if not (old.is_feasible and new.is_feasible):
        return
    old_limits = old.limits
    new_limits = new.limits
    began = [
        name for name, limit in new_limits.items() if limit["binding"] and not old_limits.get(name, limit)["binding"]
    ]
    ceased = [
        name for name, limit in old_limits.items() if limit["binding"] and not new_limits.get(name, limit)["binding"]
    ]
    if began:
        yield f"These limits now bind, and did not before: {listed(map(quoted, began))}."
    if ceased:
        yield f"These limits no longer bind: {listed(map(quoted, ceased))}."
    before = _cost_of_limits(old)
    after = _cost_of_limits(new)
    if before is not None and after is not None and not agree(before, after):
        rate = new.units.rate
        yield f"The limits cost {rate(before)} in the old result, and {rate(after)} in the new."


def _cost_of_limits(result: SavedSolve) -> float | None:
    """Return how much worse the optimum is than the one with no limits, if the result shows that."""
    if not result.limits:
        return 0.0
    free = result.saved.get("free_cost_rate")
    if free is None or result.saved["status"] != Status.OPTIMAL.value:
        return None
    return 0.0 if agree(result.saved["cost_rate"], free) else float(abs(result.saved["cost_rate"] - free))


def _warn(changes: Changes) -> Iterator[str]:
    old = changes.old
    new = changes.new
    if old.saved["name"] != new.saved["name"]:
        names = listed(quoted(result.saved["name"]) for result in (old, new))
        yield f"The models are called {names}. Check that they are versions of one model."
    for role, result in (("old", old), ("new", new)):
        if result.saved["status"] == Status.STOPPED.value:
            yield f"The {role} solve was stopped, so its policy may not be optimal."
        if result.saved.get("own_model") or result.saved["settings"].get("custom_limits"):
            yield f"The {role} result depends on rows of your own, which are not saved, so they are not compared."
    if old.is_robust:
        yield "Both results are robust, so every figure is at nature's worst-case rows."
    if not old.is_plan:
        return
    first_years = [result.keys.get("first_year") for result in (old, new)]
    if any(first_years) and not changes.by_year:
        yield "Only one plan has a first_year, so periods are matched by their numbers."
    elif first_years[0] != first_years[1]:
        yield f"Each present value is as of its plan's first year: {first_years[0]} and {first_years[1]}."
    price_years = [result.keys.get("price_year") for result in (old, new)]
    if all(price_years) and price_years[0] != price_years[1]:
        yield f"The old money is in {price_years[0]} prices, and the new in {price_years[1]} prices."
    if bool(old.named_rows) != bool(new.named_rows) and old.is_feasible and new.is_feasible:
        yield "Only one result has a work list of named assets, so work is compared by class."


@dataclass(frozen=True, eq=False, repr=False)
class Diff(Result):
    """The result of `diff`. Each row of `inputs`, `decisions` and `figures` has an `old` and a `new` value.

    `inputs` and `decisions` list only what differs. `figures` lists every figure, with its `change`.
    """

    inputs: list[Json]
    decisions: list[Json]
    figures: list[Json]
    explanation: list[str]
    warnings: list[str]
    _old: SavedSolve
    _new: SavedSolve

    def __repr__(self) -> str:
        return f"<Diff: {counted(len(self.inputs), 'input')} and {counted(len(self.decisions), 'decision')} changed>"

    def _content(self) -> Json:
        return {
            "kind": self._new.saved["kind"],
            "name": self._new.saved["name"],
            "old_status": self._old.saved["status"],
            "new_status": self._new.saved["status"],
            **{name: getattr(self, name) for name in ("inputs", "decisions", "figures", "explanation", "warnings")},
        }

    def _outline(self) -> Outline:
        moved = [describe_figure(row, self._new) for row in self.figures if row["change"] != 0]
        decisions = [describe_decision(_in_words(row), self._new) for row in self.decisions]
        sections = [
            *_sections("Inputs that differ", "inputs", [_in_words(row) for row in self.inputs]),
            *_sections("Decisions that differ", "decisions", decisions),
            *_sections("Figures that differ", "figures", moved),
        ]
        lead = [*self.explanation, *describe_proofs(self._old, self._new)]
        return Outline(f"{self._new.saved['name']}: what changed", lead, sections, self.warnings)

    def _charts(self) -> list[Chart]:
        return draw_changes(self.figures, self._new)

    def _tables(self) -> list[Table]:
        return [
            _table("decisions", ("subject", "name", "old", "new", "change", "why"), self.decisions),
            _table("inputs", ("source", "key", "old", "new"), self.inputs),
            _table("figures", ("name", "old", "new", "change"), self.figures),
        ]

    def _inputs(self) -> list[Path]:
        return [result.path for result in (self._old, self._new) if result.path]


def _in_words(row: Json) -> Json:
    return row | {side: show(row[side]) for side in ("old", "new")}


def _table(title: str, columns: Sequence[str], rows: Sequence[Json]) -> Table:
    """Make a table that keeps its headers when it is empty, and has each list as text."""
    cells = {name: [show(row[name]) if isinstance(row[name], list) else row[name] for row in rows] for name in columns}
    return Table(title, cells)


def _sections(title: str, name: str, rows: Sequence[Json]) -> list[Section]:
    if not rows:
        return []
    columns = [column for column in rows[0] if any(row[column] is not None for row in rows)]
    if len(rows) <= _MAX_ROWS_SHOWN:
        return [Section(title, table=_table("", columns, rows))]
    note = f"These are the first {_MAX_ROWS_SHOWN} of {len(rows):,}. Save all with --out {name}.csv --table {name}."
    return [
        Section(title, [note], _table("", columns, rows[:_MAX_ROWS_SHOWN])),
        Section(f"{title}, in full", table=_table("", columns, rows), detail=True, sortable=True),
    ]
