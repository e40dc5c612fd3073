"""A scenario: one possible world, as the values that describe it and the recipe for its model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.rules import Rule
from lpmdp.problems.problem import Problem
from lpmdp.problems.table import Given
from lpmdp.solving.context import Context


class Models(Protocol):
    """A family of models, which differ in the values of some keys."""

    def at(self, settings: Json) -> Problem:
        """Return the model with these values, by dotted key."""

    def portable(self) -> "Models":
        """Return the same family without its cache of tables and fits."""


@dataclass(frozen=True, eq=False)
class Basis:
    """What all the scenarios of a hedge share. Its cache is left behind when it is sent to another process."""

    models: Models
    added: Sequence[Limit | Rule]
    """The caller's limits and rules, beside those of the model's own keys."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Basis, (self.models.portable(), self.added)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One possible world. It is small, can be pickled, and builds its model only when asked."""

    values: Json
    """The value of each uncertain quantity, by name, as plain data. They are enough to make the scenario again."""
    basis: Basis
    settings: Mapping[str, object] = field(default_factory=dict)
    """The model's keys that differ from the nominal ones, by dotted name."""
    probabilities: Floats | None = None
    """The probabilities that replace the shares of the model's counted transitions."""
    fault: str | None = None
    """The reason why the values give no model, if that is already known."""

    def problem(self) -> Problem:
        """Return the scenario's model. Raise InputError if the kind does not accept the scenario's values."""
        if self.fault:
            raise InputError(self.fault)
        problem = self.basis.models.at(dict(self.settings))
        return problem if self.probabilities is None else at_probabilities(problem, self.probabilities)

    def context(self) -> Context:
        """Return the scenario's model with the caller's limits and rules."""
        return Context(self.problem(), self.basis.added)


def at_probabilities(problem: Problem, probabilities: Floats) -> Problem:
    """Return a copy of a model in which `probabilities` replace the shares of its counted transitions."""
    origin = problem._origin.with_probabilities(probabilities)
    if problem.is_built_from_keys:
        return problem._from(origin)
    return Given.of(origin.at_probabilities(problem.build()))
