"""A policy that the user brings, evaluated on the model."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.outline import Json
from lpmdp.checks.certificate import certify_cost
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.dp.policy_iteration import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.check import Check, as_dicts
from lpmdp.mdp.equations import norm_weights
from lpmdp.mdp.own_policy import OwnPolicy, policy_from_objects
from lpmdp.mdp.policy_table import POLICY_ROLES, policy_from_table
from lpmdp.problems.common.capabilities import ChoiceValues, PolicyReader
from lpmdp.solving.context import Context, Use
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.results.findings import LIMIT_TOLERANCE, Rival
from lpmdp.solving.results.solution import Solution
from lpmdp.tables.conversion import Wanted
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source

if TYPE_CHECKING:
    import pandas as pd


class ChosenPolicy(ModelResult):
    """The result of a command other than `solve` that chooses a policy. It can be given wherever a solution can."""

    @abstractmethod
    def _as_policy(self) -> "pd.DataFrame":
        """Return the policy, with the columns of a solution's. Raise InputError if what was chosen is no policy."""


PolicySource = Source | Solution | ChosenPolicy | OwnPolicy
"""Every form in which a user may give a policy."""


@dataclass(frozen=True)
class GivenPolicy:
    """An evaluated policy, with its continuous values and the table that it was read from, if any."""

    choice: ChoiceValues
    plan: EvaluatedPolicy
    sheet: Sheet | None = None


def table_of(source: Source | Solution | ChosenPolicy) -> Source:
    """Return the table of a result's policy, or the source itself if it is already a table."""
    if isinstance(source, ChosenPolicy):
        return source._as_policy()
    return source.policy if isinstance(source, Solution) else source


def given_policy(context: Context, source: PolicySource) -> GivenPolicy:
    """Read and evaluate a policy from a file, a data frame, a mapping, a function, or any model's solution."""
    problem = context.problem
    context.require(Use.POLICY_TABLE)
    if isinstance(source, Mapping) or callable(source):
        return _own_policy(context, source)
    table = table_of(source)
    sheet = read_table(table, problem.policy_roles, name="the policy")
    wanted = Wanted(problem.time_unit, problem.currency)
    # A saved workbook names the unit even of a model that has none.
    if "interval" in sheet and sheet.column("interval").header.unit == problem.units.times:
        wanted = replace(wanted, time=problem.units.time)
    sheet = sheet.in_units(wanted)
    if isinstance(problem, PolicyReader):
        choice, mdp, policy = problem.read_policy(sheet)
    else:
        choice = None
        mdp = context.built()
        policy = policy_from_table(mdp, sheet, sheet.labels("action", mdp.actions.texts))
    norm_weights(mdp)  # This raises InputError if a loop of actions takes no time.
    own_columns = [role.name for role in problem.policy_roles if role not in POLICY_ROLES]
    used = (*mdp.states.columns, *mdp.actions.columns, "probability", *own_columns)
    unused = [name for name in sheet.cast if name not in used]
    notes = [f"{sheet.name}: this model has no use for the column {sheet.column(name)}." for name in unused]
    return GivenPolicy(choice, evaluate_policy(mdp, policy), sheet.not_using(*unused).noting(*notes))


def _own_policy(context: Context, source: OwnPolicy) -> GivenPolicy:
    if isinstance(context.problem, PolicyReader):
        raise InputError(
            "this kind's policy may hold continuous values, such as intervals, so it cannot be a mapping or a "
            "function. Give it as a table, with the columns of a solution's policy."
        )
    mdp = context.built()
    policy = policy_from_objects(mdp, source)
    norm_weights(mdp)  # This raises InputError if a loop of actions takes no time.
    return GivenPolicy(None, evaluate_policy(mdp, policy))


def broken_by(context: Context, plan: EvaluatedPolicy) -> list[str]:
    """Return the names of the limits, and descriptions of the rules, that a policy breaks."""
    limits = [row.name for row in context.rows(plan.mdp) if plan.excess(row) > LIMIT_TOLERANCE]
    return limits + [f"the rule to {rule}" for rule in context.rules if rule.bars(plan.mdp)[plan.policy.pairs].any()]


def as_rival(context: Context, source: PolicySource) -> Rival:
    """Evaluate and certify the user's own policy, which a solution's saving is then measured against."""
    given = given_policy(context, source)
    if not (check := certify_cost(given.plan, Oracle())).passed:
        name = given.sheet.name if given.sheet else "the policy"
        raise SolverError(f"The cost of {name} could not be certified: {check.says}.")
    return Rival(given.plan.cost_rate, broken_by(context, given.plan), given.sheet)


@dataclass(frozen=True, eq=False, repr=False)
class PolicyResult(ModelResult):
    """A result about one policy, which need not be the best."""

    _given: GivenPolicy

    @property
    @abstractmethod
    def _checks(self) -> Mapping[str, Check]: ...

    @property
    def checks(self) -> dict[str, Json]:
        return as_dicts(self._checks)

    @property
    def cost_rate(self) -> float:
        return self._given.plan.cost_rate

    @property
    def warnings(self) -> list[str]:
        return [*self._context.problem.doubts(), *(self._given.sheet.notes if self._given.sheet else ())]

    def _inputs(self) -> list[Path]:
        return [*super()._inputs(), *(self._given.sheet.paths if self._given.sheet else ())]

    def _succeeded(self) -> bool:
        return all(check.passed for check in self._checks.values())
