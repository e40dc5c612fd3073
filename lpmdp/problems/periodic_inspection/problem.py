"""How often to inspect for a developing defect, or to test for a hidden failure."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Step
from lpmdp.mdp.policy_table import POLICY_ROLES
from lpmdp.problems.common.capabilities import Choice, ChoiceValues, PolicyReader, SearchContext
from lpmdp.problems.common.schedule_table import read_schedule_rows
from lpmdp.problems.common.shared_choices import ScheduleSpace, SharesSchedule
from lpmdp.problems.periodic_inspection.cycle import schedule_mdp
from lpmdp.problems.periodic_inspection.keys import INSPECT, MAX_COUNT, REPLACE, IntervalRange, PeriodicInspectionKeys
from lpmdp.problems.periodic_inspection.presenter import PeriodicInspectionPresenter
from lpmdp.problems.periodic_inspection.search import search_schedule
from lpmdp.problems.periodic_inspection.shared import PeriodicSchedules, why_not_shared
from lpmdp.problems.periodic_inspection.simulation import make_simulator
from lpmdp.tables.roles import Role
from lpmdp.tables.sheet import Sheet


class PeriodicInspection(PeriodicInspectionKeys, PolicyReader, SharesSchedule):
    """Inspection at a fixed interval: proof tests for hidden failures, and inspections within a P-F interval.

    The search's choice holds the `interval`, and `replace_after`, the number of the inspection at which a sound unit
    is renewed. That is None if it never is.

    Examples
    --------
    >>> pump = lpmdp.PeriodicInspection(
    ...     lifetime={"distribution": "exponential", "scale": 1500},
    ...     hidden=True,
    ...     intervals={"min": 1, "max": 365},
    ...     inspection={"cost": 120},
    ...     failure={"cost": 2000},
    ...     downtime_cost=200,
    ...     objective={"criterion": "average"},
    ... )
    >>> round(lpmdp.solve(pump).decisions["interval"], 2)
    42.98
    """

    # A schedule is one interval and one count, so its table needs no states or actions.
    policy_roles: ClassVar[tuple[Role, ...]] = (
        *(replace(role, required=False) if role.name in ("state", "action") else role for role in POLICY_ROLES),
        Role("replace_after", required=False),
    )

    def presenter(self) -> PeriodicInspectionPresenter:
        return PeriodicInspectionPresenter(self)

    @property
    def searches(self) -> bool:
        return True

    def choose(self, context: SearchContext) -> Choice | None:
        return search_schedule(self, context)

    def build(self, choice: ChoiceValues = None) -> MDP:
        if choice is None:
            raise InputError("this model's interval comes from a search, so it has no MDP until it is solved.")
        return schedule_mdp(self, choice, self.objective)

    def admits(self, choice: ChoiceValues) -> bool:
        interval = choice["interval"]
        count = choice["replace_after"]
        if count is not None and not (self.preventive and type(count) is int and 1 <= count <= MAX_COUNT):
            return False
        if isinstance(self.intervals, IntervalRange):
            return self.intervals.min <= interval <= self.intervals.max
        return interval in self.intervals

    def schedule_space(self, context: SearchContext) -> ScheduleSpace:
        return PeriodicSchedules(self, context)

    def why_not_shared(self, other: Self) -> str | None:
        return why_not_shared(self, other)

    def simulator(self, mdp: MDP, choice: ChoiceValues) -> Step:
        return make_simulator(self, mdp, choice)

    def read_policy(self, sheet: Sheet) -> tuple[ChoiceValues, MDP, Policy]:
        """Read one row with an `interval` and perhaps `replace_after`, or a policy table with a row for each state."""
        if "interval" not in sheet:
            raise InputError(f'{sheet.name}: there is no column "interval". Give the time between inspections.')
        intervals = sheet.numbers("interval")
        sheet.require(intervals > 0, "interval", "It must be above 0.")
        sheet.require(intervals == intervals[0], "interval", "A schedule has one interval: write the same in each row.")
        count = _read_count(sheet)
        if count is not None and self.preventive is None:
            raise InputError(f"{sheet.name}: it renews a sound unit, but the model has no such job. Add preventive.")
        if count is not None and count > MAX_COUNT:
            raise InputError(f"{sheet.name}: it renews after {count:,} inspections. Give at most {MAX_COUNT:,}.")
        choice = {"interval": float(intervals[0]), "replace_after": count}
        mdp = self.build(choice)
        return choice, mdp, Policy.of(mdp.first_pair[:-1])


def _read_count(sheet: Sheet) -> int | None:
    """Return the number of the inspection at which a user's policy renews a sound unit, or None if it never does."""
    if "probability" in sheet:
        sheet.require(sheet.numbers("probability", blank=1.0) == 1, "probability", "A schedule does not mix: write 1.")
    if "replace_after" in sheet:
        if len(sheet) > 1 or "action" in sheet:
            raise InputError(
                f"{sheet.name}: with replace_after, a schedule is one row with no action. Delete the rest."
            )
        counts = sheet.numbers("replace_after", blank=np.inf)
        is_count = (counts >= 1) & (counts == np.floor(counts))
        sheet.require(is_count, "replace_after", "Give a whole number of 1 or more, or leave it blank for never.")
        return int(counts[0]) if np.isfinite(counts[0]) else None
    if "action" not in sheet:
        return None
    actions = np.array(sheet.labels("action", [INSPECT, REPLACE]))
    sheet.require(np.isin(actions, [INSPECT, REPLACE]), "action", f'Write "{INSPECT}" or "{REPLACE}".')
    if REPLACE not in actions:
        return None
    if "state" not in sheet:
        raise InputError(f'{sheet.name}: there is no column "state". Add it, or give replace_after in place of action.')
    return len(read_schedule_rows(sheet, 0, continuing=[INSPECT], ending=[REPLACE]))
