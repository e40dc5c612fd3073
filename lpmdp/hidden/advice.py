"""On the day: from an asset's actions and readings so far, what is now believed of it, and what to do next."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.words import counted, listed, percent, quoted, suggestion
from lpmdp.hidden.findings import HiddenFindings
from lpmdp.hidden.improvement import backed_up
from lpmdp.hidden.solving import bracketed
from lpmdp.mdp.answer import Status
from lpmdp.mdp.labels import label_text
from lpmdp.problems.common.protocols import Hideable
from lpmdp.problems.inspection.problem import Inspection
from lpmdp.problems.loading.kinds import Model
from lpmdp.problems.problem import Problem
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.solve import Options
from lpmdp.tables.conversion import Quantity, Wanted
from lpmdp.tables.numbers import as_known
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import ASSET, Role
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source

_ROLES = (
    replace(ASSET, required=False, aliases=(*ASSET.aliases, "id", "name")),
    Role("action", aliases=("treatment", "job", "maintenance", "decision")),
    Role("inspection", required=False, aliases=("method",)),
    Role("interval", Quantity.TIME, required=False),
    Role("reading", aliases=("observation", "read", "grade", "level", "result")),
)
_NOTHING = ("", "none", "nothing", "-")


def advise(
    model: Model, history: Source, constraints: Constraints = (), *, gap: float = 1e-3, time_limit: float | None = None
) -> "Advice":
    """What is now believed of each asset, and what to do next.

    Parameters
    ----------
    model : problem, path or str
        One with hidden wear.
    history : path or DataFrame
        A row for each decision since the model's start, in order: the `action`, with its `inspection` or `interval`,
        and the `reading` that followed. With an `asset` column, for each.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model.
    gap, time_limit : float, optional
        As for `solve`.

    Returns
    -------
    Advice

    Examples
    --------
    >>> import pandas as pd
    >>> history = pd.DataFrame({"action": "nothing", "inspection": "visual", "reading": ["worn", "poor"]})
    >>> lpmdp.advise("seal", history).rows[0]["action"]
    'replace'
    """
    context = Context.of(model, constraints)
    problem = context.problem
    if not problem.is_hidden:
        raise InputError(
            "advise is for hidden wear. This model's state is seen, so its policy says what to do: use solve."
        )
    sheet = read_table(history, _ROLES, name="the history").in_units(Wanted(problem.time_unit, problem.currency))
    steps = _Steps(problem, sheet)
    rows: dict[str | None, list[int]] = {}
    for row, name in enumerate(sheet.labels("asset") if "asset" in sheet else [None] * len(sheet)):
        rows.setdefault(name, []).append(row)
    beliefs = {name: steps.belief_after(own) for name, own in rows.items()}
    with clock.limited_to(time_limit):
        found = bracketed(context, Options(cross_check=False, gap=gap))
    return Advice(
        context,
        [_advised(found, name, beliefs[name], [steps.taken[row] for row in own]) for name, own in rows.items()],
        found,
        sheet,
    )


class _Steps:
    """Each row's action and reading. An interval need not be one of the model's own."""

    def __init__(self, problem: Problem, sheet: Sheet) -> None:
        self._sheet, actions = (
            sheet,
            [re.sub(r"\s*\+\s*", "/", text) if problem.kind == "condition" else text for text in sheet.cells("action")],
        )
        if (
            row := next(
                (row for row, cells in enumerate(zip(actions, sheet.cells("reading"), strict=True)) if not any(cells)),
                None,
            )
        ) is not None:
            raise sheet.fault(row, 'it has no action and no reading. Write "nothing" as its action, or delete it.')
        if isinstance(problem, Inspection):
            actions, problem = self._with_intervals(problem, actions)
        elif "inspection" in sheet:
            actions = [
                f"{action or 'nothing'}/{method}" if method.casefold() not in _NOTHING else action
                for action, method in zip(actions, sheet.cells("inspection"), strict=True)
            ]
        assert isinstance(problem, Hideable)
        self._pomdp = problem.pomdp()
        if len(self._pomdp.starts) > 1:
            raise InputError(
                "a history runs from one known start, and the model has several. Give one objective.start."
            )
        self.taken = [
            (self._action(row, action), self._reading(row, text))
            for row, (action, text) in enumerate(zip(actions, sheet.cells("reading"), strict=True))
        ]

    def _with_intervals(self, problem: Inspection, actions: list[str]) -> tuple[list[str], Problem]:
        assert isinstance(problem.intervals, tuple)
        sheet, only = self._sheet, problem.intervals[0] if len(problem.intervals) == 1 else np.nan
        jobs, _, typed = zip(*(text.partition("/") for text in actions), strict=True)
        given = sheet.numbers("interval", blank=only) if "interval" in sheet else np.full(len(sheet), only)
        lengths = [
            float(text) if re.fullmatch(r"\d*\.?\d+", text) else other
            for text, other in zip(typed, given.tolist(), strict=True)
        ]
        if (row := next((row for row, length in enumerate(lengths) if not length > 0), None)) is not None:
            raise sheet.fault(row, 'give the time until the reading, above 0, in a column "interval".')
        labels = [
            label_text(["none" if job.casefold() in _NOTHING else job, length])
            for job, length in zip(jobs, lengths, strict=True)
        ]
        return labels, problem.changed({"intervals": sorted({*lengths})})

    def _action(self, row: int, text: str) -> str:
        known = self._pomdp.actions.positions
        first, slash, rest = text.partition("/")
        spellings = text, "nothing" + slash + rest if first.casefold() in _NOTHING else f"nothing/{text}"
        if (action := next((each for each in spellings if each in known), None)) is None:
            raise self._sheet.fault(row, f"unknown action {quoted(text)}. {suggestion(text, known)}")
        return action

    def _reading(self, row: int, text: str) -> int:
        known, count = self._pomdp.readings, len(self._pomdp.readings)
        name = as_known(text, dict.fromkeys(known))
        if name not in known and self._pomdp.continuous and as_known(text, [str(count - 1)]) == str(count - 1):
            return count - 1  # the failure level, by its number
        name = "none" if name not in known and name.casefold() in _NOTHING else name
        if name not in known:
            raise self._sheet.fault(
                row, f"the reading {quoted(text)} is not one that the model gives. {suggestion(text, known)}"
            )
        return known.index(name)

    def belief_after(self, rows: Sequence[int]) -> Floats:
        """By Bayes's rule."""
        pomdp, belief = self._pomdp, self._pomdp.starts[0]
        for row in rows:
            action, reading = pomdp.actions.positions[self.taken[row][0]], self.taken[row][1]
            if not pomdp.allows(belief[None])[0, action]:
                raise self._sheet.fault(
                    row, f"the model does not allow {quoted(self.taken[row][0])} here. Check the action."
                )
            joint = pomdp.following(belief[None], action)[0]
            if not joint[reading].any():
                possible = listed(
                    (quoted(name) for name, own in zip(pomdp.readings, joint, strict=True) if own.any()), last="or"
                )
                raise self._sheet.fault(
                    row,
                    f"the model holds the reading {quoted(pomdp.readings[reading])} impossible after "
                    f"{quoted(self.taken[row][0])} "
                    f"and the rows before. It allows {possible}. Check the row, or let the model misread so.",
                )
            belief = joint[reading] / joint[reading].sum()
        return belief


def _advised(found: HiddenFindings, name: str | None, belief: Floats, taken: Sequence[tuple[str, int]]) -> Json:
    """The plan's own step, if the history has followed it.

    Or else the best action for the belief, at the limits' prices.
    """
    pomdp, controller = found.pomdp, found.controller
    nodes = np.flatnonzero(controller.first[0])
    for action, reading in taken:
        nodes = controller.successor[
            nodes[controller.action[nodes] == pomdp.actions.positions.get(action, -1)], reading
        ]
    if len(set(nodes)) == 1:
        code = int(controller.action[nodes[0]])
    else:
        assert found.bracket is not None
        code = int(
            backed_up(
                pomdp, pomdp.priced(found.context.limits, found.bracket.prices), belief[None], found.bracket.alphas
            )[0][0]
        )
    return {
        "asset": name,
        **{column: own[code] for column, own in pomdp.actions.columns.items()},
        "advice": found.phrase(code),
        "node": int(nodes[0]) + 1 if len(set(nodes)) == 1 else None,
        "belief": dict(zip(pomdp.levels, belief.tolist(), strict=True)),
    }


@dataclass(frozen=True, eq=False, repr=False)
class Advice(ModelResult):
    """Each of the `rows` has an asset's `belief`, its next `action`, and its `node` if its history has followed the
    plan.
    """

    rows: list[Json]
    _found: HiddenFindings
    _sheet: Sheet

    def __repr__(self) -> str:
        return f"<Advice on {self._context.problem.title}: {counted(len(self.rows), 'asset')}>"

    @property
    def warnings(self) -> list[str]:
        return [*self._sheet.notes, *self._found.warnings]

    def _content(self) -> Json:
        return self._members(
            "rows", "warnings", status=self._found.status, gap=self._found.gap, history=self._sheet.account()
        )

    def _outline(self) -> Outline:
        def line(row: Json) -> str:
            likely = sorted(row["belief"].items(), key=lambda each: -each[1])[:3]
            belief = listed(f"{level} ({percent(chance)})" for level, chance in likely if chance >= 0.005)
            return (
                f"{row['asset'] + ': next' if row['asset'] else 'Next'}, {row['advice']}. Its "
                f"{self._context.problem.state_noun} is believed to be {belief}."
            )

        lead = [*map(line, self.rows[:12]), *[f"The table has all {len(self.rows):,} assets."] * (len(self.rows) > 12)]
        sections = [
            Section("Each asset", table=self._tables()[0], detail=True),
            Section("The history", self._sheet.account_lines(), detail=True),
            *self._context.sections(),
        ]
        return Outline(f"{self._context.problem.title}: what to do next", lead, sections, self.warnings)

    def _tables(self) -> list[Table]:
        rows = [
            {name: each for name, each in row.items() if name != "belief"}
            | {f"chance of {level}": p for level, p in row["belief"].items()}
            for row in self.rows
        ]
        return [Table.of_rows("advice", rows)]

    def _charts(self) -> list[Chart]:
        levels = self._found.pomdp.levels
        series = [
            Series(
                row["asset"] or "belief",
                range(len(levels)),
                [100 * each for each in row["belief"].values()],
                "bars" if len(self.rows) == 1 else "line",
            )
            for row in self.rows[:8]
        ]
        return [
            Chart(
                "belief", "What is now believed", self._context.problem.state_noun, "chance (%)", series, x_names=levels
            )
        ]

    def _inputs(self) -> list[Path]:
        return [*super()._inputs(), *self._sheet.paths]

    def _succeeded(self) -> bool:
        return self._found.status is Status.OPTIMAL
