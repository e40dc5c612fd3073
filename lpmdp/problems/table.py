"""Any MDP: from a table of transitions and a table of costs, or as the user has built it."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Self

from pydantic import InstanceOf

from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.keys import NonNegative, validate_keys
from lpmdp.base.words import figure, quoted
from lpmdp.mdp.builders.from_tables import Tables
from lpmdp.mdp.builders.table_columns import read_tables
from lpmdp.mdp.exact_pairs import ExactPairs
from lpmdp.mdp.model import MDP, About, build_mdp
from lpmdp.mdp.other_objective import under_objective
from lpmdp.problems.common.capabilities import ChoiceValues, Rational
from lpmdp.problems.inputs.origin import Origin
from lpmdp.problems.inputs.settings import with_settings
from lpmdp.problems.problem import Problem
from lpmdp.tables.conversion import Wanted


class Table(Problem, Rational):
    """Any MDP, from tables. Each is a path, `"book.xlsx#sheet"` or a data frame.

    Examples
    --------
    >>> import pandas as pd
    >>> costs = pd.DataFrame({"state": ["up", "down"], "action": "run", "cost": [1, 3]})
    >>> problem = lpmdp.Table(transitions={"run": [[0, 1], [1, 0]]}, costs=costs, objective={"criterion": "average"})
    >>> lpmdp.solve(problem).cost_rate
    2.0
    """

    kind: Literal["table"] = "table"
    """The kind of model, whose page has its own keys."""
    transitions: object
    """A table with `state`, `action`, `next_state`, and `probability` or `count`; or a matrix for each action."""
    costs: Any = None
    """A table with `state`, `action` and `cost`. It may be left out if the transitions have the costs."""
    averaged_at_rate: NonNegative | None = None
    """`export` sets it to the discount rate at which it averaged each step of a continuous-time model, or to 0."""

    @cached_property
    def _tables(self) -> Tables:
        given = self.transitions, self.costs, self._origin.folder, Wanted(self.time_unit, self.currency)
        transitions, costs = self._origin.once("tables", given, partial(read_tables, *given))
        self._origin.sheets["transitions"] = transitions
        if self.costs is not None:
            self._origin.sheets["costs"] = transitions if costs is None else costs
        return Tables(transitions, costs)

    def doubts(self) -> list[str]:
        table_warnings = self._tables.doubts()
        return super().doubts() + table_warnings + self._averaging_warnings()

    def stated_averaging_rate(self) -> float | None:
        return self.averaged_at_rate

    def _averaging_warnings(self) -> list[str]:
        """Say what was lost if the tables were exported from a continuous-time model."""
        rate = self.averaged_at_rate
        if rate is None:
            return []
        basis = f"discounted at a rate of {figure(rate)}" if rate else "with no discount"
        fact = f"These tables were exported with the events of each step averaged, {basis}."
        if not math.isclose(self.objective.rate, rate):
            return [f"{fact} They do not hold for this objective: export the original model again with it."]
        lost = "the long-run figures and a simulation's spread are" if rate else "a simulation's spread is"
        return [f"{fact} The policy and its cost are the original model's, but {lost} not."]

    def build(self, choice: ChoiceValues = None) -> MDP:
        return build_mdp(self._tables.pairs(), self.objective)

    def exact_pairs(self) -> ExactPairs | None:
        if self._origin.probabilities is not None:
            return None  # The probabilities were drawn, and are not those in the tables.
        if self._tables.has_random_durations and not self.objective.average:
            return None  # each probability is then weighted by an exponential
        return self._tables.typed()


class Given(Problem):
    """An adapter that lets an MDP object be used wherever a problem is expected."""

    kind: Literal["table"] = "table"
    mdp: InstanceOf[MDP]

    is_built_from_keys: ClassVar[bool] = False

    @classmethod
    def of(cls, mdp: MDP) -> Self:
        return cls.model_construct(objective=mdp.objective, mdp=mdp, **dict(mdp.about or About()))

    def build(self, choice: ChoiceValues = None) -> MDP:
        return self.mdp

    def doubts(self) -> list[str]:
        return [*super().doubts(), *self.mdp.doubts]

    def changed(self, settings: Mapping[str, object]) -> Self:
        """Return the MDP under a changed objective, whose keys are the only ones that it has."""
        for key in settings:
            if key.partition(".")[0] != "objective":
                raise InputError(
                    f"An MDP object has no keys to change but its objective's, such as objective.interest, and "
                    f"{quoted(key)} is not one. Build it again, or sweep the function that builds it."
                )
        keys = with_settings({"objective": self.objective.model_dump(exclude_none=True)}, settings)
        objective = validate_keys(Problem, {"kind": self.kind, "time_unit": self.time_unit, **keys}, "MDP").objective
        problem = self.of(under_objective(self.mdp, objective))
        problem._origin = Origin(settings={**self._origin.settings, **settings})
        return problem
