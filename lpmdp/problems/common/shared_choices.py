"""How a kind with continuous choices lets one set of those choices be searched for in many scenarios at once.

There are two ways. If the kind's answer is one schedule, it gives a `ScheduleSpace`, in which a schedule is a point
with the same meaning in every scenario. If its answer is a policy, it offers finite menus of values, each of which
makes an ordinary MDP.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.problems.common.capabilities import Capability, ChoiceValues, SearchContext
from lpmdp.problems.common.search import Rates, ScheduleProgram

PolicyColumns = Mapping[str, Sequence[Any]]
"""A policy as the columns of its table."""
Shape = Any
"""The discrete part of a schedule, such as its number of intervals, in a hashable form of the kind's own."""

# A time keeps this many digits, which drops the rounding of its logarithm, so that a bound of 20 comes back as 20.
_TIME_DIGITS = 14


def time_at(coordinate: float) -> float:
    """Return the time whose logarithm is this coordinate."""
    return float(f"{np.exp(coordinate):.{_TIME_DIGITS}g}")


@dataclass(frozen=True, eq=False)
class Schedule:
    """A discrete `shape`, and the continuous values that go with it. A time is given by its logarithm."""

    shape: Shape
    point: Floats


class ScheduleSpace(ABC):
    """The schedules of one model, with the `program` that judges them against its limits."""

    program: ScheduleProgram

    @abstractmethod
    def locate(self, policy: PolicyColumns) -> Schedule:
        """Return the schedule that a policy follows."""

    @abstractmethod
    def choice(self, schedule: Schedule) -> ChoiceValues:
        """Return the choice whose MDP has this schedule as its only policy."""

    @abstractmethod
    def bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each coordinate."""

    @abstractmethod
    def rates(self, shape: Shape, points: Floats) -> Rates:
        """Return the cost and the measures per time unit, for a point in each row."""

    @abstractmethod
    def neighbours(self, schedule: Schedule) -> list[Schedule]:
        """Return similar schedules of other shapes."""

    def is_time(self, schedule: Schedule) -> Bools:
        """Mark the coordinates that are logarithms of times."""
        return np.ones(len(schedule.point), dtype=bool)

    def adapt(self, choice: ChoiceValues) -> ChoiceValues:
        """Return another scenario's choice, with this model's own values for whatever the user does not choose."""
        return choice


class SharesChoices(Capability):
    @abstractmethod
    def why_not_shared(self, other: Self) -> str | None:
        """Return the reason, with a cure, why no choices can mean the same in this model and in another."""


class SharesSchedule(SharesChoices):
    @abstractmethod
    def schedule_space(self, context: SearchContext) -> ScheduleSpace: ...


class SharesMenus(SharesChoices):
    @abstractmethod
    def coarse_menus(self, policies: Sequence[PolicyColumns]) -> list[ChoiceValues]:
        """Return choices that together cover all the allowed values, and more finely those that the policies use."""

    @abstractmethod
    def finer_menus(self, policy: PolicyColumns, ratio: float) -> list[ChoiceValues]:
        """Return choices that offer a policy's values, and some others whose neighbours differ by this `ratio`."""
