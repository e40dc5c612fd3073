"""On the day: from an asset's actions and readings so far, what is now believed of it, and what to do next."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.words import counted, listed, percent
from lpmdp.hidden.findings import HiddenFindings
from lpmdp.hidden.history import HISTORY_ROLES, Histories, Step
from lpmdp.hidden.improvement import backed_up
from lpmdp.hidden.solving import bracketed
from lpmdp.mdp.answer import Status
from lpmdp.problems.loading.kinds import Model
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.solve import Options
from lpmdp.tables.conversion import Wanted
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source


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
        and the `reading` that followed. With an `asset` column, for each. A `date` or `period` orders the rows.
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
    sheet = read_table(history, HISTORY_ROLES, name="the history").in_units(Wanted(problem.time_unit, problem.currency))
    histories = Histories(problem, sheet)
    steps = histories.by_asset()
    beliefs = {name: histories.belief_after(own) for name, own in steps.items()}
    with clock.limited_to(time_limit):
        found = bracketed(context, Options(cross_check=False, gap=gap))
    return Advice(
        context,
        [_advised(found, name, beliefs[name], own) for name, own in steps.items()],
        found,
        sheet,
    )


def _advised(found: HiddenFindings, name: str | None, belief: Floats, taken: Sequence[Step]) -> Json:
    """The plan's own step, if the history has followed it.

    Or else the best action for the belief, at the limits' prices.
    """
    pomdp, controller = found.pomdp, found.controller
    nodes = np.flatnonzero(controller.first[0])
    for action, reading, _ in taken:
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
