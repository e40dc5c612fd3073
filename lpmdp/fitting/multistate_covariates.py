"""The likelihood of inspections where a unit's transition rates are all multiplied by r = exp(β·z).

Since exp(r·Q·t) = P(r·t), such a unit wears as a baseline unit does over a gap that is r times as long. The density
of entering an exact level has a further factor r. The derivative by log r is the sum of those by the logarithms of
all the rates, so the gradient by β needs no further transition matrices.
"""

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.base.errors import InputError
from lpmdp.fitting.covariates import Covariate, Design
from lpmdp.fitting.gradient_search import Maximum, find_maximum
from lpmdp.fitting.inspection_pairs import InspectionPairs
from lpmdp.fitting.likelihood import FLAT_STANDARD_ERROR, Estimates, condense_times
from lpmdp.fitting.multistate import MAX_GAPS, NEGLIGIBLE_MOVES, build_generator, transition_probabilities
from lpmdp.fitting.significance import RatioTest, ratio_tests

# This step in a log rate balances the truncation error of a central difference against its rounding error.
_STEP = 1e-5
# A search may try absurd points. Logarithms are kept within this bound there, so that the matrices stay finite.
_MAX_LOGARITHM = 40.0
# A baseline whose rates are more than e to this power from a typical unit's is close to overflow.
_MAX_LOG_RATIO = 300.0
# The search starts with no rate below this share of the median, since a log rate has no gradient close to a rate of 0.
_MIN_INITIAL_RATE = 0.01


def fit_proportional_rates(
    table: str, pairs: InspectionPairs, design: Design, plain: Estimates
) -> tuple[Estimates, list[RatioTest]]:
    """Fit and test the covariates, starting from the `plain` fit without them. `design` has a row for each pair."""
    design.check(table, pairs.after != pairs.before, "change of level")
    moves = len(plain.names)
    likelihood = ProportionalRates(pairs, plain.logged)
    centre = design.matrix.mean(axis=0)
    spread = design.matrix.std(axis=0)
    standardised = (design.matrix - centre) / spread
    initial = np.maximum(plain.point, np.median(plain.point[plain.logged]) + np.log(_MIN_INITIAL_RATE)) * plain.logged
    floor = np.full(moves, np.log(NEGLIGIBLE_MOVES / pairs.gap.sum()))

    def maximise(columns: Bools) -> Maximum | None:
        covariates = standardised[:, columns]
        return find_maximum(
            lambda point: likelihood.log_likelihood(point[:moves], point[moves:], covariates),
            np.append(initial, np.zeros(columns.sum())),
            np.append(plain.logged, columns[columns]),
            float(np.sum(pairs.after != pairs.before)),
            np.append(floor, np.full(columns.sum(), -np.inf)),
        )

    def refit(covariate: Covariate) -> float | None:
        reduced = maximise(~design.columns_of(covariate))
        return None if reduced is None else reduced.log_likelihood

    best = maximise(np.ones(len(centre), dtype=bool))
    if best is None:
        raise InputError(
            f"{table}: the likelihood has no maximum with these covariates, since some rate or coefficient is not "
            "determined. Merge the levels that few units were seen at, or use fewer moves or covariates."
        )
    # This linear map takes the search's parameters to the baseline at z = 0, and to the covariates' own units.
    conversion = np.diag(np.append(np.ones(moves), 1 / spread))
    conversion[:moves, moves:] = -np.outer(plain.logged, centre / spread)
    point = conversion @ best.point
    if np.abs(point[:moves]).max() > _MAX_LOG_RATIO:
        raise InputError(
            f"{table}: the baseline, at which every covariate is 0, is too far from the records to be computed. "
            "Subtract a typical value from any covariate that is far from 0, such as a year."
        )
    covariance = conversion @ best.covariance @ conversion.T
    # As in the plain fit, the likelihood is flat in the logarithm of a rate that tends to 0.
    vanishing = np.flatnonzero(plain.logged & (best.covariance.diagonal()[:moves] == 0))
    covariance[vanishing, vanishing] = FLAT_STANDARD_ERROR**2
    estimates = Estimates(
        plain.form,
        [*plain.names, *design.names],
        point,
        covariance,
        np.append(plain.logged, np.zeros(len(centre), dtype=bool)),
        best.log_likelihood,
        plain.free + len(centre),
    )
    return estimates, ratio_tests(design, best.log_likelihood, refit)


class ProportionalRates:
    """The likelihood of pairs of inspections. `moving` marks the moves whose rate is not 0."""

    def __init__(self, pairs: InspectionPairs, moving: Bools) -> None:
        self._pairs = pairs
        self._moving = moving
        self._changes, self._change = np.unique(pairs.before * len(pairs.levels) + pairs.after, return_inverse=True)
        self._is_density = (pairs.after == pairs.exact_level) & (pairs.before != pairs.after)

    def log_likelihood(self, log_rates: Floats, coefficients: Floats, covariates: Floats) -> tuple[float, Floats]:
        """Return log L, and its gradient by the log rates and then by β. `covariates` has a row for each pair."""
        log_ratios = covariates @ coefficients
        if not max(np.abs(log_ratios).max(), np.abs(log_rates).max()) < _MAX_LOGARITHM:
            return -np.inf, np.zeros(len(log_rates) + len(coefficients))
        stretched = self._pairs.gap * np.exp(log_ratios)
        gaps, weights = condense_times(stretched, np.ones(len(stretched)), self._change, MAX_GAPS)
        value = np.sum(weights * self._log_probabilities(log_rates, gaps)) + log_ratios[self._is_density].sum()
        gradient = np.zeros(len(log_rates))
        by_log_ratio = np.zeros(weights.shape)
        for move in np.flatnonzero(self._moving):
            step = _STEP * np.eye(len(log_rates))[move]
            rise = self._log_probabilities(log_rates + step, gaps) - self._log_probabilities(log_rates - step, gaps)
            gradient[move] = np.sum(weights * rise) / (2 * _STEP)
            by_log_ratio += rise / (2 * _STEP)
        by_coefficient = [
            np.sum(condense_times(stretched, column, self._change, MAX_GAPS)[1] * by_log_ratio)
            for column in covariates.T
        ]
        return float(value), np.append(gradient, by_coefficient)

    def _log_probabilities(self, log_rates: Floats, gaps: Floats) -> Floats:
        """Return a row for each observed change of level, with its log-probability over each gap."""
        generator = build_generator(self._pairs.moves, np.exp(log_rates) * self._moving)
        return np.log(transition_probabilities(generator, gaps, self._pairs.exact_level)[:, self._changes].T)
