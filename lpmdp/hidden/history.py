"""An asset's history: its actions and readings in order, and the belief that they leave."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.units import days_in, is_time_unit
from lpmdp.base.words import counted, listed, quoted, suggestion
from lpmdp.mdp.labels import label_text
from lpmdp.mdp.policy_table import spelt_as
from lpmdp.problems.common.protocols import Hideable
from lpmdp.problems.inspection.problem import Inspection
from lpmdp.problems.problem import Problem
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.numbers import as_known
from lpmdp.tables.roles import ASSET, Role
from lpmdp.tables.sheet import Sheet

HISTORY_ROLES = (
    replace(ASSET, required=False, aliases=(*ASSET.aliases, "id", "name")),
    Role("date", required=False, aliases=("day", "when", "inspected", "inspection date", "sample date")),
    Role("period", Quantity.NUMBER, required=False, aliases=("month", "week", "year", "step")),
    Role("action", aliases=("treatment", "job", "maintenance", "decision")),
    Role("inspection", required=False, aliases=("method",)),
    Role("interval", Quantity.TIME, required=False),
    Role("reading", aliases=("observation", "read", "grade", "level", "result")),
)
_NOTHING = ("", "none", "nothing", "-")
_IDLE, _LONGEST_GAP = "nothing", 100_000


class Step(NamedTuple):
    """With the row that it comes from, or that follows it."""

    action: str
    reading: int
    row: int


class Histories:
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
        self._is_by_period, self._time_unit = not self._pomdp.continuous, problem.time_unit
        self._taken = [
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
        if (action := next((name for each in spellings if (name := spelt_as(each, known)) in known), None)) is None:
            raise self._sheet.fault(row, f"unknown action {quoted(text)}. {suggestion(text, known)}")
        return action

    def _reading(self, row: int, text: str) -> int:
        known, count = self._pomdp.readings, len(self._pomdp.readings)
        name = spelt_as(as_known(text, dict.fromkeys(known)), known)
        if name not in known and self._pomdp.continuous and as_known(text, [str(count - 1)]) == str(count - 1):
            return count - 1  # the failure level, by its number
        name = "none" if name not in known and name.casefold() in _NOTHING else name
        if name not in known:
            raise self._sheet.fault(
                row, f"the reading {quoted(text)} is not one that the model gives. {suggestion(text, known)}"
            )
        return known.index(name)

    def by_asset(self) -> dict[str | None, list[Step]]:
        """In the order of any dates or periods. A period that has no row is one in which nothing was done or seen."""
        sheet, rows = self._sheet, dict[str | None, list[int]]()
        for row, name in enumerate(sheet.labels("asset") if "asset" in sheet else [None] * len(sheet)):
            rows.setdefault(name, []).append(row)
        times = self._times()
        return {name: self._in_order(own, times) for name, own in rows.items()}

    def _times(self) -> Floats | None:
        """In periods, where the model has them."""
        sheet = self._sheet
        if "date" not in sheet:
            return sheet.numbers("period") if "period" in sheet else None
        sheet.require(~sheet.missing("date"), "date", "Fill it in, or delete the row.")
        if self._is_by_period and not is_time_unit(self._time_unit or ""):
            raise InputError(f'{sheet.name}: it has dates, so the model needs a time_unit, such as "month".')
        dates = sheet.dates("date")
        days = (dates - dates.min()) / np.timedelta64(1, "D")
        return days / float(days_in(self._time_unit or "")) if self._is_by_period else days

    def _in_order(self, rows: list[int], times: Floats | None) -> list[Step]:
        rows = rows if times is None else sorted(rows, key=lambda row: times[row])
        steps = [Step(*self._taken[rows[0]], rows[0])]
        for last, row in itertools.pairwise(rows):
            idle = 0 if times is None or not self._is_by_period else round(times[row] - times[last]) - 1
            if idle < 0:
                cure = "Give each period one row, with its action and its inspection."
                raise self._sheet.fault([last, row], f"these fall in one period of the model. {cure}")
            if idle:
                steps += [self._idle(row, idle, steps[-1].reading)] * idle
            steps.append(Step(*self._taken[row], row))
        return steps

    def _idle(self, row: int, periods: int, last_reading: int) -> Step:
        """Nothing is read, unless the last reading was of a grade that shows by itself."""
        pomdp = self._pomdp
        if periods > _LONGEST_GAP or _IDLE not in pomdp.actions.positions or "none" not in pomdp.readings:
            raise self._sheet.fault(row, f"the {counted(periods, 'period')} before it have no row. Give each one.")
        shows = pomdp.reading[pomdp.actions.positions[_IDLE], :, last_reading].any()
        return Step(_IDLE, last_reading if shows else pomdp.readings.index("none"), row)

    def belief_after(self, steps: Sequence[Step]) -> Floats:
        """By Bayes's rule."""
        pomdp, belief = self._pomdp, self._pomdp.starts[0]
        for name, reading, row in steps:
            action = pomdp.actions.positions[name]
            if not pomdp.allows(belief[None])[0, action]:
                raise self._sheet.fault(row, f"the model does not allow {quoted(name)} here. Check the action.")
            joint = pomdp.following(belief[None], action)[0]
            if not joint[reading].any():
                possible = listed(
                    (quoted(each) for each, own in zip(pomdp.readings, joint, strict=True) if own.any()), last="or"
                )
                raise self._sheet.fault(
                    row,
                    f"the model holds the reading {quoted(pomdp.readings[reading])} impossible after "
                    f"{quoted(name)} "
                    f"and the rows before. It allows {possible}. Check the row, or let the model misread so.",
                )
            belief = joint[reading] / joint[reading].sum()
        return belief
