"""The search for one schedule that suits many scenarios. It is a local search, so it proves nothing.

It starts from the most promising of the scenarios' own schedules, stretches its times over a wide range, and minimises
by sequential quadratic programming. It then moves to neighbouring shapes for as long as one is better.

The worst regret has kinks, so it is minimised as a variable that must exceed each scenario's regret. If the limits need
hold in only some scenarios, each minimisation imposes them in those that come nearest to meeting them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.hedging.scoring import Scoring
from lpmdp.problems.common.shared_choices import Schedule, ScheduleSpace, Shape

# The best starts of this many different shapes are minimised.
_DESCENDED_STARTS = 3
# A start's times are multiplied by each of these factors, to look for a better basin or for one within the limits.
_STRETCHES = 2.0 ** np.array([-6, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 6])
# The search moves to a neighbouring shape at most this many times.
_MAX_MOVES = 30
# Of the neighbours of a schedule, this many that look best as they stand are minimised.
_DESCENDED_NEIGHBOURS = 3
# The scenarios in which the limits are imposed are chosen again at most this many times.
_MAX_SELECTIONS = 4
# One minimisation takes at most this many steps.
_MAX_STEPS = 60
# A minimisation ends when a step gains less than this share of the cost.
_DESCENT_TOLERANCE = 1e-11
# The step of the finite differences. Its square is near the error of the kinds' quadrature.
_DIFFERENCE_STEP = 1e-7
# The search aims this share inside each bound, so that the certified figures are inside it too.
_MARGIN = 1e-8
# A limit counts as met up to this share of its bound, which is within the checks' tolerance.
_FEASIBILITY_TOLERANCE = 1e-10
# Scores that differ by less than this share of the cost are ties.
_TIE = 1e-9
# This stands in for a figure that overflows, since the minimiser takes no infinities.
_HUGE = 1e30


@dataclass(frozen=True, eq=False)
class Judged:
    """A schedule, with its figures over all the scenarios."""

    schedule: Schedule
    score: float
    violation: float
    """How far the limits are from holding in enough scenarios, as a share of a bound. It is 0 if they do hold."""
    cost_scale: float
    nearest: Ints
    """The required number of scenarios that come nearest to meeting the limits."""

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.score

    def beats(self, other: "Judged") -> bool:
        if self.violation or other.violation:
            return self.violation < other.violation * (1 - _TIE)
        return self.score < other.score - _TIE * other.cost_scale


class ScheduleSearch:
    """Searches the schedules that the `nominal` model and all the scenarios have in common."""

    def __init__(self, nominal: ScheduleSpace, spaces: Sequence[ScheduleSpace], scoring: Scoring) -> None:
        self._nominal = nominal
        self._spaces = spaces
        self._scoring = scoring
        self._known_bounds: dict[Shape, tuple[Floats, Floats]] = {}

    def run(self, starts: Sequence[Schedule]) -> list[Judged]:
        """Return the schedules found that meet the limits, with the best first. The first start wins a tie."""
        found = []
        for start in starts:
            found += self._judge(start.shape, np.clip(start.point, *self._bounds(start.shape))[None])
            if clock.out_of_time():
                break
        by_shape: dict[Shape, Judged] = {}
        for judged in sorted(found, key=lambda judged: judged.rank):
            by_shape.setdefault(judged.schedule.shape, judged)
        chosen = list(by_shape.values())[:_DESCENDED_STARTS]
        found += [self._descend(self._stretch(judged)) for judged in chosen]

        descended = {judged.schedule.shape for judged in chosen}
        best = _first_best(found)
        for _ in range(_MAX_MOVES):
            found += self._try_neighbours(best, descended)
            previous = best
            best = _first_best(found)
            if best is previous:
                break
        ranked = [best, *sorted((judged for judged in found if judged is not best), key=lambda judged: judged.rank)]
        return [judged for judged in ranked if not judged.violation]

    def _try_neighbours(self, best: Judged, descended: set[Shape]) -> list[Judged]:
        """Minimise from the most promising neighbours whose shapes are not yet among those `descended`."""
        neighbours = []
        for schedule in self._nominal.neighbours(best.schedule):
            if schedule.shape not in descended and not clock.out_of_time():
                neighbours += self._judge(schedule.shape, np.clip(schedule.point, *self._bounds(schedule.shape))[None])
        chosen = sorted(neighbours, key=lambda judged: judged.rank)[:_DESCENDED_NEIGHBOURS]
        descended.update(judged.schedule.shape for judged in chosen)
        return [self._descend(judged) for judged in chosen]

    def _bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        if shape not in self._known_bounds:
            bounds = np.array([space.bounds(shape) for space in (self._nominal, *self._spaces)])
            lower = bounds[:, 0].max(axis=0)
            upper = bounds[:, 1].min(axis=0)
            if (lower > upper).any():
                raise InputError("the scenarios allow no interval in common. Give them all the same range.")
            self._known_bounds[shape] = (lower, upper)
        return self._known_bounds[shape]

    def _figures(self, shape: Shape, points: Floats) -> tuple[Floats, Floats]:
        """Return the cost rates by scenario and point, and the excesses by scenario, bound and point."""
        costs = []
        excesses = []
        with np.errstate(all="ignore"), clock.unlimited():
            for space in self._spaces:
                rates = space.rates(shape, points)
                costs.append(rates["cost"])
                excesses.append(space.program.excess(rates))
        return _finite(np.array(costs)), _finite(np.array(excesses))

    def _judge(self, shape: Shape, points: Floats) -> list[Judged]:
        costs, excesses = self._figures(shape, points)
        judged = []
        for point, point_costs, worst in zip(points, costs.T, excesses.max(axis=1).T, strict=True):
            nearest = np.argsort(worst, kind="stable")[: self._scoring.required]
            violation = max(float(worst[nearest[-1]]) - _FEASIBILITY_TOLERANCE, 0.0)
            if point_costs.max() >= _HUGE:
                violation = math.inf
            scale = float(np.abs(point_costs).mean()) or 1.0
            judged.append(Judged(Schedule(shape, point), self._scoring.score(point_costs), violation, scale, nearest))
        return judged

    def _stretch(self, start: Judged) -> Judged:
        """Return the best of the schedules that multiply all of this one's times by one factor."""
        schedule = start.schedule
        is_time = self._nominal.is_time(schedule)
        if not is_time.any() or clock.out_of_time():
            return start
        points = np.clip(schedule.point + np.log(_STRETCHES)[:, None] * is_time, *self._bounds(schedule.shape))
        return _first_best([start, *self._judge(schedule.shape, np.unique(points, axis=0))])

    def _descend(self, start: Judged) -> Judged:
        """Move to a local minimum of the same shape."""
        best = start
        for _ in range(_MAX_SELECTIONS):
            if not len(best.schedule.point) or best.violation == math.inf or clock.out_of_time():
                break
            (reached,) = self._judge(best.schedule.shape, self._minimise(best)[None])
            if not reached.beats(best):
                break
            is_same_selection = set(reached.nearest) == set(best.nearest)
            best = reached
            if is_same_selection and not best.violation:
                break
        return best

    def _minimise(self, start: Judged) -> Floats:
        """Minimise a last variable that bounds the score, with the limits imposed in the start's nearest scenarios."""
        shape = start.schedule.shape
        lower, upper = self._bounds(shape)
        known: dict[bytes, tuple[Floats, Floats]] = {}

        def slacks_and_jacobian(variables: Floats) -> tuple[Floats, Floats]:
            if (key := variables.tobytes()) not in known:
                known.clear()
                known[key] = self._linearise(start, np.clip(variables[:-1], lower, upper), float(variables[-1]))
            return known[key]

        def stop_if_out_of_time(variables: Floats) -> None:
            if clock.out_of_time():
                raise _Stopped(variables)

        first = np.append(start.schedule.point, start.score / start.cost_scale)
        gradient = np.eye(len(first))[-1]
        slacks = {
            "type": "ineq",
            "fun": lambda variables: slacks_and_jacobian(variables)[0],
            "jac": lambda variables: slacks_and_jacobian(variables)[1],
        }
        try:
            last = minimize(
                lambda variables: (variables[-1], gradient),
                first,
                jac=True,
                method="SLSQP",
                bounds=[*zip(lower, upper, strict=True), (None, None)],
                constraints=[slacks],
                callback=stop_if_out_of_time,
                options={"maxiter": _MAX_STEPS, "ftol": _DESCENT_TOLERANCE},
            ).x
        except _Stopped as stopped:
            last = stopped.variables
        return np.clip(last[:-1], lower, upper) if np.isfinite(last).all() else start.schedule.point

    def _linearise(self, start: Judged, point: Floats, ceiling: float) -> tuple[Floats, Floats]:
        """Return the slacks that must not be negative, and their derivatives by the point and by the `ceiling`."""
        shape = start.schedule.shape
        _, upper = self._bounds(shape)
        steps = np.where(point + _DIFFERENCE_STEP <= upper, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        costs, excesses = self._figures(shape, np.vstack([point, point + np.diag(steps)]))
        terms = self._scoring.terms(costs) / start.cost_scale
        slacks = np.vstack([ceiling - terms, -_MARGIN - excesses[start.nearest].reshape(-1, len(point) + 1)])
        by_ceiling = np.arange(len(slacks)) < len(terms)
        return slacks[:, 0].copy(), np.column_stack([(slacks[:, 1:] - slacks[:, :1]) / steps, by_ceiling])


class _Stopped(Exception):
    """The time limit ended a minimisation at these variables."""

    def __init__(self, variables: Floats) -> None:
        super().__init__()
        self.variables = variables


def _finite(figures: Floats) -> Floats:
    return np.where(np.isfinite(figures), np.minimum(figures, _HUGE), _HUGE)


def _first_best(found: Sequence[Judged]) -> Judged:
    best = found[0]
    for judged in found[1:]:
        if judged.beats(best):
            best = judged
    return best
