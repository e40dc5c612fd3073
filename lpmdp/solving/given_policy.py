"""A policy that the user brings, evaluated on the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.mdp.answer import Plan
from lpmdp.mdp.pace import pace_of
from lpmdp.mdp.policy_table import POLICY_COLUMNS
from lpmdp.problems.problem import Problem
from lpmdp.solving.solution import Solution
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import column_name


@dataclass(frozen=True)
class GivenPolicy:
    choice: Any
    plan: Plan
    notes: Sequence[str] = ()
    inputs: Sequence[Path] = ()


def given_policy(problem: Problem, source: Any) -> GivenPolicy:
    """From a file, a data frame, or the solution of this or another model."""
    sheet = read_table(source.policy if isinstance(source, Solution) else source, POLICY_COLUMNS, name="the policy")
    with_unit = column_name(f"interval ({problem.units.times})")  # as a saved workbook heads it
    sheet = replace(
        sheet, columns={"interval" if name == with_unit else name: own for name, own in sheet.columns.items()}
    )
    choice, mdp, policy = problem.read_policy(sheet)
    pace_of(mdp)  # refuses a loop that takes no time
    return GivenPolicy(choice, evaluate_policy(mdp, policy), sheet.notes, [sheet.path] if sheet.path else [])
