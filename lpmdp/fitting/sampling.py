"""Random draws from the sampling distribution of a fit's estimates.

The draws are normal, with the fit's covariance, on the scale of the search. That is the log scale for a positive
parameter, which therefore stays positive. A share or a variance that would leave its range stops at the boundary.

With covariates, the fit states its baseline for z = 0, which may be far from every unit, as when z is a year. The
normal approximation holds for the average unit, so the baseline is drawn there and then restated for z = 0. For a
Weibull with shape k, the restatement is not linear:

    log scale(0) = log scale(z̄) + β·z̄ / k.
"""

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.words import figure, listed
from lpmdp.fitting.likelihood import MAX_LOG_STEP, Estimates

# A Weibull's estimates begin with these two.
_SHAPE = 0
_SCALE = 1
# A limit within this many standard errors cuts off more than 1% of the draws, which is worth a warning.
_NOTICEABLE_CUT = 2.576


class Sampler:
    """Draws one fit's parameters. `is_drawn` marks those that differ from one draw to the next."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates
        is_finite = np.isfinite(estimates.covariance.diagonal())
        covariance = np.where(np.outer(is_finite, is_finite), estimates.covariance, 0.0)
        self._offsets = _baseline_offsets(estimates, covariance)
        to_average_unit = np.eye(len(covariance)) - self._offsets
        covariance = to_average_unit @ covariance @ to_average_unit.T
        self._spread = np.sqrt(covariance.diagonal().clip(min=0))
        # Where the likelihood is flat, its curvature says nothing of the values that the records allow.
        self._is_undetermined = ~is_finite | (estimates.logged & (self._spread > MAX_LOG_STEP))
        self._spread[self._is_undetermined] = 0.0
        self._root = _square_root(covariance, self._spread)
        self.is_drawn = (self._spread > 0) | (np.abs(self._offsets) @ self._spread > 0)

    def draw(self, random: np.random.Generator) -> Floats:
        """Return one draw of all the parameters, on their natural scale."""
        estimates = self._estimates
        step = self._root @ random.standard_normal(len(self._root))
        step = np.where(estimates.logged, step.clip(-MAX_LOG_STEP, MAX_LOG_STEP), step)
        if estimates.centre is None:
            return estimates.values(step + self._offsets @ step)
        step[_SCALE] += _log_scale_offset(estimates, estimates.values(step))
        step[_SCALE] -= _log_scale_offset(estimates, estimates.values())
        return estimates.values(step)

    def warnings(self) -> list[str]:
        """Say which parameters have less spread in the draws than the fit gives them."""
        names = np.array(self._estimates.names)
        is_cut = self._estimates.logged & (_NOTICEABLE_CUT * self._spread > MAX_LOG_STEP)
        warnings = []
        if self._is_undetermined.any():
            warnings.append(
                f"the records do not determine {listed(names[self._is_undetermined].tolist())}, so the draws leave "
                "that uncertainty out."
            )
        if is_cut.any():
            warnings.append(
                f"the records say little about {listed(names[is_cut].tolist())}, so the draws are kept within a "
                f"factor of {figure(np.exp(MAX_LOG_STEP), 3)} of the estimate."
            )
        return warnings


def _log_scale_offset(estimates: Estimates, values: Floats) -> float:
    """Return β·z̄ / k, by which a Weibull's log scale at z = 0 exceeds that of the average unit."""
    assert estimates.centre is not None
    return float(values[estimates.is_coefficient] @ estimates.centre / values[_SHAPE])


def _baseline_offsets(estimates: Estimates, covariance: Floats) -> Floats:
    """Return the derivatives of the baseline at z = 0 by the other parameters, with the average unit's held fixed."""
    offsets = np.zeros_like(covariance)
    is_coefficient = estimates.is_coefficient
    if estimates.centre is not None:
        values = estimates.values()
        offsets[_SCALE, _SHAPE] = -_log_scale_offset(estimates, values)
        offsets[_SCALE, is_coefficient] = estimates.centre / values[_SHAPE]
    elif is_coefficient.any():
        # The average unit is here the one whose baseline is uncorrelated with the coefficients.
        among_coefficients = covariance[np.ix_(is_coefficient, is_coefficient)]
        with_baseline = covariance[np.ix_(is_coefficient, estimates.logged)]
        offsets[np.ix_(estimates.logged, is_coefficient)] = np.linalg.solve(among_coefficients, with_baseline).T
    return offsets


def _square_root(covariance: Floats, spread: Floats) -> Floats:
    """Return R with R Rᵀ = covariance, among the parameters whose `spread` is above 0. Its other rows are 0.

    R comes from the symmetric root of the correlations, which is unique. A seed therefore gives the same draws
    whatever signs and order a computer gives to the eigenvectors.
    """
    root = np.zeros_like(covariance)
    block = np.ix_(spread > 0, spread > 0)
    spread = spread[spread > 0]
    variances, axes = np.linalg.eigh(covariance[block] / np.outer(spread, spread))
    deviations = np.sqrt(variances.clip(min=0))
    root_of_correlation = (axes * deviations) @ axes.T
    root[block] = spread[:, None] * root_of_correlation
    return root
