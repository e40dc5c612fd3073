"""The likelihood of lifetimes under proportional hazards, and its maximisation by Newton's method.

With r = exposure × exp(β·z) for each row, and x(a, b) = r·(H(b) − H(a)) for the baseline's cumulative hazard H,

    log L = Σ_failures log(r·h(t)) − Σ_rows x(entry, last seen working) + Σ_windows g(x) − Σ_truncations g(x)

where g(x) = log(1 − e^−x). `life_likelihood` explains the windows and the truncations. The baseline is evaluated only
at a set of nodes, from which sparse matrices give its value for each row.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.clock import stop_if_out_of_time
from lpmdp.fitting.covariates import Covariate, Design
from lpmdp.fitting.distributions import FAMILIES
from lpmdp.fitting.hazard_derivatives import Hazards, differentiate_hazards
from lpmdp.fitting.life_likelihood import OLDEST_OVER_GUESS, Ages, initial_values
from lpmdp.fitting.likelihood import FLAT_STANDARD_ERROR, Estimates
from lpmdp.fitting.significance import RatioTest, ratio_tests

# With more distinct ages than this, the nodes are a grid in log age, on which cubic interpolation is close to exact.
_MAX_NODES = 16_384
# The search on a larger table starts from the fit to about this many of its rows.
_SAMPLED_ROWS = 20_000
# The baseline's second derivatives are central differences of its analytic gradient, with this step.
_DIFFERENCE_STEP = 1e-4
# A search that has not converged in this many steps is following a likelihood with no maximum.
_MAX_STEPS = 200
# A step that still lowers the likelihood after this many halvings has failed.
_MAX_HALVINGS = 30
# No step moves a log parameter or a standardised coefficient by more than this.
_MAX_STEP = 2.0
# The search ends when the squared distance to the maximum, in standard errors, is below this. One more step follows.
_CONVERGED = 1e-8
# A step may lower the log-likelihood by this share, which is the rounding of its sum.
_ROUNDING = 1e-13
# A curvature is raised to this, so that a flat direction gets a finite step.
_MIN_CURVATURE = 1e-12
# A baseline parameter whose logarithm is beyond this would overflow in a model.
_MAX_LOG_PARAMETER = 300.0
# In these families, a multiple of the hazard is again in the family, and differs only in this parameter.
_ABSORBING_PARAMETER = {"weibull": "scale", "exponential": "scale", "gompertz": "shape"}

Derivatives = tuple[float, Floats, Floats]
"""The log-likelihood, its gradient and its Hessian."""


@dataclass(frozen=True)
class _Term:
    """A sum over some rows. `operator` takes the baseline's values at the nodes to one value for each of those rows."""

    rows: Ints | slice
    weight: Floats
    operator: sparse.csr_array


class _Nodes:
    """The ages at which the baseline is evaluated, for each number of earlier lives."""

    def __init__(self, ages: Floats, earlier: Ints) -> None:
        ages = ages[(ages > 0) & np.isfinite(ages)]
        # A short prefix often shows that there are too many distinct ages, which saves sorting them all.
        self._grid = np.unique(ages[: 2 * _MAX_NODES])
        if len(self._grid) <= _MAX_NODES:
            self._grid = np.unique(ages)
        self._interpolates = len(self._grid) > _MAX_NODES
        if self._interpolates:
            self._grid = np.geomspace(ages.min(), ages.max(), _MAX_NODES)
        self._earlier = earlier
        self.count = len(self._grid) * (int(earlier.max()) + 1)

    def operator(self, ages: Floats, rows: Ints | slice) -> sparse.csr_array:
        """Return the matrix that gives a function's values at the ages of these rows, and 0 at the age 0."""
        is_positive = ages[rows] > 0
        positive = ages[rows][is_positive]
        if self._interpolates:
            least, greatest = self._grid[[0, -1]]
            position = np.log(positive / least) * ((_MAX_NODES - 1) / np.log(greatest / least))
            first = (position.astype(int) - 1).clip(0, _MAX_NODES - 4)
            offset = position - first
            shares = [math.prod((offset - j) / (i - j) for j in range(4) if j != i) for i in range(4)]
        else:
            first = np.searchsorted(self._grid, positive)
            shares = [np.ones(len(positive))]
        first += len(self._grid) * self._earlier[rows][is_positive]
        columns = first[:, None] + np.arange(len(shares))
        starts = np.append(0, np.cumsum(is_positive) * len(shares))
        entries = (np.column_stack(shares).ravel(), columns.ravel(), starts)
        return sparse.csr_array(entries, shape=(len(is_positive), self.count))

    def used_by(self, operators: list[sparse.csr_array]) -> tuple[Ints, Floats, Floats]:
        """Return the index, the age and the earlier lives of each node that these matrices read."""
        is_used = np.zeros(self.count, dtype=bool)
        for operator in operators:
            is_used[operator.indices] = True
        used = np.flatnonzero(is_used)
        earlier, index = np.divmod(used, len(self._grid))
        return used, self._grid[index], earlier.astype(float)


class ProportionalHazards:
    """The likelihood of one set of records, whose ages are those of `Lives`, prepared for several families.

    A point of the search holds the baseline's parameters, and then the coefficients of the scaled covariates.
    """

    def __init__(
        self, entry: Floats, good: Ages, end: Floats, latest: Floats, design: Design, with_ratio: bool
    ) -> None:
        self.design = design
        self.with_ratio = with_ratio
        self._log_exposure = np.log(design.exposure)
        self.mean = design.matrix.mean(axis=0)
        self.spread = design.matrix.std(axis=0)
        self.spread[self.spread == 0] = 1.0
        self._standardised = (design.matrix - self.mean) / self.spread
        weight = good.weight
        has_failed = np.isfinite(end)
        at_risk = np.where(has_failed, (good.age + end) / 2, good.age) - entry
        self.typical_life = float(np.sum(weight * design.exposure * at_risk) / max(weight[has_failed].sum(), 1))
        self.typical_life = max(self.typical_life, np.where(has_failed, end, good.age).max() / OLDEST_OVER_GUESS)
        self._prepare_terms(entry, good, end, latest)
        self._sample = None
        if len(end) > 2 * _SAMPLED_ROWS:
            rows = np.arange(0, len(end), len(end) // _SAMPLED_ROWS)
            sampled = (entry[rows], good.where(rows), end[rows], latest[rows], design.where(rows))
            if has_failed[rows].any():
                self._sample = ProportionalHazards(*sampled, with_ratio)

    def _prepare_terms(self, entry: Floats, good: Ages, end: Floats, latest: Floats) -> None:
        nodes = _Nodes(np.concatenate([good.age, entry, end, latest]), good.earlier)
        exact = np.flatnonzero(good.age == end)
        in_window = np.flatnonzero((good.age < end) & np.isfinite(end))
        truncated = np.flatnonzero(np.isfinite(latest))

        def between(start: Floats, stop: Floats, rows: Ints | slice, sign: int = 1) -> _Term:
            return _Term(rows, sign * good.weight[rows], nodes.operator(stop, rows) - nodes.operator(start, rows))

        terms = [
            _Term(exact, good.weight[exact], nodes.operator(end, exact)),
            between(entry, good.age, slice(None)),
            between(good.age, end, in_window),
            between(entry, latest, truncated, sign=-1),
        ]
        used, self.ages, self.earlier = nodes.used_by([term.operator for term in terms])
        failures, self._survivals, *self._windows = (replace(term, operator=term.operator[:, used]) for term in terms)
        self._covariates_by_term = [self._standardised[term.rows] for term in (self._survivals, *self._windows)]
        # The failures' term is linear in log h and in β, so its sums over the rows are taken once.
        self._failures_by_node = failures.weight @ failures.operator
        self._failure_count = failures.weight.sum()
        self._failure_covariates = failures.weight @ self._standardised[exact]
        self._failure_log_exposure = failures.weight @ self._log_exposure[exact]

    def fit(self, form: str, fixed: Mapping[str, float]) -> Estimates | None:
        """Fit the family named `form`, holding the `fixed` parameters. Return None if the likelihood has no maximum."""
        search = _Search(self, form, fixed)
        rough = self._sample.fit(form, fixed) if self._sample else None
        found = search.maximise(search.point_of(rough), search.free) if rough else None
        found = found or search.maximise(search.start, search.free)
        return None if found is None else search.estimates(*found)

    def test_covariates(self, fitted: Estimates, fixed: Mapping[str, float]) -> list[RatioTest]:
        """Refit the same family without each covariate in turn."""
        search = _Search(self, fitted.form, fixed)
        best = search.point_of(fitted)
        at_best = search.maximise(best, search.free)

        def first_guess(dropped: Bools) -> Floats:
            """Return the restricted maximum of the log-likelihood's quadratic approximation at the full maximum."""
            if at_best is None:
                return np.where(dropped, 0.0, best)
            covariance = at_best[1]
            shift = covariance[:, dropped] @ np.linalg.solve(covariance[np.ix_(dropped, dropped)], best[dropped])
            return np.where(dropped, 0.0, best - shift)

        def refit(covariate: Covariate) -> float | None:
            dropped = np.append(np.zeros(len(search.names), dtype=bool), self.design.columns_of(covariate))
            free = search.free & ~dropped
            found = search.maximise(first_guess(dropped), free) or search.maximise(search.start, free)
            return None if found is None else found[2]

        return ratio_tests(self.design, fitted.log_likelihood, refit, in_parallel=True)

    def differentiate(self, hazards_at: Callable[[Floats], Hazards], point: Floats, origin: Floats) -> Derivatives:
        """Return log L with its derivatives. The baseline is that of a unit whose standardised z is `origin`."""
        size = len(point) - len(origin)
        baseline, coefficients = point[:size], point[size:]
        hazards = hazards_at(baseline)
        shift = -origin @ coefficients
        ratios = np.exp(self._standardised @ coefficients + self._log_exposure + shift)
        total = self._failures_by_node @ hazards.log_hazard + self._failure_covariates @ coefficients
        total += self._failure_log_exposure + self._failure_count * shift
        # The derivatives are first taken by the baseline, the coefficients and the shift, as if it were free.
        by_failures = self._failures_by_node @ hazards.log_hazard_gradient
        gradient = np.concatenate([by_failures, self._failure_covariates, [self._failure_count]])
        hessian = np.zeros((len(gradient), len(gradient)))
        by_cumulative = np.zeros(len(self.ages))
        for term, covariates in zip((self._survivals, *self._windows), self._covariates_by_term, strict=True):
            ratio = ratios[term.rows]
            x = ratio * (term.operator @ hazards.cumulative)
            x_gradient = ratio[:, None] * (term.operator @ hazards.cumulative_gradient)
            if term is self._survivals:
                total -= term.weight @ x
                first = mixed = -term.weight
            else:
                total += term.weight @ np.log(-np.expm1(-x))
                odds = 1 / np.expm1(x)
                first = term.weight * odds
                second = -first * (1 + odds)
                mixed = first + second * x
                hessian[:size, :size] += x_gradient.T @ (second[:, None] * x_gradient)
            by_cumulative += (first * ratio) @ term.operator
            gradient += np.concatenate([first @ x_gradient, (first * x) @ covariates, [first @ x]])
            curvature = mixed * x
            hessian[:size, size:-1] += (mixed[:, None] * x_gradient).T @ covariates
            hessian[:size, -1] += mixed @ x_gradient
            hessian[size:-1, size:-1] += covariates.T @ (curvature[:, None] * covariates)
            hessian[size:-1, -1] += curvature @ covariates
            hessian[-1, -1] += curvature.sum()
        for index, step in enumerate(_DIFFERENCE_STEP * np.eye(size)):
            above, below = (
                by_cumulative @ near.cumulative_gradient + self._failures_by_node @ near.log_hazard_gradient
                for near in (hazards_at(baseline + step), hazards_at(baseline - step))
            )
            hessian[index, :size] += (above - below) / (2 * _DIFFERENCE_STEP)
        hessian = np.triu(hessian) + np.triu(hessian, 1).T
        chain = np.vstack([np.eye(len(point)), np.append(np.zeros(size), -origin)])
        return float(total), gradient @ chain, chain.T @ hessian @ chain


class _Search:
    """The search for one family's estimates.

    Where the family allows it, the search's baseline is that of the average unit, which keeps a covariate far from 0,
    such as a year, from slowing it. The estimates are then restated for z = 0.
    """

    def __init__(self, likelihood: ProportionalHazards, form: str, fixed: Mapping[str, float]) -> None:
        self._likelihood = likelihood
        self._form = form
        guess = initial_values(form, fixed, likelihood.typical_life, likelihood.with_ratio)
        self.names = list(guess)
        terms = len(likelihood.mean)
        self._given = np.append(list(guess.values()), np.zeros(terms))
        self._logged = np.array([name not in FAMILIES[form].unbounded for name in guess] + [False] * terms)
        self.free = np.array([name not in fixed for name in guess] + [True] * terms)
        self.start = np.log(self._given, where=self._logged, out=self._given.copy())
        self._is_centred = form in _ABSORBING_PARAMETER and _ABSORBING_PARAMETER[form] not in fixed
        self._origin = np.zeros(terms) if self._is_centred else -likelihood.mean / likelihood.spread
        self._scales = np.append(np.ones(len(guess)), likelihood.spread)

    def _hazards_at(self, baseline: Floats) -> Hazards:
        values = np.where(self._logged[: len(baseline)], np.exp(baseline), baseline)
        return differentiate_hazards(self._form, values, self._likelihood.ages, self._likelihood.earlier)

    def _differentiate(self, point: Floats) -> Derivatives | None:
        stop_if_out_of_time("fitting the records")
        with np.errstate(all="ignore"):
            derivatives = self._likelihood.differentiate(self._hazards_at, point, self._origin)
        return derivatives if all(np.isfinite(part).all() for part in derivatives) else None

    def maximise(self, point: Floats, free: Bools) -> tuple[Floats, Floats, float] | None:
        """Return the maximum over the `free` entries, its covariance and log L, or None if there is none."""
        current = self._differentiate(point)
        for _ in range(_MAX_STEPS):
            if current is None:
                return None
            total, gradient, hessian = current
            curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
            # Absolute curvatures make the step go uphill where the likelihood is not concave.
            covariance = np.zeros_like(hessian)
            covariance[np.ix_(free, free)] = (axes / np.maximum(np.abs(curvatures), _MIN_CURVATURE)) @ axes.T
            step = covariance @ gradient
            if gradient @ step < _CONVERGED:
                is_peak = np.all(curvatures > FLAT_STANDARD_ERROR**-2)
                return (point + step, covariance, total + float(gradient @ step) / 2) if is_peak else None
            step *= min(1.0, _MAX_STEP / np.abs(step).max())
            for _ in range(_MAX_HALVINGS):
                current = self._differentiate(point + step)
                if current is not None and current[0] >= total - _ROUNDING * abs(total):
                    break
                step /= 2
            else:
                return None
            point = point + step
        return None

    def _move_baseline(self, point: Floats, sign: int) -> tuple[Floats, Floats]:
        """Restate a baseline for z = 0 (`sign` 1) or for the average unit (−1). Return it with the Jacobian."""
        moved = point.copy()
        jacobian = np.eye(len(point))
        if self._is_centred:
            size = len(self.names)
            index = self.names.index(_ABSORBING_PARAMETER[self._form])
            factor = {"weibull": np.exp(-point[0]), "exponential": 1.0, "gompertz": -1.0}[self._form]
            jacobian[index, size:] = sign * factor * self._likelihood.mean
            change = jacobian[index, size:] @ point[size:]
            moved[index] += change
            if self._form == "weibull":
                jacobian[index, 0] = -change
        return moved, jacobian

    def point_of(self, fitted: Estimates) -> Floats:
        """Invert `estimates`."""
        point = np.where(self.free, fitted.point, self.start)
        return self._move_baseline(point, -1)[0] * self._scales

    def estimates(self, point: Floats, covariance: Floats, total: float) -> Estimates:
        """Restate a maximum for the covariates as the user gave them."""
        point, jacobian = self._move_baseline(point / self._scales, 1)
        jacobian = jacobian / self._scales
        # A fixed parameter is returned exactly as it was given, and not through its logarithm.
        point = np.where(self.free, point, self._given)
        names = [*self.names, *self._likelihood.design.names]
        covariance = jacobian @ covariance @ jacobian.T
        logged = self._logged & self.free
        centre = self._likelihood.mean if self._is_centred and self._form == "weibull" else None
        return Estimates(self._form, names, point, covariance, logged, total, int(self.free.sum()), centre=centre)


def overflows(fitted: Estimates) -> bool:
    """Return whether z = 0 is so far from the records that the baseline cannot be written as numbers."""
    return bool(np.any(np.abs(fitted.point[fitted.logged]) > _MAX_LOG_PARAMETER))
