"""Writing a model for other tools: its linear program, or its MDP as the tables of the `table` kind."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import tomli_w
from pyomo.core.base.component import ComponentData
from pyomo.opt import guess_format

from lpmdp.base import clock
from lpmdp.base.disk import writing, writing_new
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Table
from lpmdp.hidden.reduction import pomdp_of
from lpmdp.hidden.writer import pomdp_lines
from lpmdp.lp.formulation import dual_lp
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import ChoiceValues
from lpmdp.problems.kinds import Model
from lpmdp.report.workbook_file import write_workbook
from lpmdp.solving.context import Constraints, Context, Use
from lpmdp.studies.export.storm import check_suits_storm, drn_lines
from lpmdp.studies.export.tables import is_averaged, mdp_tables, uncertainty_note
from lpmdp.studies.exported import MODEL_FILE, MODEL_SHEET
from lpmdp.tables.headers import column_name
from lpmdp.tables.writing import SHEET_ROWS, write_csv

# Some solvers read names of at most 255 characters. This leaves room for a prefix and a suffix.
_MAX_NAME_LENGTH = 200
# Transitions are counted exactly only if their bound is at most this, because counting builds the whole matrix.
_MAX_COUNTED_TRANSITIONS = 20 * SHEET_ROWS
_WRITING = "writing the model"
_ONE_DISCOUNT = (
    "# Costs are discounted to the start of each step, and a duration is the one that gives the step's mean discount.\n"
    "# So these tables hold for this discount rate alone: export again for another, or for the long run.\n"
)


def export(
    model: Model, file: str | os.PathLike[str], constraints: Constraints = (), *, time_limit: float | None = None
) -> list[Path]:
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
    time_limit : float, optional
        Seconds after which the export is abandoned, and no file is left.

    Returns
    -------
    list of Path
        The files that were written.

    Examples
    --------
    >>> [path.name for path in lpmdp.export("machine", "machine.lp")]
    ['machine.lp']
    """
    with clock.limited_to(time_limit):
        return _write(Context.of(model, constraints), Path(file))


def _write(context: Context, path: Path) -> list[Path]:
    form = "" if path.is_dir() else path.suffix.lower()
    if form not in (".lp", ".mps", ".drn", ".pomdp", ".xlsx", ""):
        raise InputError(
            f"{path}: the ending does not name a form. End it in .lp, .mps, .drn, .pomdp or .xlsx, or name a folder."
        )
    if form == ".drn":
        return _write_lines(context, _storm_lines(context), path)
    if form == ".pomdp":
        return _write_lines(context, _pomdp_file_lines(context), path)
    if form in (".lp", ".mps"):
        context.require(Use.PROGRAM)
    choice = _propose(context)
    mdp = _build(context, choice)
    if form in (".lp", ".mps"):
        return _write_program(context, mdp, path, form)
    context.rows(mdp)  # This refuses a limit on an unknown measure.
    if form == ".xlsx":
        return _write_sheets(context, mdp, choice, path)
    return _write_folder(context, mdp, choice, path)


def _write_lines(context: Context, lines: Iterator[str], path: Path) -> list[Path]:
    inputs = context.problem._origin.inputs()
    with writing(path, inputs) as draft, draft.open("w", encoding="ascii", newline="\n") as target:
        for line in lines:
            clock.stop_if_out_of_time(_WRITING)
            target.write(f"{line}\n")
    return [path]


def _write_program(context: Context, mdp: MDP, path: Path, form: str) -> list[Path]:
    import pyomo.environ  # noqa: F401 (it registers the writers)

    with writing(path, context.problem._origin.inputs()) as draft:
        program = dual_lp(mdp, context.rows(mdp)).model
        program.write(str(draft), format=guess_format(f"file{form}"), io_options={"labeler": _Labeller()})
    return [path]


def _write_sheets(context: Context, mdp: MDP, choice: ChoiceValues, path: Path) -> list[Path]:
    """Write a workbook with the MDP's tables, and a sheet with the text of a model file that reads them."""
    single = _one_period(context, mdp)
    if single.kernel.nonzeros > SHEET_ROWS:
        _check_fits_sheet(path, _transition_count(single))
    tables = mdp_tables(single)
    clock.stop_if_out_of_time(_WRITING)
    _check_fits_sheet(path, len(tables[0]))
    text = _model_file(context, mdp, choice, {table.title: f"{path.name}#{table.title}" for table in tables})
    text = uncertainty_note(single) + text
    model_sheet = Table(MODEL_SHEET, {"a model file for these sheets": text.splitlines()})
    with writing(path, context.problem._origin.inputs()) as draft:
        write_workbook([*tables, model_sheet], draft, stoppable=True)
    return [path]


def _write_folder(context: Context, mdp: MDP, choice: ChoiceValues, path: Path) -> list[Path]:
    """Write the MDP's tables as CSV files, with a model file that reads them."""
    single = _one_period(context, mdp)
    tables = mdp_tables(single)
    clock.stop_if_out_of_time(_WRITING)
    file_names = {table.title: f"{table.title}.csv" for table in tables}
    files = [path / name for name in (MODEL_FILE, *file_names.values())]
    with writing_new(files) as (model_file, *sheets):
        text = uncertainty_note(single) + _model_file(context, mdp, choice, file_names)
        model_file.write_text(text, encoding="utf-8")
        for table, sheet in zip(tables, sheets, strict=True):
            write_csv(table, sheet, stoppable=True)
    return files


def _propose(context: Context) -> ChoiceValues:
    """Return the continuous values that a kind's search proposes under the limits, if it has any."""
    # The program of a total-cost model needs more than its MDP, but the tables and Storm's file hold the MDP alone.
    if not context.problem.objective.total or context.chances:
        context.require(Use.PROGRAM)
    return context.model.choose().values


def _build(context: Context, choice: ChoiceValues) -> MDP:
    """A search that the time limit stopped has not proposed its final values, so it is never written."""
    mdp = context.mdp(choice)
    clock.stop_if_out_of_time("building the model")
    return mdp


def _storm_lines(context: Context) -> Iterator[str]:
    check_suits_storm(context)
    return drn_lines(_build(context, _propose(context)))


def _pomdp_file_lines(context: Context) -> Iterator[str]:
    if not context.problem.is_hidden:
        raise InputError("a .pomdp file is for hidden wear, and this model's state is seen. Export .drn, .lp or .mps.")
    if context.limits:
        raise InputError("a .pomdp file has no place for limits. Leave them out.")
    return pomdp_lines(pomdp_of(context))


class _Labeller:
    """Names such as `x(2,minimal_0.75)`, in the letters that every solver reads, and no two alike."""

    def __init__(self) -> None:
        self._given: dict[int, str] = {}
        self._taken: set[str] = set()

    def __call__(self, part: ComponentData) -> str:
        if id(part) not in self._given:
            clock.stop_if_out_of_time(_WRITING)
            name = part.parent_component().local_name
            index = part.index()
            if index is not None:
                name += f"({','.join(map(_to_ascii_name, index if isinstance(index, tuple) else [index]))})"
            name = name[:_MAX_NAME_LENGTH]
            self._given[id(part)] = f"{name}_{len(self._taken)}" if name in self._taken else name
            self._taken.add(self._given[id(part)])
        return self._given[id(part)]


def _to_ascii_name(label: object) -> str:
    spelt = re.sub(r"[^\x00-\x7f]", lambda letter: f"u{ord(letter[0]):04x}", str(label))
    return re.sub(r"[^A-Za-z0-9.]+", "_", spelt)


def _one_period(context: Context, mdp: MDP) -> MDP:
    """Return the stationary MDP of one period, which is what a `table` model holds."""
    if mdp.stages is None:
        return mdp
    if not mdp.objective.horizon:
        raise InputError("a table model has no limits by period. Export a fleet as .lp or .mps, or export one class.")
    try:
        stationary = context.problem.changed({"objective": {"criterion": "average"}})
    except InputError:
        if context.problem.is_built_from_keys:
            raise
        raise InputError(
            "a table model has the same figures in every period, and this MDP's periods may differ. Export it as .lp "
            "or .mps, or put the period in the state."
        ) from None
    return replace(context, problem=stationary).mdp()


def _transition_count(mdp: MDP) -> int:
    """A structured kernel knows only a bound, and may be too large to write out to count."""
    return mdp.kernel.matrix().nnz if mdp.kernel.nonzeros <= _MAX_COUNTED_TRANSITIONS else mdp.kernel.nonzeros


def _check_fits_sheet(path: Path, rows: int) -> None:
    if rows > SHEET_ROWS:
        raise InputError(
            f"{path}: it has {rows:,} transitions, and a sheet's limit is {SHEET_ROWS:,} rows. Export it to a folder."
        )


def _model_file(context: Context, mdp: MDP, choice: ChoiceValues, tables: dict[str, str]) -> str:
    problem = context.problem
    keys = {"kind": "table", "name": problem.title, "time_unit": problem.time_unit, "currency": problem.currency}
    whole = {
        **keys,
        "purchase_cost": problem.purchase_cost,
        **tables,
        "objective": mdp.objective.model_dump(exclude_none=True),
        # A table reads the name of each measure in lower case, with underscores.
        "constraints": [limit.to_keys() | {"measure": column_name(limit.measure)} for limit in context.limits],
    }
    given = {key: value for key, value in whole.items() if value}
    note = ""
    stated_rate = problem.stated_averaging_rate()
    if stated_rate is not None:
        given["averaged_at_rate"] = stated_rate
    elif mdp.continuous and (problem.simulator(mdp, choice) is not None or is_averaged(mdp)):
        given["averaged_at_rate"] = mdp.objective.rate
        note = "" if mdp.objective.criterion else _ONE_DISCOUNT
    return note + tomli_w.dumps(given)
