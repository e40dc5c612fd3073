"""What is uncertain in a model, and random draws of it.

The parameters of a fit are drawn from the normal approximation to their sampling distribution, on the log scale for
those that are positive. Counted transitions are drawn from their Dirichlet posterior, under Perks's prior. Different
fits are drawn independently. Keys or classes that rest on the same data take the same draw.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import listed, quoted
from lpmdp.hedging.advice import how_to_state_uncertainty
from lpmdp.hedging.scenarios import Basis, Scenario, at_probabilities
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.problems.inputs.settings import value_at
from lpmdp.problems.problem import Problem

if TYPE_CHECKING:
    from lpmdp.problems.inputs.records import Fitted

# Saved probabilities of a row may miss a sum of 1 by this much, which is far more than rounding.
_SUM_TOLERANCE = 1e-9


@dataclass
class _Recipe:
    """The changes that turn the nominal model into a scenario's."""

    settings: Json = field(default_factory=dict)
    probabilities: Floats | None = None


@dataclass
class _UncertainFit:
    """The parameters of one fit. Each use is a fitted key, with the dotted key of the model that holds it."""

    label: str
    uses: list[tuple[str, "Fitted"]]

    def __post_init__(self) -> None:
        # The fitting package is slow to import, and only a model that names records needs it.
        from lpmdp.fitting.sampling import Sampler

        self._fitted = self.uses[0][1]
        estimates = self._fitted.fit._ranked[0]
        self._sampler = Sampler(estimates)
        self._is_free = self._sampler.is_drawn
        names = [name for name, is_free in zip(estimates.names, self._is_free, strict=True) if is_free]
        self.names = [f"{self.label}.{name}" for name in names]
        self.nominal = self._fitted.vector[self._is_free]

    def notes(self) -> list[str]:
        return [f"{self.label}: {note}" for note in self._sampler.warnings()]

    def draw(self, random: np.random.Generator) -> Floats:
        return self._sampler.draw(random)[self._is_free]

    def apply(self, values: Floats, recipe: _Recipe) -> None:
        vector = self._fitted.vector.copy()
        vector[self._is_free] = values
        if not np.isfinite(vector).all():
            raise InputError(f"{self.label}: a drawn parameter is too large to be a number.")
        for place, fitted in self.uses:
            prefix = f"{place}." if place else ""
            recipe.settings |= {prefix + key: value for key, value in fitted.settings_at(vector).items()}


@dataclass
class _UncertainCounts:
    """The probabilities of one model's counted transitions. Each use is a model, with its dotted key."""

    label: str
    rows: UncertainRows
    uses: list[tuple[str, Problem]]

    def __post_init__(self) -> None:
        stated = self.rows.stated
        # A row with one listed transition is certain.
        self._is_free = np.repeat(stated.sizes > 1, stated.sizes)
        names = [name for name, is_free in zip(stated.names(), self._is_free, strict=True) if is_free]
        self.names = [self.label + name for name in names]
        self.nominal = stated.probability[self._is_free]

    def notes(self) -> list[str]:
        return []

    def draw(self, random: np.random.Generator) -> Floats:
        return self.rows.draw(random)[self._is_free]

    def apply(self, values: Floats, recipe: _Recipe) -> None:
        probabilities = np.ones(len(self._is_free))
        probabilities[self._is_free] = values
        sums = np.add.reduceat(probabilities, self.rows.stated.first[:-1])
        if not (probabilities.min() >= 0 and np.abs(sums - 1).max() <= _SUM_TOLERANCE):
            raise InputError("its probabilities are negative, or do not add up to 1.")
        for place, problem in self.uses:
            if place:
                recipe.settings[place] = at_probabilities(problem, probabilities)
            else:
                recipe.probabilities = probabilities


class Unknowns:
    """Every quantity of a model, and of its parts, that was estimated from data."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._has_intervals = False
        self._faults: list[str] = []
        models = [("", "", problem), *((place, f"{name}.", part) for place, name, part in problem._parts())]
        for place, label, model in models[1:]:
            _refuse_refits(problem, place, label, model)
        groups: list[_UncertainFit | _UncertainCounts] = [*_find_fits(models), *self._find_counts(models)]
        self._notes = [note for group in groups for note in group.notes()]
        self._groups = [group for group in groups if group.names]
        self.names = _numbered_if_repeated([name for group in self._groups for name in group.names])

    @property
    def nominal(self) -> Json:
        """The estimates themselves, by name."""
        return self._named([group.nominal for group in self._groups])

    @property
    def sources(self) -> list[str]:
        """The sorts of distribution that the draws come from, in words."""
        words = {
            _UncertainFit: "the sampling distribution of each fit",
            _UncertainCounts: "the Dirichlet posterior of the counted transitions, with one prior observation a row",
        }
        return list(dict.fromkeys(words[type(group)] for group in self._groups))

    def notes(self) -> list[str]:
        """Return warnings about any uncertainty that the draws leave out or cut short."""
        notes = self._notes + [f"Some transitions are not drawn: {fault}" for fault in dict.fromkeys(self._faults)]
        if self._has_intervals:
            notes.append(
                "Intervals give no distribution to draw from, so every scenario has their plain probabilities."
            )
        return notes

    def require_some(self) -> None:
        """Refuse a model with nothing to draw, and say how a model of its kind states uncertainty."""
        if self.names:
            return
        if self._faults:
            raise InputError(self._faults[0])
        if self._has_intervals:
            raise InputError(
                "the model's probabilities have intervals, which give no distribution to draw scenarios from. Use "
                "solve --robust for their worst case, or give the counts of the transitions in their place."
            )
        if self._problem._origin.all_fitted():
            raise InputError(
                "every fitted parameter is held fixed, or is not determined by the records, so there is nothing to "
                "draw. Give the values that you think possible with --vary."
            )
        fault = "nothing in the model is uncertain"
        raise InputError(f"{fault}, so there are no scenarios to hedge over. {how_to_state_uncertainty(self._problem)}")

    def draw(self, random: np.random.Generator) -> Json:
        """Return one draw of every quantity, by name."""
        return self._named([group.draw(random) for group in self._groups])

    def scenario(self, values: Mapping[str, float | None], basis: Basis) -> Scenario:
        """Return the scenario with these values. Raise ValueError if they are not the model's own quantities."""
        if differing := sorted(values.keys() ^ set(self.names)):
            raise ValueError(f"its scenarios and the model disagree about {listed(map(quoted, differing), most=3)}")
        vector = np.array([values[name] for name in self.names], dtype=float)
        ends = np.cumsum([len(group.names) for group in self._groups])
        recipe = _Recipe()
        try:
            for group, part in zip(self._groups, np.split(vector, ends[:-1]), strict=True):
                group.apply(part, recipe)
        except (InputError, ArithmeticError) as error:
            return Scenario(dict(values), basis, fault=str(error))
        return Scenario(dict(values), basis, recipe.settings, recipe.probabilities)

    def _named(self, parts: list[Floats]) -> Json:
        """Name the values. One that overflowed becomes None, as JSON would hold it."""
        values = [float(value) if np.isfinite(value) else None for part in parts for value in part]
        return dict(zip(self.names, values, strict=True))

    def _find_counts(self, models: list[tuple[str, str, Problem]]) -> Iterator[_UncertainCounts]:
        found: dict[Hashable, _UncertainCounts] = {}
        # A model that is made of others has no transitions of its own.
        for place, label, model in models[1:] or models:
            rows = _uncertain_rows(model, is_part=bool(place))
            if rows is None:
                continue
            if rows.stated.fault is not None:
                self._faults.append(rows.stated.fault)
                continue
            if rows.stated.counts is None:
                self._has_intervals = True
                continue
            data = (tuple(rows.stated.names()), rows.stated.counts.tobytes())
            found.setdefault(data, _UncertainCounts(label, rows, [])).uses.append((place, model))
        yield from found.values()


def _refuse_refits(whole: Problem, place: str, label: str, part: Problem) -> None:
    """Refuse a part that is fitted again for each asset, since the draws are of its one common fit."""
    per_asset = value_at(whole, f"{place.rpartition('.')[0]}.per_asset")
    for key in per_asset if isinstance(per_asset, Mapping) else ():
        if key.rpartition(".")[0] in part._origin.fitted:
            raise InputError(
                f"{label}{key} is given for each asset, so each asset has a fit of its own, and there is no one fit "
                "to draw from. Delete it from per_asset, or give the values that you think possible with --vary."
            )


def _find_fits(models: list[tuple[str, str, Problem]]) -> Iterator[_UncertainFit]:
    found: dict[Hashable, _UncertainFit] = {}
    for place, label, model in models:
        # The keys are sorted, so that their order in the model file does not change the draws.
        for key, fitted in sorted(model._origin.fitted.items()):
            estimates = fitted.fit._ranked[0]
            data = (estimates.form, tuple(estimates.names), estimates.point.tobytes(), estimates.covariance.tobytes())
            if data in found:
                found[data].uses.append((place, fitted))
            else:
                found[data] = _UncertainFit(label + key, [(place, fitted)])
    yield from found.values()


def _uncertain_rows(model: Problem, is_part: bool) -> UncertainRows | None:
    if model.searches or model.is_hidden:
        return None
    try:
        return model.build().uncertain
    except InputError:
        # A fleet's class may be complete only with the values of its assets, and the fleet has built it with those.
        if is_part:
            return None
        raise


def _numbered_if_repeated(names: list[str]) -> list[str]:
    seen: dict[str, int] = {}
    distinct = []
    for name in names:
        seen[name] = seen.get(name, 0) + 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct
