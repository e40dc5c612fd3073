"""SciPy's part: local minimisation of a schedule's cost rate, under limits, and the scan that checks it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, suggestion
from lpmdp.mdp.check import Check
from lpmdp.problems.common.complex_step import with_jacobian
from lpmdp.problems.common.protocols import SearchContext

SEARCH_TOLERANCE = 1e-7
"""The share of the cost by which a scanned point may beat the search's answer."""

FULL_DESCENT, SCAN_DESCENT = 1e-15, 1e-11
"""A descent ends when a step gains less than this share. One that only ranks or checks answers can end sooner."""

Rates = Mapping[str, Floats]
"""The `cost` and each measure per time unit, with an entry for each of several points."""

_BROKEN, _HUGE = 1e-10, 1e30
# The search aims this far inside a bound, so that rounding in the linear program cannot put it outside.
_MARGIN = 3e-11


def scan_check(gain: float, scanned: str) -> Check:
    """`gain` is the share of the cost that the best scanned point would save."""
    passed = gain <= SEARCH_TOLERANCE
    if passed:
        says = f"a scan of {scanned} found nothing better; that is evidence of a global optimum, not a proof"
    else:
        says = f"a scan of {scanned} found a choice that saves {gain:.1e} of the cost"
    return Check(passed, says, {"gain": max(gain, 0.0), "tolerance": SEARCH_TOLERANCE})


def refined_minimum(
    function: Callable[[float], float], grid: Floats, values: Floats, tolerance: float = 1e-7
) -> tuple[float, float]:
    """The least point of a function of one positive number, between the neighbours of the grid's best point."""
    from scipy.optimize import minimize_scalar

    at = int(values.argmin())
    best, low, high = float(grid[at]), grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    if best in (low, high) and function(best + 1e-4 * (low + high - 2 * best)) >= values[at]:
        return best, float(values[at])
    ceiling = values[at] + abs(values[at]) + 1  # in place of infinity, which a parabola cannot pass through
    found = minimize_scalar(
        lambda point: min(function(point), ceiling), bounds=(low, high), options={"xatol": tolerance * best}
    )
    return (float(found.x), float(found.fun)) if found.fun < values[at] else (best, float(values[at]))


@dataclass(frozen=True)
class Candidate:
    """`slopes` gives, for each limit, the change in the objective per unit rise of its bound."""

    point: Floats
    objective: float
    slopes: Floats


class ScheduleProgram:
    """The task's objective and limits, as functions of a schedule's rates."""

    def __init__(self, context: SearchContext, own_measures: Iterable[str]) -> None:
        measures = ("spend", "failures", "downtime", "availability", *own_measures)
        if context.has_rules:
            raise InputError("this kind's answer is one schedule, so rules on states do not apply. Use limits instead.")
        self._goal, self.limits = context.goal, context.limits
        for name in [limit.measure for limit in context.limits] + ([context.goal.measure] if context.goal else []):
            if name not in measures:
                raise InputError(f"unknown measure {quoted(name)}. {suggestion(name, measures)}")
        self._sides = [
            (k, limit.measure, 1.0 if side == "max" else -1.0, bound)
            for k, limit in enumerate(context.limits)
            for side, bound in limit.bounds.items()
        ]
        self._scales = np.array([abs(bound - (name == "availability")) or 1.0 for _, name, _, bound in self._sides])

    def objective(self, rates: Rates) -> Floats:
        return rates["cost"] if self._goal is None else self._goal.direction * _rate(rates, self._goal.measure, 0.0)

    def excess(self, rates: Rates) -> Floats:
        """For each bound, how far each point is beyond it, as a share of the bound."""
        beyond = [sign * (_rate(rates, name) - bound) for _, name, sign, bound in self._sides]
        return (np.array(beyond).T / self._scales).T if beyond else np.full((1, *rates["cost"].shape), -1.0)

    def scores(self, rates: Rates) -> Floats:
        """The objective, or infinity where a limit is broken or the cost has no end."""
        objective = self.objective(rates)
        is_finite = np.isfinite(objective) & np.isfinite(rates["cost"])
        return np.where((self.excess(rates).max(axis=0) <= _BROKEN) & is_finite, objective, np.inf)

    def lagrangian(self, rates: Rates, best: Candidate) -> Floats:
        """The objective with each limit priced as at the best point. It is no higher, wherever the limits are kept."""
        total = self.objective(rates)
        for limit, name, sign, bound in self._sides:
            total = total + max(-sign * best.slopes[limit], 0.0) * sign * (_rate(rates, name) - bound)
        return total

    def most_promising(self, rates: Rates) -> int:
        """The best point within the limits, or else the one nearest to them."""
        scores = self.scores(rates)
        if np.isfinite(scores.min()):
            return int(scores.argmin())
        return int(np.nan_to_num(self.excess(rates).max(axis=0), nan=np.inf).argmin())

    def fixed(self, rates: Rates, point: Floats) -> Candidate:
        """A schedule with nothing to adjust."""
        return Candidate(point, float(self.scores(rates)[0]), np.zeros(len(self.limits)))

    def minimise(
        self, rates_of: Callable[[Floats], Rates], start: Floats, lower: Floats, upper: Floats, tolerance: float
    ) -> Candidate:
        """Descend from the start. `rates_of` takes one point a row, and must carry a complex step."""
        from scipy.optimize import minimize

        at_start = rates_of(start[None])
        first, size = self.fixed(at_start, start), abs(float(self.objective(at_start)[0])) or 1.0
        if not np.isfinite(size):
            return first
        last: dict[bytes, tuple[Floats, Floats]] = {}

        def objective_and_excess(points: Floats) -> Floats:
            rates = rates_of(points)
            return np.vstack([self.objective(rates) / size, self.excess(rates)])

        def at(point: Floats) -> tuple[Floats, Floats]:
            """The objective and then each bound's excess, and their gradients. What overflows is huge, and flat."""
            if (key := point.tobytes()) not in last:
                with np.errstate(all="ignore"):
                    values, gradients = with_jacobian(objective_and_excess, point)
                last.clear()
                last[key] = np.fmin(values, _HUGE).clip(min=-_HUGE), np.where(np.abs(gradients) < _HUGE, gradients, 0)
            return last[key]

        within = {
            "type": "ineq",
            "fun": lambda point: -at(point)[0][1:] - _MARGIN,
            "jac": lambda point: -at(point)[1][1:],
        }
        found = minimize(
            lambda point: (at(point)[0][0], at(point)[1][0].copy()),
            start,
            jac=True,
            bounds=list(zip(lower, upper, strict=True)),
            constraints=[within] if self._sides else [],
            method="SLSQP",
            options={"ftol": tolerance, "maxiter": min(400, 30 + 15 * len(start))},
        )
        point = np.clip(found.x, lower, upper)
        free = (point > lower + 1e-9) & (point < upper - 1e-9)
        for _ in range(4):  # SLSQP may stop a hair outside a bound: Newton's steps bring it back
            excess, gradient = (part[1:] for part in at(point))
            if excess.max() <= 0 or not free.any():
                break
            near, point = excess > -1e-8, point.copy()
            point[free] -= np.linalg.lstsq(gradient[near][:, free], excess[near] + _MARGIN)[0]
            point = np.clip(point, lower, upper)
        values, gradients = at(point)
        slopes, held = np.zeros(len(self.limits)), np.flatnonzero(values[1:] > -1e-8)
        if len(held) and free.any():
            multipliers = np.linalg.lstsq(gradients[1:][held][:, free].T, -gradients[0][free])[0].clip(min=0)
            for side, multiplier in zip(held, multipliers, strict=True):
                slopes[self._sides[side][0]] -= self._sides[side][2] * multiplier * size / self._scales[side]
        reached = Candidate(point, float(self.scores(rates_of(point[None]))[0]), slopes)
        return first if first.objective < reached.objective - 1e-9 * size else reached


def _rate(rates: Rates, measure: str, always: float = 1.0) -> Floats:
    return always - rates["downtime"] if measure == "availability" else rates[measure]


def clearly_better(new: float, old: float) -> bool:
    """Better by more than rounding: on a tie, the simpler schedule that came first stays."""
    return new < old if np.isinf(old) else new < old - 1e-10 * abs(old)


def gain_over(found: float, scanned: float) -> float:
    return (found - scanned) / (abs(found) or 1.0) if np.isfinite(scanned) else 0.0
