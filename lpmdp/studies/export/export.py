"""Writing a model for other tools: its linear program, or its MDP as the tables of the `table` kind."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w
from pyomo.core.base.component import ComponentData
from pyomo.opt import guess_format

from lpmdp.base.disk import writing, writing_new
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Table
from lpmdp.base.words import quoted
from lpmdp.hidden.solving import pomdp_of
from lpmdp.hidden.writer import pomdp_lines
from lpmdp.lp.formulation import dual_lp
from lpmdp.mdp.model import MDP
from lpmdp.mdp.size import check_size
from lpmdp.problems.loading.kinds import Model
from lpmdp.problems.table import Given
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.program import proposed
from lpmdp.studies.export.storm import check_suits_storm, drn_lines
from lpmdp.tables.writing import SHEET_ROWS, write_csv, write_workbook

_LONGEST_NAME = 200
_ONE_DISCOUNT = (
    "# Costs are discounted to the start of each step, and a duration is the one that gives the step's mean discount.\n"
    "# So these tables hold for this discount rate alone: export again for another, or for the long run.\n"
)


def export(model: Model, file: str | os.PathLike[str], constraints: Constraints = ()) -> list[Path]:
    """Write a model for other tools.

    Parameters
    ----------
    model : problem, MDP, path or str
        What to solve. Text is a model file's path, or the name of a bundled model.
    file : path
        `.lp` or `.mps` for the linear program; `.drn` for Storm; `.pomdp` for hidden wear; `.xlsx` or a folder for the
        MDP as a `table` model.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.

    Returns
    -------
    list of Path
        The files that were written.

    Examples
    --------
    >>> [path.name for path in lpmdp.export("machine", "machine.lp")]
    ['machine.lp']
    """
    context, path = Context.of(model, constraints), Path(file)
    form = "" if path.is_dir() else path.suffix.lower()
    if form not in (".lp", ".mps", ".drn", ".pomdp", ".xlsx", ""):
        raise InputError(
            f"{path}: the ending does not name a form. End it in .lp, .mps, .drn, .pomdp or .xlsx, or name a folder."
        )
    if form in (".drn", ".pomdp"):
        lines = _storm(context) if form == ".drn" else _cassandra(context)
        with (
            writing(path, context.problem._origin.inputs()) as draft,
            draft.open("w", encoding="ascii", newline="\n") as target,
        ):
            target.writelines(f"{line}\n" for line in lines)
        return [path]
    mdp = context.mdp(proposed(context))
    inputs = context.problem._origin.inputs()
    if form in (".lp", ".mps"):
        import pyomo.environ  # noqa: F401 (it registers the writers)

        with writing(path, inputs) as draft:
            program = dual_lp(mdp, context.rows(mdp)).model
            program.write(str(draft), format=guess_format(f"file{form}"), io_options={"labeler": _Names()})
        return [path]

    context.rows(mdp)  # refuses a limit on an unknown measure
    single = _one_period(context, mdp)
    if form and single.kernel.nonzeros > SHEET_ROWS and (rows := _transition_count(single)) > SHEET_ROWS:
        raise InputError(
            f"{path}: it has {rows:,} transitions, and a sheet's limit is {SHEET_ROWS:,} rows. Export it to a folder."
        )
    tables = _tables(single)
    if form:
        text = _model_file(context, mdp, {table.title: f"{path.name}#{table.title}" for table in tables})
        with writing(path, inputs) as draft:
            write_workbook([*tables, Table("model", {"a model file for these sheets": text.splitlines()})], draft)
        return [path]
    files = [path / "model.toml", *(path / f"{table.title}.csv" for table in tables)]
    with writing_new(files) as (model_file, *sheets):
        model_file.write_text(_model_file(context, mdp, {file.stem: file.name for file in files[1:]}), encoding="utf-8")
        for table, sheet in zip(tables, sheets, strict=True):
            write_csv(table, sheet)
    return files


def _storm(context: Context) -> Iterator[str]:
    check_suits_storm(context)
    return drn_lines(context.mdp(proposed(context)))


def _cassandra(context: Context) -> Iterator[str]:
    if not context.problem.is_hidden:
        raise InputError("a .pomdp file is for hidden wear, and this model's state is seen. Export .drn, .lp or .mps.")
    if context.limits:
        raise InputError("a .pomdp file has no place for limits. Leave them out.")
    return pomdp_lines(pomdp_of(context))


class _Names:
    """Names such as `x(2,minimal_0.75)`, in the letters that every solver reads, and no two alike."""

    def __init__(self) -> None:
        self._given: dict[int, str] = {}
        self._taken: set[str] = set()

    def __call__(self, part: ComponentData) -> str:
        if id(part) not in self._given:
            name, index = part.parent_component().local_name, part.index()
            if index is not None:
                name += f"({','.join(map(_plain, index if isinstance(index, tuple) else [index]))})"
            name = name[:_LONGEST_NAME]
            self._given[id(part)] = f"{name}_{len(self._taken)}" if name in self._taken else name
            self._taken.add(self._given[id(part)])
        return self._given[id(part)]


def _plain(label: object) -> str:
    spelt = re.sub(r"[^\x00-\x7f]", lambda letter: f"u{ord(letter[0]):04x}", str(label))
    return re.sub(r"[^A-Za-z0-9.]+", "_", spelt)


def _one_period(context: Context, mdp: MDP) -> MDP:
    if mdp.stages is None:
        return mdp
    if not mdp.objective.horizon:
        raise InputError("a table model has no limits by period. Export a fleet as .lp or .mps, or export one class.")
    if isinstance(context.problem, Given):
        raise InputError(
            "an MDP object with a horizon has no single period left to write. Build it without the horizon."
        )
    return replace(context, problem=context.problem.changed({"objective": {"criterion": "average"}})).mdp()


def _transition_count(mdp: MDP) -> int:
    """A structured kernel knows only a bound, and may be too large to write out to count."""
    return mdp.kernel.matrix().nnz if mdp.kernel.nonzeros <= 20 * SHEET_ROWS else mdp.kernel.nonzeros


def _tables(mdp: MDP) -> list[Table]:
    check_size(3 * mdp.kernel.nonzeros)
    every, matrix = np.arange(mdp.pair_count), mdp.kernel.matrix().tocoo()
    states = np.array(mdp.states.texts, dtype=object)
    state, action = states[mdp.state_of(every)], np.array(mdp.actions.texts, dtype=object)[mdp.action_of(every)]
    costs = {"state": state, "action": action, "cost" if mdp.sign > 0 else "reward": mdp.sign * mdp.cost + 0.0}
    if mdp.continuous and mdp.average:
        costs["duration"] = mdp.duration
    elif mdp.continuous:
        costs["duration"] = -np.log1p(-np.minimum(mdp.stop_probability, 1 - 1e-16)) / mdp.objective.rate
    if taken := sorted(mdp.measures.keys() & {"state", "action", "cost", "reward", "duration"}):
        raise InputError(f"the measure {quoted(taken[0])} has the name of one of the table's own columns. Rename it.")
    moves = {"state": state[matrix.row], "action": action[matrix.row], "next_state": states[matrix.col]}
    tables = {"transitions": {**moves, "probability": matrix.data}, "costs": {**costs, **mdp.measures}}
    return [Table(name, {key: column.tolist() for key, column in columns.items()}) for name, columns in tables.items()]


def _model_file(context: Context, mdp: MDP, tables: dict[str, str]) -> str:
    problem = context.problem
    keys = {"kind": "table", "name": problem.title, "time_unit": problem.time_unit, "currency": problem.currency}
    whole = {
        **keys,
        **tables,
        "objective": mdp.objective.model_dump(exclude_none=True),
        "constraints": [limit.to_keys() for limit in context.limits],
    }
    note = _ONE_DISCOUNT if mdp.continuous and not mdp.average and problem.kind != "table" else ""
    return note + tomli_w.dumps({key: value for key, value in whole.items() if value})
