"""Estimate a continuous-time Markov chain from inspections at uneven gaps (Kalbfleisch and Lawless, 1985).

With Q the generator, the transition matrix over a gap t is P(t) = exp(Q·t), and each pair of consecutive
inspections adds log P(t)[before, after] to the log-likelihood. An exact level L, such as failure, was entered at
the recorded time from some other level k, so such a pair adds log Σ_k P(t)[before, k]·Q[k, L].

If levels can be misread, the chain is a hidden Markov model, whose likelihood comes from the forward algorithm.
Each unit's first reading is taken to be true.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.fitting.inspection_pairs import InspectionPairs
from lpmdp.fitting.likelihood import FLAT_STANDARD_ERROR, Estimates, LogLikelihood, condense_times, maximise

# Uniformisation is applied to a fraction of each gap that holds at most this many jumps on average.
_MEAN_STEPS = 10
# The Poisson series is cut off after this many terms beyond the number of levels, where its tail is negligible.
_SERIES_TERMS = 6 * _MEAN_STEPS
# The likelihood is evaluated on at most this many distinct gaps, between which the others are interpolated.
MAX_GAPS = 300
# The final likelihood is computed for this many pairs at a time, to bound the memory.
_BATCH = 2000
# At this many jumps in the shortest gap, no record could tell a rate from an infinite one.
_INSTANT = 1e4
# A reading with a lower probability than this is one that the model cannot produce.
_IMPOSSIBLE = 1e-200
# The search starts from these odds of each misreading.
_INITIAL_ODDS = 0.05
# A rate is tending to 0 if all the gaps together would hold fewer moves than this.
NEGLIGIBLE_MOVES = 0.01


def build_generator(moves: Bools, rates: Floats) -> Floats:
    """Return the generator Q, which has the `rates` at the entries that `moves` marks."""
    generator = np.zeros(moves.shape)
    generator[moves] = rates
    return generator - np.diag(generator.sum(axis=1))


def transition_probabilities(generator: Floats, gaps: Floats, exact_level: int | None) -> Floats:
    """Return P(gap) for each gap, flattened to a row, by uniformisation and repeated squaring.

    No term is negative, so tiny probabilities keep their relative accuracy. The column of the `exact_level` holds
    the density of entering that level.
    """
    size = len(generator)
    fastest = float(-generator.diagonal().min())
    step = np.eye(size) + generator / fastest
    powers = [np.eye(size)]
    for _ in range(size + _SERIES_TERMS):
        powers.append(powers[-1] @ step)
    halvings = np.ceil(np.log2(np.maximum(fastest * gaps / _MEAN_STEPS, 1)))
    count = np.arange(len(powers))
    mean = (fastest * gaps / 2**halvings)[:, None]
    probabilities = np.tensordot(np.exp(count * np.log(mean) - mean - special.gammaln(count + 1)), powers, 1)
    for squarings in range(int(halvings.max())):
        probabilities[halvings > squarings] = np.linalg.matrix_power(probabilities[halvings > squarings], 2)
    if exact_level is not None:
        others = np.arange(size) != exact_level
        probabilities[:, others, exact_level] = (probabilities @ (generator[:, exact_level] * others))[:, others]
    return np.maximum(probabilities.reshape(len(gaps), -1), 1e-300)


def _pair_probabilities(pairs: InspectionPairs, rates: Floats, move: Ints) -> Floats:
    """Return each pair's exact likelihood. `move` is its index in a flattened transition matrix."""
    probabilities = partial(
        transition_probabilities, build_generator(pairs.moves, rates), exact_level=pairs.exact_level
    )
    batches = np.array_split(np.arange(len(move)), len(move) // _BATCH + 1)
    return np.concatenate([probabilities(pairs.gap[batch])[np.arange(len(batch)), move[batch]] for batch in batches])


def _initial_rates(pairs: InspectionPairs) -> tuple[Floats, Bools]:
    """Return starting rates, and mark the moves that some pair may have made.

    The rates are those that would hold if every pair followed a shortest path at an even pace.
    """
    size = len(pairs.levels)
    steps = csgraph.shortest_path(pairs.moves.astype(float), unweighted=True)
    move = pairs.before * size + pairs.after
    seen = np.bincount(move, minlength=size**2)
    gaps = np.bincount(move, pairs.gap, size**2)
    taken = np.zeros((size, size))
    time = np.zeros(size)
    possible = np.zeros((size, size), dtype=bool)
    for before, after in np.argwhere(seen.reshape(size, size)):
        through = steps[before][:, None] + 1 + steps[:, after]
        is_on_shortest_path = through == steps[before, after]
        taken += seen[before * size + after] * is_on_shortest_path
        on_path = steps[before] + steps[:, after] == steps[before, after]
        time += on_path * gaps[before * size + after] / on_path.sum()
        possible |= np.isfinite(through)
    rates = np.maximum(taken, 0.5) / np.where(time > 0, time, time.max())[:, None]
    return rates[pairs.moves], possible[pairs.moves]


def _confine_flatness(
    log_likelihood: LogLikelihood, point: Floats, covariance: Floats, free: Bools, vanishing: Bools, upper_bound: float
) -> Floats:
    """Return the covariance with a finite variance for each parameter in which the likelihood is flat.

    The likelihood is flat in the logarithm of a `vanishing` parameter, which tends to 0. Rounding can then spread its
    huge variance to all the others, whose covariance is found again with the vanishing ones held fixed.
    """
    flat_variance = FLAT_STANDARD_ERROR**2
    if vanishing.any() and np.any(covariance.diagonal()[~vanishing] >= flat_variance):
        _, covariance = maximise(log_likelihood, point, free & ~vanishing, upper_bound)
        covariance[vanishing, vanishing] = flat_variance
    return covariance.clip(-flat_variance, flat_variance)


def fit_rates(pairs: InspectionPairs, by_move: bool) -> Estimates:
    """Fit the rate of each move. If `by_move` is true, a rate is named by both its levels."""
    move = pairs.before * len(pairs.levels) + pairs.after
    moves, group = np.unique(move, return_inverse=True)
    gaps, weights = condense_times(pairs.gap, np.ones(len(move)), group, MAX_GAPS)
    (guess, free) = _initial_rates(pairs)
    max_log_rate = np.log(_INSTANT / gaps.min())

    def log_likelihood(point: Floats) -> float:
        generator = build_generator(pairs.moves, np.exp(point.clip(min=-700)) * free)
        return float(np.sum(weights * np.log(transition_probabilities(generator, gaps, pairs.exact_level)[:, moves].T)))

    point, covariance = maximise(log_likelihood, np.minimum(np.log(guess), max_log_rate), free, max_log_rate)
    vanishing = free & (np.exp(point) * pairs.gap.sum() < NEGLIGIBLE_MOVES)
    covariance = _confine_flatness(log_likelihood, point, covariance, free, vanishing, max_log_rate)
    total = float(np.log(_pair_probabilities(pairs, np.exp(point) * free, move)).sum())
    names = [
        f"the rate from {pairs.levels[before]}" + (f" to {pairs.levels[after]}" if by_move else "")
        for before, after in np.argwhere(pairs.moves)
    ]
    form = f"a rate for each {'move' if by_move else 'level'}"
    return Estimates(form, names, point * free, covariance, free, total, int(free.sum()))


@dataclass(frozen=True)
class Readings:
    """Each unit's readings in order. `rank` counts from 0, and `gap` is the time since the previous reading."""

    unit: Ints
    rank: Ints
    level: Ints
    gap: Floats


def build_reading_matrix(misreads: Bools, odds: Floats) -> Floats:
    """Return the probability of each reading for each true level, from the odds of the misreadings."""
    matrix = np.eye(len(misreads))
    matrix[misreads] = odds
    return matrix / matrix.sum(axis=1, keepdims=True)


class HiddenChain:
    """The likelihood of readings that may be wrong. `misreads` marks the misreadings that are possible."""

    def __init__(self, pairs: InspectionPairs, misreads: Bools, readings: Readings) -> None:
        self._moves = pairs.moves
        self._exact = pairs.exact_level
        self._misreads = misreads
        self._readings = readings
        self._gaps, self._gap = np.unique(np.maximum(readings.gap, 1e-12 * readings.gap.max()), return_inverse=True)
        self._rows = [np.flatnonzero(readings.rank == rank) for rank in range(readings.rank.max() + 1)]

    def probabilities(self, point: Floats) -> Floats:
        """Return the probability of each reading, given its unit's earlier readings.

        `point` holds the logarithms of the rates, and then those of the odds of misreading.
        """
        size = len(self._moves)
        readings = self._readings
        (rates, odds) = np.split(np.exp(point), [self._moves.sum()])
        transitions = transition_probabilities(build_generator(self._moves, rates), self._gaps, self._exact).reshape(
            -1, size, size
        )
        belief = np.eye(size)[readings.level[self._rows[0]]]
        probabilities = np.ones(len(readings.unit))
        reading = build_reading_matrix(self._misreads, odds)
        for rows in self._rows[1:]:
            joint = (
                np.einsum("ui,uij->uj", belief[readings.unit[rows]], transitions[self._gap[rows]])
                * reading.T[readings.level[rows]]
            )
            probabilities[rows] = np.maximum(joint.sum(axis=1), 1e-300)
            belief[readings.unit[rows]] = joint / probabilities[rows, None]
        return probabilities

    def fit(self, rates: Floats, names: Sequence[str]) -> tuple[Estimates, int]:
        """Fit the rates and the odds, starting from `rates`.

        Also return the number of units that were left out because no moves and misreadings explain their
        readings.
        """
        start = np.log(np.append(rates, np.full(self._misreads.sum(), _INITIAL_ODDS)))
        unit = self._readings.unit
        unexplained = np.unique(unit[self.probabilities(start) < _IMPOSSIBLE])
        used = ~np.isin(unit, unexplained)
        free = np.ones(len(start), dtype=bool)

        def log_likelihood(point: Floats) -> float:
            return float(np.log(self.probabilities(point.clip(min=-40))[used]).sum())

        upper_bound = max(start.max() + 8, 3.0)
        point, covariance = maximise(log_likelihood, start, free, upper_bound)
        # A rate acts for the whole time observed, and the odds of a misreading act at each reading.
        exposure = np.where(np.arange(len(point)) < len(rates), self._readings.gap.sum(), len(unit))
        vanishing = np.exp(point) * exposure < NEGLIGIBLE_MOVES
        estimates = Estimates(
            "rates, and the odds of misreading",
            names,
            point,
            _confine_flatness(log_likelihood, point, covariance, free, vanishing, upper_bound),
            free,
            log_likelihood(point),
            len(start),
        )
        return estimates, len(unexplained)
