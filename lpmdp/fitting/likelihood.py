"""Numerical maximum likelihood, with Wald intervals.

The log-likelihood is maximised by Nelder-Mead, or by L-BFGS-B where there is a bound, and the result is refined
by Newton's method. The covariance of the estimates is the inverse of the observed information, which is the
Hessian of −log L and is found by central differences. Positive parameters are estimated by their logarithms.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, sparse

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.clock import stop_if_out_of_time

# This is the 97.5% quantile of the standard normal distribution.
NORMAL_95 = 1.959963984540054
WALD = "maximum likelihood; 95% Wald intervals from the observed information, on the log scale for positive parameters"

# A standard error on the log scale past this one says that the likelihood is flat, and has no maximum.
FLAT_STANDARD_ERROR = 100.0
# The end of an interval lies at most this far from the estimate on the log scale, so that a model can still use it.
MAX_LOG_STEP = 5.0
# A direction with less variance than this in the correlation matrix belongs to a fixed parameter.
_NEGLIGIBLE_VARIANCE = 1e-12
# The optimisers need finite values, so this loss stands for a likelihood of 0.
_INFINITE_LOSS = 1e300
# The first simplex changes each positive parameter by about a third.
_SIMPLEX_SIZE = 0.3
# Newton's method starts close to the maximum, so a few steps reach the limit that rounding sets.
_NEWTON_STEPS = 4
# An eigenvalue of the Hessian is raised to this, so that a flat direction gets a huge but finite variance.
_MIN_CURVATURE = 1e-30

# Among the names of the estimates, this begins that of each coefficient, since a column may be called "shape".
COEFFICIENT = "coefficient of "

LogLikelihood = Callable[[Floats], float]


@dataclass(frozen=True)
class Estimates:
    """One form, such as a distribution, fitted to the records.

    `point` and `covariance` are on the scale of the search, which is the log scale for the `logged` parameters.
    `free` counts the estimated parameters, and an interval reaches `quantile` standard errors to either side.
    """

    form: str
    names: Sequence[str]
    point: Floats
    covariance: Floats
    logged: Bools
    log_likelihood: float
    free: int
    quantile: float = NORMAL_95
    shares: Bools | bool = False
    """The parameters that lie from 0 to 1."""
    centre: Floats | None = None
    """For a Weibull whose scale was fitted for the average unit and restated for z = 0, that unit's covariates."""

    @property
    def aic(self) -> float:
        return 2 * self.free - 2 * self.log_likelihood

    @property
    def is_coefficient(self) -> Bools:
        """Mark the estimates that are coefficients of covariates."""
        return np.array([name.startswith(COEFFICIENT) for name in self.names], dtype=bool)

    def coefficients(self, numbers: Floats) -> dict[str, Any]:
        """Name the coefficients' entries of an array that has an entry for each estimate."""
        named = zip(self.names, numbers.tolist(), strict=True)
        return {name.removeprefix(COEFFICIENT): number for name, number in named if name.startswith(COEFFICIENT)}

    @property
    def spread(self) -> Floats:
        """The standard errors on the scale of the search."""
        return np.sqrt(self.covariance.diagonal())

    def values(self, step: Floats | float = 0.0) -> Floats:
        """Return the parameters on their natural scale, after adding `step` on the scale of the search."""
        with np.errstate(over="ignore"):
            values = np.where(self.logged, np.exp(self.point + step), self.point + step)
        return np.where(self.shares, values.clip(0, 1), values)

    @property
    def standard_errors(self) -> Floats:
        return self.spread * np.where(self.logged, self.values(), 1.0)

    @property
    def intervals(self) -> Floats:
        return np.column_stack([self.values(side * self.quantile * self.spread) for side in (-1, 1)])

    def ends(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the parameters at both ends of the 95% interval along each principal axis of the correlations."""
        scale = np.where(self.spread > 0, self.spread, 1.0)
        variances, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        for variance, axis in zip(variances, axes.T, strict=True):
            if variance > _NEGLIGIBLE_VARIANCE:
                step = self.quantile * np.sqrt(variance) * axis * scale
                if self.is_coefficient.any():
                    # A baseline's step offsets those of the coefficients, so the whole step is shortened together.
                    step *= MAX_LOG_STEP / np.abs(step[self.logged]).max(initial=MAX_LOG_STEP)
                step = np.where(self.logged, step.clip(-MAX_LOG_STEP, MAX_LOG_STEP), step)
                yield self.values(-step), self.values(step)

    def band(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Return a pointwise 95% interval for a function of the parameters, by the delta method."""
        with np.errstate(all="ignore"):
            centre = function(self.values())
            sum_of_squares = 0 * centre
            for low, high in self.ends():
                sum_of_squares = sum_of_squares + ((function(high) - function(low)) / 2) ** 2
            half_width = np.sqrt(sum_of_squares)
            return centre - half_width, centre + half_width


def maximise(
    log_likelihood: LogLikelihood,
    start: Floats,
    free: Bools,
    upper_bound: float | None = None,
    approximation: LogLikelihood | None = None,
) -> tuple[Floats, Floats]:
    """Return the point that maximises the log-likelihood, and its covariance.

    Only the `free` entries of `start` move, and none exceeds `upper_bound`. A cheaper `approximation` of the log-
    likelihood may be given for the Nelder-Mead stage.
    """

    def full_point(free_values: Floats) -> Floats:
        point = start.copy()
        point[free] = free_values
        return point

    def loss(free_values: Floats, function: LogLikelihood = log_likelihood) -> float:
        stop_if_out_of_time("fitting the records")
        with np.errstate(all="ignore"):
            value = -function(full_point(free_values))
        return value if np.isfinite(value) else _INFINITE_LOSS

    covariance = np.zeros((len(start), len(start)))
    free_values = start[free]
    if not len(free_values):
        return start, covariance
    if upper_bound is None:  # Nelder-Mead needs no gradient, so it copes where the likelihood underflows.
        simplex = free_values + np.vstack([0 * free_values, _SIMPLEX_SIZE * np.eye(len(free_values))])
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-7, "maxfev": 1500}
        free_values = optimize.minimize(
            loss, free_values, (approximation or log_likelihood,), method="Nelder-Mead", options=options
        ).x
    else:
        bounds = [(None, upper_bound)] * len(free_values)
        free_values = optimize.minimize(loss, free_values, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13}).x
    free_values, covariance[np.ix_(free, free)] = _refine_by_newton(
        loss, free_values, np.inf if upper_bound is None else upper_bound
    )
    return full_point(free_values), covariance


def _refine_by_newton(loss: Callable[[Floats], float], point: Floats, upper_bound: float) -> tuple[Floats, Floats]:
    """Return the point after a few Newton steps, and the inverse Hessian of the loss.

    Each step takes its differences along the principal axes of the previous covariance, which evens out their scales.
    """
    axes = 1e-3 * np.eye(len(point))
    for _ in range(_NEWTON_STEPS):
        centre, differences, hessian = _central_differences(loss, point, axes)
        if not np.abs(hessian).max() < 1e200:  # A neighbouring point has a likelihood of 0.
            return point, np.diag(np.full(len(point), np.inf))
        curvatures, directions = np.linalg.eigh(hessian)
        roots = np.sqrt(np.maximum(curvatures, _MIN_CURVATURE))
        deviations = directions.T @ axes / roots[:, None]
        covariance = deviations.T @ deviations
        step = -(directions.T @ differences / 2 / roots) @ deviations
        is_allowed = np.abs(step).max() < 1 and (point + step).max() <= upper_bound
        if is_allowed and loss(point + step) <= centre + 1e-12 * abs(centre):
            point = point + step
        # The next differences span a small share of a standard error, yet enough to stand out from the rounding of
        # the loss. None is longer than 0.02, so that the loss is close to quadratic over it.
        share = max(1e-3, 3e-6 * np.sqrt(abs(centre)))
        lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
        axes = deviations * np.minimum(share, 0.02 / lengths)
    return point, covariance


def _central_differences(loss: Callable[[Floats], float], point: Floats, axes: Floats) -> tuple[float, Floats, Floats]:
    """Return the loss, twice its gradient and its Hessian, in the coordinates whose unit steps are the `axes`."""
    centre = loss(point)
    forward = np.array([loss(point + axis) for axis in axes])
    backward = np.array([loss(point - axis) for axis in axes])
    hessian = np.diag(forward + backward - 2 * centre)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        along_both = loss(point + axes[i] + axes[j]) + loss(point - axes[i] - axes[j]) - 2 * centre
        hessian[i, j] = (along_both - hessian[i, i] - hessian[j, j]) / 2
        hessian[j, i] = hessian[i, j]
    return centre, forward - backward, hessian


def is_local_maximum(log_likelihood: LogLikelihood, point: Floats, covariance: Floats) -> bool:
    """Check that the likelihood is not flat, and falls a tenth of a standard error away along each axis."""
    if not covariance.diagonal().max() < FLAT_STANDARD_ERROR**2:
        return False
    variances, axes = np.linalg.eigh(covariance)
    steps = (0.1 * np.sqrt(variances.clip(min=0)) * axes).T[variances > 0]
    with np.errstate(all="ignore"):
        peak = log_likelihood(point)
        return all(log_likelihood(point + side * step) < peak for step in steps for side in (-1, 1))


def condense_times(times: Floats, weight: Floats, group: Ints, max_times: int) -> tuple[Floats, Floats]:
    """Replace many times by at most `max_times`, so that weighted sums of smooth functions are preserved.

    Return the new times, and their weights with a row for each `group`. Equal times are merged. If too many
    remain, each is spread over four points of a grid in log time, with the weights of cubic Lagrange
    interpolation.
    """
    groups = int(group.max(initial=0)) + 1
    # A short prefix often shows that there are too many distinct times, which saves sorting them all.
    if len(np.unique(times[: 2 * max_times])) <= max_times:
        distinct = np.unique(times)
        if len(distinct) <= max_times:
            index = np.searchsorted(distinct, times)
            return distinct, sparse.coo_array((weight, (group, index)), (groups, len(distinct))).toarray()
    least = times.min()
    greatest = times.max()
    position = np.log(times / least) * ((max_times - 1) / np.log(greatest / least))
    first = (position.astype(int) - 1).clip(0, max_times - 4)
    weights = np.zeros(groups * max_times)
    offset = position - first
    for node in range(4):
        share = weight * math.prod((offset - other) / (node - other) for other in range(4) if other != node)
        weights += np.bincount(group * max_times + first + node, share, len(weights))
    return np.geomspace(least, greatest, max_times), weights.reshape(groups, max_times)
