"""A policy that the user brings, evaluated on the model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lpmdp.base.errors import InputError
from lpmdp.base.units import read_duration
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.mdp.answer import Plan
from lpmdp.mdp.pace import pace_of
from lpmdp.mdp.policy_table import POLICY_COLUMNS
from lpmdp.problems.problem import Problem
from lpmdp.solving.solution import Solution
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import Sheet, Stored, column_name


@dataclass(frozen=True)
class GivenPolicy:
    choice: Any
    plan: Plan
    notes: Sequence[str] = ()
    inputs: Sequence[Path] = ()


def given_policy(problem: Problem, source: Any) -> GivenPolicy:
    """From a file, a data frame, or the solution of this or another model."""
    sheet = read_table(source.policy if isinstance(source, Solution) else source, POLICY_COLUMNS, name="the policy")
    choice, mdp, policy = problem.read_policy(_in_time_unit(sheet, problem))
    pace_of(mdp)  # refuses a loop that takes no time
    return GivenPolicy(choice, evaluate_policy(mdp, policy), sheet.notes, [sheet.path] if sheet.path else [])


def _in_time_unit(sheet: Sheet, problem: Problem) -> Sheet:
    """An interval's unit may be in its cell, as in a model file, or in the header, as in a saved workbook."""
    with_unit = column_name(f"interval ({problem.units.times})")
    columns = {"interval" if name == with_unit else name: list(cells) for name, cells in sheet.columns.items()}
    for row, cell in enumerate(columns.get("interval", ())):
        if re.fullmatch(r"[\d./ ]+[^\W\d]+", cell):
            try:
                columns["interval"][row] = Stored(read_duration(cell, problem.time_unit))
            except InputError as error:
                raise sheet.fault(row, str(error)) from None
    return replace(sheet, columns=columns)
