"""The functions of a life distribution that maintenance models need, for any distribution and any time scale.

R is the survival function, F = 1 − R, and H = −log R the cumulative hazard.
"""

from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.problems.common.closed_forms import ClosedForm

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline
    from scipy.stats.distributions import rv_frozen

_KNOTS = 3000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Life:
    def __init__(self, distribution: "rv_frozen", closed_form: ClosedForm | None = None) -> None:
        self.distribution, self._form = distribution, closed_form or distribution
        self._stacked: tuple[bytes, Floats] = b"", np.zeros(0)
        self._tables: dict[float, CubicHermiteSpline] = {}
        with np.errstate(all="ignore"):
            self.median = float(distribution.median())
        if not 1e-100 < self.median < 1e100:
            raise InputError("lifetime: its median is too large or small to compute with. Check its keys.")

    def survival(self, age: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            return self._form.sf(age)

    def failed(self, age: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            return self._form.cdf(age)

    def density(self, age: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(self._form.logpdf(age))

    def cumulative_hazard(self, age: Floats | float) -> Floats:
        age = np.asarray(age, dtype=float)
        with np.errstate(all="ignore"):
            total = np.array(-self._form.logsf(age))
            if np.any(lost := total > 690):
                # R underflows here in most of SciPy's distributions, but R = density / hazard, and so far out the
                # hazard is the rate at which the density falls.
                far, log_density = age[lost], self._form.logpdf
                falling = (log_density(far * (1 - 1e-6)) - log_density(far * (1 + 1e-6))) / (2e-6 * far)
                estimate = np.nan_to_num(np.log(falling) - log_density(far), nan=np.inf, posinf=np.inf)
                total[lost] = np.where(np.isfinite(total[lost]), total[lost], estimate)
        return total

    def hazard(self, age: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(self._form.logpdf(age) + self.cumulative_hazard(age))

    def age_at_survival(self, chance: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            return self.distribution.isf(chance)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        return self.distribution.rvs(count, random_state=random)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The ages before which, and after which, next to nothing fails."""
        with np.errstate(all="ignore"):
            first, last = float(self.distribution.ppf(1e-15)), float(self.distribution.isf(1e-22))
        if not np.isfinite(last):
            last = float(self.age_at_survival(1e-15))
        return float(np.clip(first, 1e-40 * self.median, 1e-9 * self.median)), min(last, 1e40 * self.median)

    @cached_property
    def failure_free(self) -> float:
        """The age before which nothing fails at all, such as the location of a three-parameter Weibull."""
        return float(self.distribution.support()[0])

    @property
    def mean(self) -> float:
        return float(self.running(np.inf))

    def running(self, age: Floats | float, rate: Floats | float = 0.0) -> Floats:
        """∫ e^(−rate·t)·R(t) dt up to the age: the discounted time in service."""
        return self.running_and_failing(age, rate)[0]

    def failing(self, age: Floats | float, rate: Floats | float = 0.0) -> Floats:
        """∫ e^(−rate·t) dF(t) up to the age: the discounted chance of failing by then."""
        return self.running_and_failing(age, rate)[1]

    def running_and_failing(self, age: Floats | float, rate: Floats | float) -> tuple[Floats, Floats]:
        """There may be a rate for each place along the ages' last axis."""
        age = np.minimum(age, self.span[1])
        totals = self._at_rates(age, rate) if isinstance(rate, np.ndarray) else self._table(rate)(age)
        return totals[..., 0], np.exp(-rate * age) * self.failed(age) + rate * totals[..., 1]

    def _at_rates(self, age: Floats, rates: Floats) -> Floats:
        """The tables of all the rates in one pass. Those of the last call serve any rates that theirs begin with."""
        if not (stacked := self._stacked)[0].startswith(rates.tobytes()):
            stacked = self._stacked = (
                rates.tobytes(),
                np.stack([self._table(rate).c for rate in rates.tolist()], axis=1),
            )
        knots = self._grid[0]
        panel = np.minimum(np.searchsorted(knots, age, side="right"), len(knots) - 1) - 1
        (cube, square, slope, start), past = (
            stacked[1][:, np.arange(len(rates)), panel],
            (age - knots[panel])[..., None],
        )
        return ((cube * past + square) * past + slope) * past + start

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, Floats]:
        """Knots at even ratios and at even quantiles, each panel's Gauss nodes, and R and F at both."""
        first, last = self.span
        tails = np.geomspace(1e-15, 0.5, _KNOTS // 3)
        with np.errstate(all="ignore"):
            quantiles = [
                self.distribution.ppf(tails),
                self.distribution.ppf(np.linspace(0, 1, 500)),
                self.age_at_survival(tails),
            ]
        knots = np.concatenate([np.geomspace(first, last, _KNOTS), *quantiles])
        knots = np.unique(np.concatenate([[0.0], knots[(knots >= first) & (knots <= last)]]))
        knots = knots[np.append(np.diff(knots) > 1e-9 * knots[1:], True)]
        ages = np.column_stack([knots[:-1, None] + np.diff(knots)[:, None] * (_NODES + 1) / 2, knots[1:]])
        return knots, ages, np.stack([self.survival(ages), self.failed(ages)], axis=-1)

    def _table(self, rate: float) -> "CubicHermiteSpline":
        """Both discounted integrals, as a cubic through their values and slopes at the knots: good to about 1e-10."""
        from scipy.interpolate import CubicHermiteSpline

        if rate not in self._tables:
            knots, ages, chances = self._grid
            integrand = np.exp(-rate * ages)[..., None] * chances
            panels = np.einsum("pnk,n->pk", integrand[:, :-1], _WEIGHTS) * np.diff(knots)[:, None] / 2
            totals, slopes = np.vstack([[0, 0], panels.cumsum(axis=0)]), np.vstack([[1, 0], integrand[:, -1]])
            self._tables[rate] = CubicHermiteSpline(knots, totals, slopes)
        return self._tables[rate]


def discounted_length(length: Floats | float, rate: float) -> Floats:
    """∫ e^(−rate·t) dt over the length."""
    return -np.expm1(-rate * np.asarray(length)) / rate if rate else 1.0 * np.asarray(length)
