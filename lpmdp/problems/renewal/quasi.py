"""The quasi-renewal process: the n-th life is u^(n−1) times a draw from the lifetime.

With Λ_n the sum of the first n lives, Q_n(t) = Σ_{m≤n} P(Λ_m ≤ t) counts the failures by time t.

The first term is exact. For the others, each life is laid on a grid so as to keep its mean, which a singular density
or a life shorter than a cell does not spoil, and the sums come from products of Fourier transforms. The error is of
the order of the cell squared: two grids are extrapolated to none, and their difference is the stated error. Each
factor of four in time has its own grids, so early times are as accurate as late ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.problems.common.life import Life
from lpmdp.problems.common.lifetime import Lifetime

Spline = Callable[[Floats, int], Floats]
"""Of the times, and the order of the derivative."""

SHRINKING_TERMS = 20
_CELLS = 2048
_PADDING, _DAMPING = 4, 28.0
"""The transform is this much longer than the grid, and damped by e^−28 along it, so that nothing wraps round."""
_VANISHED, _MOST_TERMS = 1e-14, 5000


@dataclass(frozen=True)
class Estimate:
    """A computed `value`, and an estimate of its numerical `error` that errs on the large side."""

    value: Floats
    error: Floats


class QuasiRenewal:
    """`terms` failures are counted; with None, all whose chance has not vanished."""

    def __init__(self, life: Life, ratio: float, terms: int | None, rate: float = 0.0) -> None:
        self._life, self._ratio, self._terms, self._rate = life, ratio, terms, rate
        self._octaves: dict[int, list[Spline]] = {}

    def failures(self, time: Floats | float) -> Estimate:
        """Q(t), with each failure discounted from when it comes."""
        later = self._read(time, 0)
        return Estimate(self._life.failing(time, self._rate) + later.value, later.error)

    def density(self, time: Floats) -> Floats:
        """The derivative of `failures`: the discounted renewal density."""
        return np.exp(-self._rate * time) * self._life.density(time) + self._read(time, 0, derivative=1).value

    def overflow(self, time: Floats | float) -> Estimate:
        """The chance of more failures than are counted."""
        chance = self._read(time, 1)
        return Estimate(np.minimum(chance.value, 1), chance.error)

    def _read(self, time: Floats | float, column: int, derivative: int = 0) -> Estimate:
        time = np.asarray(time, dtype=float)
        value, error = np.zeros(time.shape), np.zeros(time.shape)
        matters = self._life.failed(time) > 1e-13  # a second failure is less likely than the first
        octave = np.ceil(np.log(np.where(matters, time, 1.0) / self._life.median) / math.log(4))
        for each in np.unique(octave[matters]):
            own = matters & (octave == each)
            coarse, fine = (spline(time[own], derivative)[:, column] for spline in self._octave(int(each)))
            value[own], error[own] = np.maximum((4 * fine - coarse) / 3, 0), np.abs(fine - coarse) + 1e-11
        return Estimate(value[()], error[()])

    def _octave(self, number: int) -> list[Spline]:
        if number not in self._octaves:
            end = 1.01 * self._life.median * 4.0**number
            cells = _CELLS * (1 if number <= 1 else 4)
            self._octaves[number] = [self._on_grid(end / size, size) for size in (cells, 2 * cells)]
        return self._octaves[number]

    def _on_grid(self, cell: float, cells: int) -> Spline:
        """A spline of the terms after the first, and of the first term that is not counted."""
        from scipy.interpolate import CubicSpline

        length, index = _PADDING * cells, np.arange(cells)
        damping = np.exp(-_DAMPING * index / length)

        def transform(scale: float) -> Floats:
            surviving = np.diff(scale * self._life.running(np.arange(cells + 1) * (cell / scale))) / cell
            return np.fft.rfft(-np.diff(surviving, prepend=1.0) * damping, length)

        one = total = transform(1.0)
        later = np.zeros_like(total)
        for term in range(1, _MOST_TERMS):
            if self._ratio != 1:
                one = transform(float(np.clip(self._ratio ** min(term, 200), 1e-100, 1e100)))
            total = total * one
            if term == self._terms or abs(total[0]) < _VANISHED * math.exp(-_DAMPING / _PADDING):
                break
            later += total
        else:
            raise InputError(f"more than {_MOST_TERMS} failures would have to be counted. Ask for a shorter time.")
        masses = np.fft.irfft([later, total], length)[:, :cells] / damping
        masses[0] *= np.exp(-self._rate * cell * index)
        return CubicSpline((index + 0.5) * cell, masses.cumsum(axis=1).T)


def quasi_renewal(
    lifetime: object, time: Floats | float, *, life_ratio: float = 1.0, terms: int | None = None
) -> Estimate:
    """The expected number of failures by each time, when each life is a fixed share of the one before.

    Parameters
    ----------
    lifetime : dict or frozen SciPy distribution
        The first life, as a model file gives it.
    time : float or array
        The times, from new.
    life_ratio : float
        Each life over the one before.
    terms : int, optional
        How many failures are counted: by default all, or 20 if lives shrink, since the full series then diverges.

    Returns
    -------
    Estimate
        With a `value` and its numerical `error`.

    Examples
    --------
    >>> round(float(lpmdp.quasi_renewal({"distribution": "exponential", "scale": 2}, 6).value), 4)
    3.0
    """
    terms = SHRINKING_TERMS if terms is None and life_ratio < 1 else terms
    return _process(lifetime, time, life_ratio, terms).failures(time)


def point_availability(
    lifetime: object, time: Floats | float, *, life_ratio: float = 1.0, repairs: int = 1
) -> Estimate:
    """The chance that a unit which may be repaired so many times still works at each time.

    Parameters
    ----------
    lifetime : dict or frozen SciPy distribution
        The first life, as a model file gives it.
    time : float or array
        The times, from new.
    life_ratio : float
        Each life over the one before.
    repairs : int
        How many it may have.

    Returns
    -------
    Estimate
        With a `value` and its numerical `error`.

    Examples
    --------
    >>> round(float(lpmdp.point_availability({"distribution": "exponential", "scale": 2}, 2).value), 4)
    0.7358
    """
    if repairs == 0:
        return Estimate(_process(lifetime, time, life_ratio, 1)._life.survival(time), 0 * np.asarray(time, dtype=float))
    spent = _process(lifetime, time, life_ratio, repairs).overflow(time)
    return Estimate(1 - spent.value, spent.error)


def _process(lifetime: object, time: Floats | float, ratio: float, terms: int | None) -> QuasiRenewal:
    if not 0 < ratio < math.inf or (terms is not None and terms not in range(1, _MOST_TERMS)):
        raise InputError("life_ratio must be above 0, and a number of terms or repairs a whole number from 1 to 4999.")
    if not np.all(np.isfinite(time)) or np.min(time) < 0:
        raise InputError("every time must be a finite number, 0 or more.")
    keys = Lifetime(**lifetime) if isinstance(lifetime, dict) else Lifetime.model_validate(lifetime)
    return QuasiRenewal(keys.life, ratio, terms)
