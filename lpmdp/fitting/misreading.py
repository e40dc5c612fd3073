"""Wear rates and the chances of misreading together: a hidden Markov model, in which a unit's first level is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.fitting.chains import chances_over, generator_of
from lpmdp.fitting.inspection_pairs import InspectionPairs
from lpmdp.fitting.likelihood import FLAT, Estimates, maximum

_IMPOSSIBLE, _FIRST_GUESS = 1e-200, 0.05


@dataclass(frozen=True)
class Histories:
    """Each unit's readings in order. `place` counts from 0 at its first, and `gap` is the time since the one before."""

    unit: Ints
    place: Ints
    level: Ints
    gap: Floats


def reading_of(misreads: Bools, odds: Floats) -> Floats:
    """From each misreading's odds against the true one."""
    matrix = np.eye(len(misreads))
    matrix[misreads] = odds
    return matrix / matrix.sum(axis=1, keepdims=True)


class HiddenChain:
    def __init__(self, pairs: InspectionPairs, misreads: Bools, histories: Histories) -> None:
        self._moves, self._exact, self._misreads, self._histories = pairs.moves, pairs.exact_level, misreads, histories
        self._gaps, self._gap = np.unique(np.maximum(histories.gap, 1e-12 * histories.gap.max()), return_inverse=True)
        self._rows = [np.flatnonzero(histories.place == place) for place in range(histories.place.max() + 1)]

    def chances(self, point: Floats) -> Floats:
        """Of each reading, given the unit's earlier ones, by the forward algorithm. The point holds logarithms."""
        size, histories, (rates, odds) = len(self._moves), self._histories, np.split(np.exp(point), [self._moves.sum()])
        over = chances_over(generator_of(self._moves, rates), self._gaps, self._exact).reshape(-1, size, size)
        belief, chances, reading = (
            np.eye(size)[histories.level[self._rows[0]]],
            np.ones(len(histories.unit)),
            reading_of(self._misreads, odds),
        )
        for rows in self._rows[1:]:
            joint = (
                np.einsum("ui,uij->uj", belief[histories.unit[rows]], over[self._gap[rows]])
                * reading.T[histories.level[rows]]
            )
            chances[rows] = np.maximum(joint.sum(axis=1), 1e-300)
            belief[histories.unit[rows]] = joint / chances[rows, None]
        return chances

    def fitted(self, rates: Floats, names: Sequence[str]) -> tuple[Estimates, int]:
        """From a first guess at the rates.

        Also how many units were left out, as no moves and misreadings explain them.
        """
        start = np.log(np.append(rates, np.full(self._misreads.sum(), _FIRST_GUESS)))
        unit = self._histories.unit
        unexplained = np.unique(unit[self.chances(start) < _IMPOSSIBLE])
        used, free = ~np.isin(unit, unexplained), np.ones(len(start), dtype=bool)

        def log_likelihood(point: Floats) -> float:
            return float(np.log(self.chances(point.clip(min=-40))[used]).sum())

        point, covariance = maximum(log_likelihood, start, free, max(start.max() + 8, 3.0))
        estimates = Estimates(
            "rates, and the odds of misreading",
            names,
            point,
            covariance.clip(-(FLAT**2), FLAT**2),
            free,
            log_likelihood(point),
            len(start),
        )
        return estimates, len(unexplained)
