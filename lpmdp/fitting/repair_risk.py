"""Fit each repairable unit's own risk: its covariates, its exposure and its frailty.

`frailty` holds the likelihood. The search works with standardised covariates, and its result is converted to the
baseline at z = 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Table
from lpmdp.base.words import quoted, suggestion
from lpmdp.fitting.covariates import Covariate, Design
from lpmdp.fitting.frailty import RepairHistories
from lpmdp.fitting.gradient_search import Maximum, find_maximum
from lpmdp.fitting.likelihood import NORMAL_95, Estimates
from lpmdp.fitting.significance import RatioTest, ratio_tests

VARIANCE = "frailty_variance"
# A point of the search holds log shape, log scale, log variance and then the standardised coefficients.
_SHAPE, _SCALE, _VARIANCE, _FIRST_COEFFICIENT = range(4)
# The search for the variance starts from that of an exponential distribution, well away from the boundary.
_INITIAL_VARIANCE = 1.0
# A gain in log-likelihood below this may be rounding, and is no evidence of frailty.
_NEGLIGIBLE_GAIN = 1e-8
# The upper end of the interval of a variance at its boundary is sought between these logarithms.
_LOG_VARIANCES = (-25.0, 10.0)
# A baseline whose hazard is more than e to this power from a typical unit's is close to overflow.
_MAX_LOG_RATIO = 300.0


@dataclass(frozen=True, eq=False)
class UnitFrailties:
    """The units' frailties, as a function of the values of the estimates."""

    names: list[str]
    histories: RepairHistories
    covariates: Floats

    def __call__(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, self._evaluate(values)[0].tolist(), strict=True))

    def table(self, values: Floats) -> Table:
        frailties, expected = self._evaluate(values)
        failures = self.histories.failures.astype(int).tolist()
        columns = {"unit": self.names, "frailty": frailties.tolist(), "failures": failures}
        return Table("units", columns | {"expected": expected.tolist()})

    def _evaluate(self, values: Floats) -> tuple[Floats, Floats]:
        log_ratios = self.covariates @ values[_FIRST_COEFFICIENT:]
        return self.histories.frailties(values[_SHAPE], np.log(values[_SCALE]), values[_VARIANCE], log_ratios)


@dataclass(frozen=True)
class RiskFit:
    """The estimates and the tests of the covariates. `p_value` tests for no frailty, if the variance was fitted."""

    estimates: Estimates
    tests: list[RatioTest]
    p_value: float | None


def fit_risk(histories: RepairHistories, design: Design, frailty: bool, fixed: Mapping[str, float]) -> RiskFit | None:
    """Fit the baseline, the coefficients and any frailty. Return None if the likelihood has no maximum."""
    _check_fixed(fixed, ["shape", "scale", VARIANCE] if frailty else ["shape", "scale"])
    search = _Search(histories, design, fixed)
    variance = fixed.get(VARIANCE) if frailty else 0.0
    best = search.maximise(variance)
    if best is None:
        return None

    def refit(covariate: Covariate) -> float | None:
        reduced = _Search(histories, design.without(covariate), fixed).maximise(variance)
        return None if reduced is None else reduced.log_likelihood

    p_value = search.test_no_frailty(best) if variance is None else None
    return RiskFit(search.estimates(best, frailty), ratio_tests(design, best.log_likelihood, refit), p_value)


class _Search:
    """The maximisation for one design. A variance of 0 has the logarithm −∞."""

    def __init__(self, histories: RepairHistories, design: Design, fixed: Mapping[str, float]) -> None:
        self._histories = histories
        self._names = design.names
        self._fixed = fixed
        # A fixed scale is that at z = 0, so the covariates are centred only if the scale is free.
        self._centre = design.matrix.mean(axis=0) * ("scale" not in fixed)
        self._spread = np.sqrt(np.mean((design.matrix - self._centre) ** 2, axis=0))
        self._standardised = (design.matrix - self._centre) / self._spread

    def maximise(self, variance: float | None) -> Maximum | None:
        """Return the maximum with this variance, or over all variances from 0 if it is None."""
        if variance is not None:
            return self._climb(self._initial_point(), variance, is_free=False)
        poisson = self.maximise(0.0)
        if poisson is None:
            return None
        interior = self._climb(poisson.point, _INITIAL_VARIANCE, is_free=True)
        if interior is not None and interior.log_likelihood > poisson.log_likelihood + _NEGLIGIBLE_GAIN:
            return interior
        # The boundary is a maximum only if the likelihood does not rise from it. This is the rise to expect.
        score = max(self._evaluate(poisson.point)[1][_VARIANCE], 0.0)
        return poisson if score**2 / self._histories.count.sum() < _NEGLIGIBLE_GAIN**0.5 else None

    def test_no_frailty(self, best: Maximum) -> float | None:
        """Return the p-value of the likelihood-ratio test of a variance of 0.

        On that boundary the statistic is an equal mixture of 0 and χ² with one degree of freedom (Self and Liang,
        1987).
        """
        if best.point[_VARIANCE] == -np.inf:
            return 1.0
        poisson = self.maximise(0.0)
        if poisson is None:
            return None
        return float(special.chdtrc(1, 2 * (best.log_likelihood - poisson.log_likelihood)) / 2)

    def estimates(self, best: Maximum, frailty: bool) -> Estimates:
        """Convert the maximum to the covariates' own units, and its covariance by the delta method."""
        shape = np.exp(best.point[_SHAPE])
        point = best.point.copy()
        point[_FIRST_COEFFICIENT:] /= self._spread
        typical = point[_FIRST_COEFFICIENT:] @ self._centre
        if abs(typical) > _MAX_LOG_RATIO * min(shape, 1):
            raise InputError(
                "the baseline, at which every covariate is 0, is too far from the records to be computed. Subtract a "
                "typical value from any covariate that is far from 0, such as a year."
            )
        point[_SCALE] += typical / shape
        jacobian = np.diag(np.append(np.ones(_FIRST_COEFFICIENT), 1 / self._spread))
        jacobian[_SCALE, _SHAPE] = -typical / shape
        jacobian[_SCALE, _FIRST_COEFFICIENT:] = self._centre / self._spread / shape
        covariance = jacobian @ best.covariance @ jacobian.T
        names = np.array(["shape", "scale", VARIANCE, *self._names])
        free = np.array([name not in self._fixed for name in names])
        logged = free & (np.arange(len(names)) < _FIRST_COEFFICIENT)
        point[~free] = [self._fixed[name] for name in names[~free]]
        at_boundary = point == -np.inf
        if frailty and at_boundary.any():
            covariance[_VARIANCE, _VARIANCE] = (self._greatest_variance(best) / NORMAL_95) ** 2
        point[at_boundary] = 0.0
        kept = frailty | (names != VARIANCE)
        return _NonNegativeVariance(
            "weibull",
            names[kept].tolist(),
            point[kept],
            covariance[np.ix_(kept, kept)],
            (logged & ~at_boundary)[kept],
            best.log_likelihood,
            int(free[kept].sum()),
            centre=None if "scale" in self._fixed else self._centre,
        )

    def _greatest_variance(self, best: Maximum) -> float:
        """Return the upper end of the 95% profile-likelihood interval of a variance that was estimated as 0."""

        def excess(log_variance: float) -> float:
            held = self._climb(best.point, np.exp(log_variance), is_free=False)
            return 1.0 if held is None else 2 * (best.log_likelihood - held.log_likelihood) - NORMAL_95**2

        if excess(_LOG_VARIANCES[1]) <= 0:
            return float(np.exp(_LOG_VARIANCES[1]))
        return float(np.exp(optimize.brentq(excess, *_LOG_VARIANCES, xtol=1e-6)))

    def _initial_point(self) -> Floats:
        """Start with no effects, and with the scale at which the units expect as many failures as they had."""
        histories = self._histories
        shape = self._fixed.get("shape", 1.0)
        log_scale = np.log(histories.end.max())
        expected = np.exp(histories.log_exposure) @ histories.baseline_failures(shape, log_scale)[0]
        with np.errstate(divide="ignore"):
            log_scale += np.log(expected / histories.count.sum()) / shape
        if "scale" in self._fixed:
            log_scale = np.log(self._fixed["scale"])
        return np.append([np.log(shape), log_scale, -np.inf], np.zeros(len(self._names)))

    def _climb(self, start: Floats, variance: float, is_free: bool) -> Maximum | None:
        start = start.copy()
        start[_VARIANCE] = np.log(variance) if variance else -np.inf
        free = np.ones(len(start), dtype=bool)
        free[:_FIRST_COEFFICIENT] = ["shape" not in self._fixed, "scale" not in self._fixed, is_free]

        def log_likelihood(point: Floats) -> tuple[float, Floats]:
            value, gradient = self._evaluate(point)
            gradient[_VARIANCE] *= np.exp(point[_VARIANCE])
            return value, gradient

        return find_maximum(log_likelihood, start, free, self._histories.count.sum())

    def _evaluate(self, point: Floats) -> tuple[float, Floats]:
        """Return log L and its gradient, whose entry for the variance is by the variance and not its logarithm."""
        value, gradient, residuals = self._histories.log_likelihood(
            np.exp(point[_SHAPE]),
            point[_SCALE],
            np.exp(point[_VARIANCE]),
            self._standardised @ point[_FIRST_COEFFICIENT:],
        )
        return value, np.append(gradient, residuals @ self._standardised)


class _NonNegativeVariance(Estimates):
    """Estimates in which no step takes the variance below 0, as one from the boundary otherwise would."""

    def values(self, step: Floats | float = 0.0) -> Floats:
        values = super().values(step)
        return np.where(np.array(self.names) == VARIANCE, values.clip(min=0), values)


def _check_fixed(fixed: Mapping[str, float], names: list[str]) -> None:
    for name, value in fixed.items():
        if name not in names:
            raise InputError(f"this fit cannot hold {quoted(name)} fixed. {suggestion(name, names)}")
        if name == VARIANCE and value < 0:
            raise InputError(f"{name} is held at {value:g}. It must be 0 or more.")
        if name != VARIANCE and not value > 0:
            raise InputError(f"{name} is held at {value:g}. It must be above 0.")
