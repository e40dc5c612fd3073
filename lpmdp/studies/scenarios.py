"""The scenarios of a hedge: random draws of what the model estimated from data, or a grid of the user's values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json, to_json_data
from lpmdp.base.words import listed
from lpmdp.hedging.draws import Unknowns
from lpmdp.hedging.scenarios import Basis, Scenario
from lpmdp.problems.inputs.settings import as_data
from lpmdp.problems.kinds import Model, as_problem
from lpmdp.solving.context import Constraints, Context
from lpmdp.studies.sweep.values import Vary, list_points, values_by_key
from lpmdp.studies.sweep.variants import FunctionVariants, refuse_unfit_keys, variants_of

# Every scenario's model is held in memory while one policy is chosen for all of them.
MAX_SCENARIOS = 100_000

# The draws that choose a policy and those that judge it come from separate streams of one seed.
_CHOOSING_STREAM = 0
_JUDGING_STREAM = 1


@dataclass(frozen=True)
class DrawnScenarios:
    """Scenarios that are drawn from the fits and the counts of a model."""

    context: Context
    """The nominal model, with the caller's limits and rules."""
    _basis: Basis
    _unknowns: Unknowns

    is_drawn = True

    @property
    def nominal_values(self) -> Json:
        """The value of each uncertain quantity in the nominal model."""
        return self._unknowns.nominal

    @property
    def description(self) -> str:
        """Where the scenarios come from, as words that can follow "200 scenarios"."""
        return f"drawn from {listed(self._unknowns.sources)}"

    def warnings(self) -> list[str]:
        return self._unknowns.notes()

    def scenarios(self, draws: int, seed: int) -> list[Scenario]:
        """Draw scenarios. With one seed, a greater number of draws begins with those of a smaller number."""
        return self._draw(draws, seed, _CHOOSING_STREAM)

    def fresh(self, draws: int, seed: int) -> list[Scenario]:
        """Draw scenarios that are independent of those which `scenarios` gives for the same seed."""
        return self._draw(draws, seed, _JUDGING_STREAM)

    def restore(self, saved: Sequence[Mapping[str, Any]]) -> list[Scenario]:
        """Make scenarios from their saved `values`. Raise ValueError if those are not this model's quantities."""
        return [self._unknowns.scenario(values, self._basis) for values in saved]

    def _draw(self, draws: int, seed: int, stream: int) -> list[Scenario]:
        if not _is_whole(draws) or not 1 <= draws <= MAX_SCENARIOS:
            raise InputError(f"draws is {draws}. Give a whole number from 1 to {MAX_SCENARIOS:,}.")
        if not _is_whole(seed) or seed < 0:
            raise InputError(f"the seed is {seed}. Give a whole number, 0 or more.")
        random = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=(stream,)))
        scenarios = []
        with clock.with_grace():
            for _ in range(draws):
                clock.stop_if_out_of_time("drawing the scenarios")
                scenarios.append(self._unknowns.scenario(self._unknowns.draw(random), self._basis))
        return scenarios


@dataclass(frozen=True)
class GridScenarios:
    """A scenario for every combination of the values that the user gave. It has the members of `DrawnScenarios`."""

    context: Context
    _basis: Basis
    varied: dict[str, list[Any]]
    """The values of each key, as plain data."""
    nominal_values: Json

    is_drawn = False

    @property
    def description(self) -> str:
        return f"from the values given for {listed(self.varied)}"

    def warnings(self) -> list[str]:
        problem = self.context.problem
        fitted = list(problem._origin.fitted)
        fitted += [f"{name}.{key}" for _, name, part in problem._parts() for key in part._origin.fitted]
        if not fitted:
            return []
        return [
            f"The scenarios differ only in the values given, so they leave out the uncertainty of the fit of "
            f"{listed(fitted)}. To draw from it, leave out --vary."
        ]

    def scenarios(self, draws: int | None = None, seed: int | None = None) -> list[Scenario]:
        """List the combinations, in which the last key varies fastest. A grid has no use for the arguments."""
        points = list_points(self.varied, grid=True)
        if len(points) > MAX_SCENARIOS:
            raise InputError(
                f"there are {len(points):,} scenarios, and the limit is {MAX_SCENARIOS:,}. Give fewer values."
            )
        return self.restore(points)

    def fresh(self, draws: int | None = None, seed: int | None = None) -> list[Scenario]:
        """Return no scenarios, since the grid already holds every possible one."""
        return []

    def restore(self, saved: Sequence[Mapping[str, Any]]) -> list[Scenario]:
        return [Scenario(dict(values), self._basis, dict(values)) for values in saved]


ScenarioSource = DrawnScenarios | GridScenarios


def scenario_source(
    model: Model | Callable[..., Model], vary: Vary | None = None, constraints: Constraints = ()
) -> ScenarioSource:
    """Return the grid of `vary` if that is given, and otherwise the draws of the model's fits and counts."""
    if callable(model):
        function = FunctionVariants(model, values_by_key(vary) if vary else {})
        if function.required:
            raise InputError(
                f"the model's function has no default for {listed(function.required)}. Give each argument its most "
                "likely value as a default, since those values make the nominal model."
            )
        model = function.at({})
        if vary:
            context = Context.of(model, constraints)
            defaults = {key: function.default_of(key, context.problem) for key in function.labels}
            return GridScenarios(context, Basis(function, context.added), function.labels, defaults)
    problem = as_problem(model)
    context = Context.of(problem, constraints)
    basis = Basis(variants_of(problem), context.added)
    if vary:
        values = to_json_data(values_by_key(vary))
        refuse_unfit_keys(problem, values, grid=True)
        return GridScenarios(context, basis, values, {key: as_data(problem._value_of(key)) for key in values})
    unknowns = Unknowns(problem)
    unknowns.require_some()
    return DrawnScenarios(context, basis, unknowns)


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)
