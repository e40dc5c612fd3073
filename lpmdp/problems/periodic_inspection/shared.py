"""Periodic inspection schedules that several scenarios can share.

A shape is a pair: the interval if it comes from a list, and the count after which a sound unit is renewed. The point
has the logarithm of the interval if that comes from a range, and is otherwise empty.
"""

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.problems.common.capabilities import ChoiceValues, SearchContext
from lpmdp.problems.common.search import Rates, ScheduleProgram
from lpmdp.problems.common.shared_choices import PolicyColumns, Schedule, ScheduleSpace, Shape, time_at
from lpmdp.problems.periodic_inspection.cycle import rates
from lpmdp.problems.periodic_inspection.keys import MAX_COUNT, MEASURES, REPLACE, IntervalRange, PeriodicInspectionKeys

# The count may also change by this factor in one move, since steps of 1 are slow where it is large.
_COUNT_STRIDE = 1.3


class PeriodicSchedules(ScheduleSpace):
    def __init__(self, keys: PeriodicInspectionKeys, context: SearchContext) -> None:
        self.program = ScheduleProgram(context, (*MEASURES, *keys.measures))
        self._keys = keys

    def _schedule_of(self, interval: float, count: int | None) -> Schedule:
        if isinstance(self._keys.intervals, IntervalRange):
            return Schedule((None, count), np.log([interval]))
        return Schedule((interval, count), np.zeros(0))

    def _interval(self, shape: Shape, point: Floats) -> float:
        allowed = self._keys.intervals
        if isinstance(allowed, IntervalRange):
            return float(np.clip(time_at(point[0]), allowed.min, allowed.max))
        return float(shape[0])

    def locate(self, policy: PolicyColumns) -> Schedule:
        count = next((count for count, action in enumerate(policy["action"], 1) if action == REPLACE), None)
        return self._schedule_of(policy["interval"][0], count)

    def choice(self, schedule: Schedule) -> ChoiceValues:
        return {"interval": self._interval(schedule.shape, schedule.point), "replace_after": schedule.shape[1]}

    def bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        allowed = self._keys.intervals
        if isinstance(allowed, IntervalRange):
            return np.log([allowed.min]), np.log([allowed.max])
        return np.zeros(0), np.zeros(0)

    def rates(self, shape: Shape, points: Floats) -> Rates:
        by_point = [rates(self._keys, self._interval(shape, point), shape[1]) for point in points]
        return {name: np.array([each[name] for each in by_point]) for name in by_point[0]}

    def neighbours(self, schedule: Schedule) -> list[Schedule]:
        keys = self._keys
        interval = self._interval(schedule.shape, schedule.point)
        count = schedule.shape[1]
        moves: list[tuple[float, int | None]] = []
        if not isinstance(keys.intervals, IntervalRange):
            # With another interval, the unit is renewed at about the same age.
            for other in keys.intervals:
                moves.append((other, None if count is None else _nearest_count(count * interval / other)))
        if keys.preventive is not None and count is None:
            moves.append((interval, _nearest_count(keys.lifetime.life.median / interval)))
        elif count is not None:
            counts = (count - 1, count + 1, count / _COUNT_STRIDE, count * _COUNT_STRIDE)
            moves += [(interval, None), *((interval, _nearest_count(other)) for other in counts)]
        return [self._schedule_of(*move) for move in dict.fromkeys(moves) if move != (interval, count)]


def _nearest_count(count: float) -> int:
    return min(max(round(count), 1), MAX_COUNT)


def why_not_shared(keys: PeriodicInspectionKeys, other: PeriodicInspectionKeys) -> str | None:
    """Return the reason why no schedule can mean the same in two models, if there is one."""
    if isinstance(keys.intervals, IntervalRange) != isinstance(other.intervals, IntervalRange):
        return "intervals is a range in some scenarios and a list in others. Give them all the same intervals."
    return None
