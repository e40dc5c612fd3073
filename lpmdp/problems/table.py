"""Any MDP: from a table of transitions and a table of costs, or as the user has built it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, Self

from lpmdp.base.errors import InputError
from lpmdp.mdp.building import build_mdp
from lpmdp.mdp.from_tables import Tables
from lpmdp.mdp.model import MDP
from lpmdp.mdp.table_columns import read_tables
from lpmdp.mdp.typed import TypedPairs
from lpmdp.problems.problem import Problem


class Table(Problem):
    """`transitions` and `costs` are each a path, `"book.xlsx#sheet"` or a data frame."""

    kind: Literal["table"] = "table"
    transitions: Any
    costs: Any = None

    @cached_property
    def _tables(self) -> Tables:
        transitions, costs = read_tables(self.transitions, self.costs, self._origin.folder, self.wanted)
        self._origin.sheets["transitions"] = transitions
        if self.costs is not None:
            self._origin.sheets["costs"] = transitions if costs is None else costs
        return Tables(transitions, costs)

    def doubts(self) -> list[str]:
        own = self._tables.doubts()
        return super().doubts() + own

    def build(self, choice: Any = None) -> MDP:
        return build_mdp(self._tables.pairs(), self.objective)

    def typed_pairs(self) -> TypedPairs:
        return self._tables.typed()


class Given(Problem):
    """An MDP object, in the place of a problem."""

    kind: Literal["table"] = "table"
    mdp: Any

    @classmethod
    def of(cls, mdp: MDP) -> Self:
        return cls.model_construct(objective=mdp.objective, mdp=mdp, name="MDP")

    def build(self, choice: Any = None) -> MDP:
        return self.mdp

    def changed(self, settings: Mapping[str, Any]) -> Self:
        raise InputError("An MDP object has no keys to change. Use a model file, or a problem such as lpmdp.Table.")
