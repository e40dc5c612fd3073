"""Imperfect-PM schedules that several scenarios can share.

A shape is the number of intervals. The point has the improvement factors that are free to choose, and then the
logarithms of the lengths that are free to choose.
"""

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.problems.common.capabilities import ChoiceValues, SearchContext
from lpmdp.problems.common.search import Rates, ScheduleProgram
from lpmdp.problems.common.shared_choices import PolicyColumns, Schedule, ScheduleSpace, Shape
from lpmdp.problems.imperfect_pm.keys import ImperfectPMKeys
from lpmdp.problems.imperfect_pm.schedules import ScheduleFamily

# A PM that is added to a cycle with none starts from this improvement factor.
_FIRST_IMPROVEMENT = 0.5


class ImperfectPMSchedules(ScheduleSpace):
    def __init__(self, keys: ImperfectPMKeys, context: SearchContext) -> None:
        self.program = ScheduleProgram(context, keys.measures)
        self._keys = keys
        self._log_median = float(np.log(keys.lifetime.life.median))

    def _offset(self, family: ScheduleFamily) -> Floats:
        """Return the difference from the family's own points, whose lengths are in units of this model's median."""
        return family.point(0.0, self._log_median)

    def locate(self, policy: PolicyColumns) -> Schedule:
        count = list(policy["action"]).index("replace") + 1
        factors = np.array(policy["improvement_factor"][: count - 1], dtype=float)
        return Schedule(count, ScheduleFamily(self._keys, count).point(factors, np.log(policy["interval"][:count])))

    def choice(self, schedule: Schedule) -> ChoiceValues:
        family = ScheduleFamily(self._keys, schedule.shape)
        lengths, factors = family.schedule((schedule.point - self._offset(family))[None])
        return {"intervals": lengths[0].tolist(), "improvement_factors": factors[0, :-1].tolist(), "fixed": True}

    def bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        family = ScheduleFamily(self._keys, shape)
        lower, upper = family.bounds()
        return lower + self._offset(family), upper + self._offset(family)

    def rates(self, shape: Shape, points: Floats) -> Rates:
        family = ScheduleFamily(self._keys, shape)
        return family.rates(points - self._offset(family))

    def neighbours(self, schedule: Schedule) -> list[Schedule]:
        factors, log_lengths = ScheduleFamily(self._keys, schedule.shape).split(schedule.point)
        # The last values are repeated for an interval that is added.
        factors = np.append(factors, factors[-1] if len(factors) else _FIRST_IMPROVEMENT)
        log_lengths = np.append(log_lengths, log_lengths[-1:])
        counts = [count for count in (schedule.shape - 1, schedule.shape + 1) if 1 <= count <= self._keys.max_intervals]
        return [Schedule(count, ScheduleFamily(self._keys, count).point(factors, log_lengths)) for count in counts]

    def is_time(self, schedule: Schedule) -> Bools:
        return np.arange(len(schedule.point)) >= ScheduleFamily(self._keys, schedule.shape).factor_count

    def adapt(self, choice: ChoiceValues) -> ChoiceValues:
        """A known PM's improvement factor is a fact about the scenario, and not a choice."""
        known = self._keys.improvement.factor
        if known is None:
            return choice
        return choice | {"improvement_factors": [known] * len(choice["improvement_factors"])}


def why_not_shared(keys: ImperfectPMKeys, other: ImperfectPMKeys) -> str | None:
    """Return the reason why no schedule can mean the same in two models, if there is one."""
    if keys.schedule != other.schedule:
        return "the scenarios have different types of schedule. Hedge each value of schedule separately."
    if (keys.improvement.factor is None) != (other.improvement.factor is None):
        return "the improvement factor is chosen in some scenarios and known in others. Hedge those separately."
    if keys.schedule != "failure-limit":
        return None
    if keys.limit_age != other.limit_age or keys.improvement.factor != other.improvement.factor:
        return (
            "the intervals of a failure-limit schedule follow from the lifetime, the limit and the improvement "
            'factor, so these scenarios have no schedule in common. Use schedule = "periodic" or "sequential".'
        )
    return None
