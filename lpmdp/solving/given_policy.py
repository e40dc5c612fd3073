"""A policy that the user brings, evaluated on the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.mdp.answer import Plan
from lpmdp.mdp.pace import pace_of
from lpmdp.mdp.policy_table import POLICY_ROLES
from lpmdp.problems.problem import Problem
from lpmdp.solving.solution import Solution
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import Sheet


@dataclass(frozen=True)
class GivenPolicy:
    choice: Any
    plan: Plan
    sheet: Sheet | None = None

    @property
    def notes(self) -> Sequence[str]:
        return self.sheet.notes if self.sheet else ()

    @property
    def inputs(self) -> Sequence[Path]:
        return self.sheet.paths if self.sheet else ()


def given_policy(problem: Problem, source: Any) -> GivenPolicy:
    """From a file, a data frame, or the solution of this or another model."""
    sheet = read_table(source.policy if isinstance(source, Solution) else source, POLICY_ROLES, name="the policy")
    wanted = problem.wanted
    # A saved workbook names the unit even of a model that has none.
    if "interval" in sheet and sheet.column("interval").header.unit == problem.units.times:
        wanted = replace(wanted, time=problem.units.time)
    choice, mdp, policy = problem.read_policy(sheet := sheet.in_units(wanted))
    pace_of(mdp)  # refuses a loop that takes no time
    idle = [name for name in sheet.cast if name not in (*mdp.states.columns, *mdp.actions.columns, "probability")]
    notes = [f"{sheet.name}: this model has no use for the column {sheet.column(name)}." for name in idle]
    return GivenPolicy(choice, evaluate_policy(mdp, policy), sheet.not_using(*idle).noting(*notes))
