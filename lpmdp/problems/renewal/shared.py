"""Renewal schedules that several scenarios can share.

A shape says, for each life of the cycle, whether it has a PM. The point has the logarithm of the age of each PM.
"""

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.problems.common.capabilities import ChoiceValues, SearchContext
from lpmdp.problems.common.search import Rates, ScheduleProgram
from lpmdp.problems.common.shared_choices import PolicyColumns, Schedule, ScheduleSpace, Shape, time_at
from lpmdp.problems.renewal.keys import RenewalKeys
from lpmdp.problems.renewal.space import AgeSpace
from lpmdp.problems.renewal.spells import BUY, cycle_rates

Ages = list[float | None]
"""The PM age of each life, or None if it runs to failure."""


class RenewalSchedules(ScheduleSpace):
    def __init__(self, keys: RenewalKeys, context: SearchContext) -> None:
        self.program = ScheduleProgram(context, keys.measures)
        self._keys = keys
        self._space = AgeSpace(keys, self.program)

    def locate(self, policy: PolicyColumns) -> Schedule:
        lives = next((life for life, action in enumerate(policy["action"], 1) if action.endswith(BUY)), 1)
        return _schedule_of(list(policy["interval"][:lives]))

    def choice(self, schedule: Schedule) -> ChoiceValues:
        return {"ages": [[age] for age in _ages_of(schedule)], "fixed": True}

    def bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        lower, upper = np.log(self._space.ages(np.array(self._space.bounds(len(shape)))))
        return lower[list(shape)], upper[list(shape)]

    def rates(self, shape: Shape, points: Floats) -> Rates:
        ages = np.full((len(points), len(shape)), np.inf)
        ages[:, list(shape)] = np.exp(points)
        return cycle_rates(self._keys, ages)

    def neighbours(self, schedule: Schedule) -> list[Schedule]:
        keys = self._keys
        ages = _ages_of(schedule)
        cycles = []
        if len(ages) > 1:
            cycles.append(ages[:-1])
        if len(ages) < keys.max_cycle_lives:
            cycles.append([*ages, ages[-1]])
        if keys.may_run_to_failure:
            medians = (keys.lifetime.life.median * keys.scales(len(ages))).tolist()
            for life, age in enumerate(ages):
                cycles.append([*ages[:life], medians[life] if age is None else None, *ages[life + 1 :]])
        return [_schedule_of(cycle) for cycle in cycles]


def _schedule_of(ages: Ages) -> Schedule:
    return Schedule(tuple(age is not None for age in ages), np.log([age for age in ages if age is not None]))


def _ages_of(schedule: Schedule) -> Ages:
    timed = map(time_at, schedule.point)
    return [next(timed) if has_pm else None for has_pm in schedule.shape]
