"""The first and second derivatives of a sequential schedule's rates, for Newton's method.

Interval i has the length x(i), starts at the time s(i) and at the virtual age v(i), and ends at the time t(i). Every
rate is a linear combination of four discounted totals, divided by the discounted length of the cycle:

    repairs        Σ e^(−r·s(i))·F(v(i), x(i)), where F gives the interval's expected failures
    PMs            Σ e^(−r·t(i)) over every interval but the last
    spend on PMs   the same sum, weighted by each PM's cost
    replacements   e^(−r·t(N))

With h for the hazard, ∂F/∂x = e^(−rx)·h(v + x) and ∂F/∂v = ∂F/∂x − h(v) + r·F, so no derivative needs quadrature.
The coordinates are the improvement factors of the N − 1 PMs, followed by the logarithms of the N lengths.
"""

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.problems.common.life import discounted_length
from lpmdp.problems.imperfect_pm.cycle import expected_failures, start_ages
from lpmdp.problems.imperfect_pm.keys import ImperfectPMKeys

# The slope of the hazard is a central difference over this share of the age. Only the Hessian depends on it.
_HAZARD_STEP = 1e-5


class SequentialCycle:
    """One sequential schedule. `rates` has its four totals, each divided by the discounted length of the cycle."""

    def __init__(self, keys: ImperfectPMKeys, lengths: Floats, improvement: Floats) -> None:
        self._keys = keys
        self._rate = keys.objective.rate
        self._lengths = lengths
        self._factors = improvement[:-1]
        self._ages = start_ages(keys, lengths, improvement)
        self._failures = expected_failures(keys.lifetime.life, self._ages, lengths, self._rate)
        ends = np.cumsum(lengths)
        self._end_discount = np.exp(-self._rate * ends)
        self._start_discount = np.append(1.0, self._end_discount[:-1])
        self._pm_costs = keys.pm_cost(self._factors)
        self._duration = float(discounted_length(ends[-1], self._rate))

        count = len(lengths)
        # Row k has what is paid at the end of each interval towards total k. Repairs are paid within the intervals.
        self._paid_at_end = np.zeros((4, count))
        self._paid_at_end[1, :-1] = 1
        self._paid_at_end[2, :-1] = self._pm_costs
        self._paid_at_end[3, -1] = 1
        totals = self._paid_at_end @ self._end_discount
        totals[0] = self._start_discount @ self._failures
        self.rates = totals / self._duration

    def derivatives(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the gradient of each of the four rates, and the Hessian of their sum with these weights."""
        count = len(self._lengths)
        pms = count - 1
        # These are the Jacobians of the intervals' lengths and end times, with respect to the factors and the lengths.
        d_length = np.eye(count, pms + count, pms)
        d_end = np.cumsum(d_length, axis=0)

        gradients, hessian = self._differentiate_payments(weights, d_end)
        gradients[0], repairs_hessian = self._differentiate_repairs(d_length, d_end - d_length)
        hessian += weights[0] * repairs_hessian

        # The quotient rule divides by the cycle's discounted length.
        d_duration = self._end_discount[-1] * d_end[-1]
        gradients = (gradients - np.outer(self.rates, d_duration)) / self._duration
        cross = np.outer(weights @ gradients, d_duration)
        hessian += self._rate * (weights @ self.rates) * np.outer(d_duration, d_end[-1]) - cross - cross.T
        hessian /= self._duration

        # The chain rule converts derivatives in the lengths to derivatives in their logarithms.
        stretch = np.append(np.ones(pms), self._lengths)
        gradients *= stretch
        hessian *= np.outer(stretch, stretch)
        hessian[pms:, pms:] += np.diag(weights @ gradients[:, pms:])
        return gradients, hessian

    def _differentiate_payments(self, weights: Floats, d_end: Floats) -> tuple[Floats, Floats]:
        """Differentiate what is paid at the ends of the intervals. Return the gradients and the weighted Hessian."""
        rate = self._rate
        pms = len(self._factors)
        discounted = self._paid_at_end * self._end_discount
        gradients = -rate * discounted @ d_end
        hessian = rate**2 * (d_end.T * (weights @ discounted)) @ d_end
        if self._keys.improvement.cost is None:
            power = 1 / self._keys.improvement.b
            slope = self._end_discount[:-1] * power * (self._pm_costs - self._keys.pm_fixed_cost) / self._factors
            gradients[2, :pms] += slope
            cross = -rate * weights[2] * slope[:, None] * d_end[:-1]
            hessian[:pms] += cross
            hessian[:, :pms] += cross.T
            hessian[:pms, :pms] += np.diag(weights[2] * slope * (power - 1) / self._factors)
        return gradients, hessian

    def _differentiate_repairs(self, d_length: Floats, d_start: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian of the discounted number of repairs."""
        rate = self._rate
        pms = len(self._factors)
        is_earlier = np.tri(pms + 1, k=-1)
        d_age = np.hstack([-(is_earlier * self._lengths)[:, :-1], is_earlier * np.append(1 - self._factors, 0)])

        (start_hazard, end_hazard), (start_slope, end_slope) = self._hazards()
        repairs = self._start_discount * self._failures
        by_length = self._end_discount * end_hazard
        by_age = by_length - self._start_discount * start_hazard + rate * repairs
        by_length_and_age = self._end_discount * end_slope
        by_length_twice = by_length_and_age - rate * by_length
        by_age_twice = by_length_and_age - self._start_discount * start_slope + rate * by_age

        # Row i of each matrix is the gradient of that partial derivative of interval i's repairs.
        d_repairs = by_length[:, None] * d_length + by_age[:, None] * d_age - rate * repairs[:, None] * d_start
        d_by_length = by_length_twice[:, None] * d_length + by_length_and_age[:, None] * d_age
        d_by_length -= rate * by_length[:, None] * d_start
        d_by_age = by_length_and_age[:, None] * d_length + by_age_twice[:, None] * d_age
        d_by_age -= rate * by_age[:, None] * d_start
        hessian = d_length.T @ d_by_length + d_age.T @ d_by_age - rate * d_start.T @ d_repairs

        # Interval j adds (1 − factor)·length to every later age, and that product has a second derivative of its own.
        later = (by_age @ is_earlier)[:-1]
        factor = np.arange(pms)
        hessian[factor, pms + factor] -= later
        hessian[pms + factor, factor] -= later
        return d_repairs.sum(axis=0), hessian

    def _hazards(self) -> tuple[Floats, Floats]:
        """Return the hazard and its slope, each with a row for the intervals' starts and one for their ends.

        A value that is not finite, as at age 0 in some distributions, counts as 0.
        """
        ages = np.array([self._ages, self._ages + self._lengths])
        nearby = np.multiply.outer([1 - _HAZARD_STEP, 1, 1 + _HAZARD_STEP], ages)
        before, hazard, after = self._keys.lifetime.life.hazard(nearby)
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = (after - before) / (2 * _HAZARD_STEP * ages)
        return np.where(np.isfinite(hazard), hazard, 0), np.where(np.isfinite(slope), slope, 0)
