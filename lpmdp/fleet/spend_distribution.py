"""The distribution of a sum of independent amounts, by convolution.

Three methods are tried in turn.

1. If the totals are few, they are listed.
2. If all totals lie on a lattice of moderate size, an inverse Fourier transform gives the probability of each.
3. Otherwise the distribution function is enclosed between two trigonometric polynomials, whose coefficients are values
   of the characteristic function (Vaaler, 1985, Some extremal functions in Fourier analysis). No amount is rounded.

The first two are exact but for floating-point error. The characteristic function of a large fleet is negligible at all
but a few dozen frequencies. One FFT proves which those are, so only they are computed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import fft

from lpmdp.base.arrays import Floats, Ints

# Totals that differ by this share of their size differ only by floating-point error.
SAME_AMOUNT = 1e-12
# A cumulative probability that is this close to a share has reached it.
_SAME_CHANCE = 1e-12
# A listed total with a smaller probability is dropped. All of them together are below floating-point error.
_NEGLIGIBLE_TOTAL = 1e-22
# Listing is given up when it has formed this many sums, which takes about a tenth of a second.
_MAX_LISTED_SUMS = 1_000_000
# Listing is not tried for more groups of random assets than this.
_MAX_LISTED_GROUPS = 200
# The transforms cover a window that leaves out a probability of at most exp(-this) on each side.
_TAIL_EXPONENT = 32.0
# Chernoff's bound is tried with exponents up to this, which cannot overflow.
_MAX_EXPONENT = 300.0
# The largest lattice that is transformed.
_MAX_LATTICE = 2**19
# The degree of the enclosing polynomials. The error for a bell-shaped distribution is about 6 divided by it.
_DEGREE = 2**15
# The degree is never lowered below this to save work.
_MIN_DEGREE = 128
# The grid has this many points for each degree.
_OVERSAMPLING = 4
# The most terms of the characteristic function to compute, as outcomes times frequencies.
_MAX_TERMS = 40_000_000
# A frequency is skipped if the modulus there is proved to be below this: on a lattice, and on a grid.
_NEGLIGIBLE_ON_LATTICE = 1e-16
_NEGLIGIBLE_ON_GRID = 1e-7
# An enclosure is widened by this much, to cover floating-point error and the tails outside the window.
_MARGIN = 1e-8
# Arrays of about this many terms stay in the processor's cache.
_TERMS_IN_CACHE = 16_384


@dataclass(frozen=True, eq=False)
class SpendDistribution:
    """A distribution function, which lies between `lower[i]` and `upper[i]` from `amounts[i]` up to the next amount.

    It is 0 below the first amount. The two bounds are equal where the distribution is exact.
    """

    mean: float
    """The expected spend, which is always exact."""
    amounts: Floats
    lower: Floats
    upper: Floats

    @property
    def error(self) -> float:
        """A bound on the error of `chance_over` at any amount. It is 0 where the distribution is exact."""
        return float(np.max(self.upper - self.lower)) / 2

    def chance_over(self, amount: float) -> float:
        """Return the probability of spending more than this amount."""
        return 1 - sum(self._bounds_at(amount)) / 2

    def error_at(self, amount: float) -> float:
        """Bound the error of `chance_over` at this amount. The bound is often far below `error`."""
        lower, upper = self._bounds_at(amount)
        return (upper - lower) / 2

    def percentile(self, share: float) -> float:
        """Return the least amount whose cumulative probability reaches a share between 0 and 1."""
        return self._reaching((self.lower + self.upper) / 2, share)

    def percentile_bounds(self, share: float) -> tuple[float, float]:
        """Return two amounts between which the true percentile lies."""
        return self._reaching(self.upper, share), self._reaching(self.lower, share)

    def _reaching(self, cumulative: Floats, share: float) -> float:
        return float(self.amounts[np.searchsorted(cumulative, share - _SAME_CHANCE)])

    def _bounds_at(self, amount: float) -> tuple[float, float]:
        reached = int(np.searchsorted(self.amounts, amount + SAME_AMOUNT * abs(amount), side="right"))
        if reached == 0:
            return 0.0, 0.0
        return float(self.lower[reached - 1]), float(self.upper[reached - 1])


@dataclass(frozen=True, eq=False)
class Laws:
    """Some discrete distributions, numbered from 0, with a row for each amount. Rows are sorted by law, then amount."""

    law: Ints
    amount: Floats
    probability: Floats


@dataclass(frozen=True, eq=False)
class _Batch:
    """Groups of like assets, one in each column, that have the same number of outcomes.

    The likeliest outcome has the probability `usual`. Each other one has a row, with its excess over the likeliest.
    """

    usual: Floats
    excess: Floats
    probability: Floats
    count: Ints


def convolve(laws: Laws, law: Ints, weight: Floats, count: Ints, degree: int | None = None) -> SpendDistribution:
    """Add up independent assets, of which `count[i]` each spend `weight[i]` times an amount drawn from `law[i]`.

    Giving a `degree` forces an enclosure by polynomials of at most that degree.
    """
    total = _Sum(laws, law, weight, count)
    if not total.batches:
        return total.exactly(np.zeros(1), np.ones(1))
    if degree is not None:
        return _enclose(total, degree)
    return _list_totals(total) or _invert_on_lattice(total) or _enclose(total, _DEGREE)


class _Sum:
    """A sum of independent assets, as a `base` amount and the random excess over it."""

    def __init__(self, laws: Laws, law: Ints, weight: Floats, count: Ints) -> None:
        lengths = np.bincount(laws.law)
        first = np.cumsum(lengths) - lengths
        # Within each law, the likeliest outcome is put first.
        is_likeliest = np.flatnonzero(laws.probability == np.maximum.reduceat(laws.probability, first)[laws.law])
        likeliest = is_likeliest[np.searchsorted(is_likeliest, first)]
        order = np.arange(len(laws.law))
        order[first] = likeliest
        order[likeliest] = first
        amount = laws.amount[order]
        probability = (laws.probability / np.bincount(laws.law, laws.probability)[laws.law])[order]
        size = count * weight
        self.base = float(np.sum(size * amount[first][law]))
        self.mean = float(np.sum(size * np.bincount(laws.law, probability * amount)[law]))
        self.least = float(np.sum(size * laws.amount[first][law]))
        self.most = float(np.sum(size * laws.amount[first + lengths - 1][law]))

        outcomes = np.where(size > 0, lengths[law], 1)
        self.batches: list[_Batch] = []
        for length in (np.flatnonzero(np.bincount(outcomes)[2:]) + 2).tolist():
            groups = np.flatnonzero(outcomes == length)
            for part in np.array_split(groups, min(len(groups), 1 + len(groups) * (length - 1) // _TERMS_IN_CACHE)):
                usual = first[law[part]]
                others = usual + np.arange(1, length)[:, None]
                excess = (amount[others] - amount[usual]) * weight[part]
                self.batches.append(_Batch(probability[usual], excess, probability[others], count[part]))
        self.terms = sum(batch.excess.size for batch in self.batches)
        self._window: tuple[float, float] | None = None

    def exactly(self, excess: Floats, probability: Floats) -> SpendDistribution:
        """Return the distribution that gives these probabilities to these rising values of the excess."""
        cumulative = np.maximum.accumulate(np.clip(np.cumsum(probability), 0.0, 1.0))
        cumulative[-1] = 1.0
        # The base and the excess may cancel, so a total is rounded at the scale of the larger one.
        scale = np.maximum(np.maximum(np.abs(excess), abs(self.base)), np.finfo(float).eps)
        unit = 10.0 ** np.floor(-np.log10(SAME_AMOUNT * scale) + 1)
        amounts = np.maximum.accumulate(np.round((self.base + excess) * unit) / unit)
        return SpendDistribution(self.mean, amounts, cumulative, cumulative)

    def window(self) -> tuple[float, float]:
        """Return two values between which the excess lies, but for a negligible probability."""
        if self._window is None:
            low = max(-self._tail_bound(-1.0), self.least - self.base)
            self._window = low, min(self._tail_bound(1.0), self.most - self.base)
        return self._window

    def _tail_bound(self, sign: float) -> float:
        """Bound `sign` times the excess by Chernoff's inequality, which holds for every positive rate."""
        variance = 0.0
        for batch in self.batches:
            mean = np.sum(batch.probability * batch.excess, axis=0)
            variance += np.sum(batch.count * (np.sum(batch.probability * batch.excess**2, axis=0) - mean**2))
        largest = max(np.abs(batch.excess).max() for batch in self.batches)
        rate = 1 / max(np.sqrt(variance / (2 * _TAIL_EXPONENT)), largest / _MAX_EXPONENT)
        best = np.inf
        while True:
            exponent = _TAIL_EXPONENT
            for batch in self.batches:
                moment = batch.usual + np.sum(batch.probability * np.exp(sign * rate * batch.excess), axis=0)
                exponent += np.sum(batch.count * np.log(moment))
            if not exponent / rate < best:
                return float(best)
            best = exponent / rate
            rate /= 2

    def bound_modulus(self, period: float, points: int, on_lattice: bool) -> Floats:
        """Bound the modulus of the characteristic function at 0 to `points` / 2 cycles in the `period`.

        For one asset, log |φ(t)| ≤ (|φ(t)|² − 1) / 2 ≤ −Σ p₀ pₖ (1 − cos t xₖ), where outcome 0 is the likeliest and xₖ
        is the excess of outcome k. The sum over all assets is one FFT, once each xₖ is shared between two grid points.
        That interpolates a cosine linearly, with an error of at most an eighth of the square of its step.
        """
        position = np.concatenate([batch.excess.ravel() for batch in self.batches]) * (points / period)
        mass = np.concatenate([(batch.count * batch.usual * batch.probability).ravel() for batch in self.batches])
        below = np.floor(position)
        above = mass * (position - below)
        index = below.astype(np.int64) % points
        spectrum = fft.rfft(np.bincount(index, mass - above, points) + np.roll(np.bincount(index, above, points), 1))
        step = 0.0 if on_lattice else 2 * np.pi * np.arange(len(spectrum)) / points
        return np.exp(np.minimum(spectrum.real - mass.sum() * (1 - step**2 / 8), 0.0))

    def transform(self, period: float, start: float, cycles: Ints) -> np.ndarray:
        """Return E exp(−2πi n (excess − start) / period) for each n among the rising numbers of `cycles`."""
        values = np.exp(2j * np.pi * (start / period) * cycles)
        for batch in self.batches:
            several = np.flatnonzero(batch.count > 1)
            for wanted, terms in _rotate(batch, -2j * np.pi / period, cycles):
                factors = terms.sum(axis=1)
                factors += batch.usual
                factors[:, several] **= batch.count[several]
                values[wanted] *= factors.prod(axis=1)
        return values


def _rotate(batch: _Batch, angle: complex, cycles: Ints) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slices of the `cycles`, with probability × exp(n × angle × excess) for each n in the slice.

    Where a slice follows on from the last, one multiplication takes the place of the exponential.
    """
    width = max(1, _TERMS_IN_CACHE // batch.excess.size)
    step = np.exp(width * angle * batch.excess)
    terms = None
    for first in range(0, len(cycles), width):
        wanted = cycles[first : first + width]
        if terms is not None and np.array_equal(wanted, cycles[first - width : first] + width):
            terms *= step
        elif width == 1 and wanted[0] == 1:
            terms = (batch.probability * step)[None]
        else:
            terms = batch.probability * np.exp(angle * wanted[:, None, None] * batch.excess)
        yield slice(first, first + width), terms


class _TooManyTotalsError(Exception):
    """Listing the totals would take too long."""


def _list_totals(total: _Sum) -> SpendDistribution | None:
    """List every total, or return None if there are too many. Like assets are added by repeated doubling."""
    if sum(len(batch.count) for batch in total.batches) > _MAX_LISTED_GROUPS:
        return None
    sums_formed = 0

    def add(left: tuple[Floats, Floats], right: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        nonlocal sums_formed
        sums_formed += len(left[0]) * len(right[0])
        if sums_formed > _MAX_LISTED_SUMS:
            raise _TooManyTotalsError
        probability = np.outer(right[1], left[1]).ravel()
        kept = probability > _NEGLIGIBLE_TOTAL
        amounts = np.add.outer(right[0], left[0]).ravel()[kept]
        order = np.argsort(amounts, kind="stable")
        amounts = amounts[order]
        is_new = np.diff(amounts) > SAME_AMOUNT * np.abs(amounts[1:] + total.base)
        starts = np.flatnonzero(np.append(True, is_new))
        return amounts[starts], np.add.reduceat(probability[kept][order], starts)

    listed = (np.zeros(1), np.ones(1))
    try:
        for batch in total.batches:
            for group, count in enumerate(batch.count.tolist()):
                power = (
                    np.append(0, batch.excess[:, group]),
                    np.append(batch.usual[group], batch.probability[:, group]),
                )
                for digit in range(int(count).bit_length()):
                    if digit:
                        power = add(power, power)
                    if int(count) >> digit & 1:
                        listed = add(listed, power)
    except _TooManyTotalsError:
        return None
    return total.exactly(*listed)


def _find_unit(total: _Sum, width: float) -> float | None:
    """Return an amount of which every excess is a multiple, or None if `width` would hold too many of them."""
    excess = np.abs(np.concatenate([batch.excess.ravel() for batch in total.batches]))
    unit = float(excess.min())
    while width <= unit * _MAX_LATTICE:
        multiples = excess / unit
        misfits = np.abs(multiples - np.round(multiples)) > SAME_AMOUNT * multiples
        if not misfits.any():
            return unit
        divisor = Fraction(multiples[misfits.argmax()]).limit_denominator(_MAX_LATTICE).denominator
        if divisor == 1:
            return None
        unit /= divisor
    return None


def _invert_on_lattice(total: _Sum) -> SpendDistribution | None:
    """Give the probability of each point of the lattice on which the totals lie, or None if none is small enough."""
    low, high = total.window()
    unit = _find_unit(total, high - low)
    if unit is None:
        return None
    first = round(low / unit)
    length = round(high / unit) - first + 1
    points = fft.next_fast_len(length, real=True)
    modulus = total.bound_modulus(points * unit, points, on_lattice=True)
    cycles = np.flatnonzero(modulus > _NEGLIGIBLE_ON_LATTICE)
    if len(cycles) * total.terms > _MAX_TERMS:
        return None
    spectrum = np.zeros(len(modulus), dtype=complex)
    spectrum[cycles] = total.transform(points * unit, first * unit, cycles)
    return total.exactly((first + np.arange(length)) * unit, fft.irfft(spectrum, points)[:length])


def _enclose(total: _Sum, degree: int) -> SpendDistribution:
    """Enclose the distribution function on a grid.

    Let U be the excess, scaled so that the window lies inside (0, 1), and let ψ(y) = y − ⌊y⌋ − ½ be the sawtooth. Then
    P(U ≤ x) = ½ + x − E U − E ψ(x − U). Vaaler's polynomial of degree N differs from ψ by at most Fejér's kernel
    divided by 2N + 2, and the expectations of both need only the characteristic function at 1 to N cycles.
    """
    low, high = total.window()
    # The padding keeps the two ends of the window, which are neighbours on the circle, apart.
    padding = max(high - low, SAME_AMOUNT * (total.most - total.least)) / 16
    start = low - padding
    period = high + padding - start
    points = _OVERSAMPLING * degree
    modulus = total.bound_modulus(period, points, on_lattice=False)[: degree + 1]
    cycles = np.flatnonzero(modulus > _NEGLIGIBLE_ON_GRID)[1:]
    affordable = max(_MAX_TERMS // total.terms, _MIN_DEGREE)
    if len(cycles) > affordable:
        degree = int(cycles[affordable]) - 1
        cycles = cycles[:affordable]
    values = total.transform(period, start, cycles)

    share = cycles / (degree + 1)
    damping = np.pi * share * (1 - share) / np.tan(np.pi * share) + share
    spectrum = np.zeros((2, points // 2 + 1), dtype=complex)
    spectrum[0, cycles] = values * damping / (2j * np.pi * cycles)
    spectrum[1, cycles] = values * (1 - share) / (2 * degree + 2)
    spectrum[1, 0] = 1 / (2 * degree + 2)
    waves, radius = fft.irfft(spectrum, points, norm="forward")
    skipped = np.delete(np.arange(1, degree + 1), cycles - 1)
    radius += _MARGIN + np.sum(modulus[skipped] * (1 / (np.pi * skipped) + 1 / (degree + 1)))
    grid = np.arange(points) / points
    centre = 0.5 + grid - (total.mean - total.base - start) / period + waves

    # A distribution function never falls, so a lower bound holds to its right and an upper bound to its left.
    amounts = total.base + start + grid * period
    lower = np.maximum.accumulate(np.clip(centre - radius, 0.0, 1.0))
    upper = np.minimum.accumulate(np.clip(centre + radius, 0.0, 1.0)[::-1])[::-1]
    # No total lies outside the least and the most that can be spent.
    first = int(np.searchsorted(amounts, total.least, side="right"))
    end = int(np.searchsorted(amounts, total.most))
    return SpendDistribution(
        total.mean,
        amounts=np.concatenate([[total.least], amounts[first:end], [total.most]]),
        lower=np.concatenate([[0.0], lower[first:end], [1.0]]),
        upper=np.append(np.append(upper, 1.0)[first : end + 1], 1.0),
    )
