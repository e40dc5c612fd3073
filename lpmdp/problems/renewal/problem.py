"""When to do planned work on equipment whose every repair shortens, or lengthens, its next life."""

from typing import ClassVar, Self

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Step
from lpmdp.problems.common.calendar import Steppable, Stepped
from lpmdp.problems.common.capabilities import Choice, ChoiceValues, PolicyReader, SearchContext
from lpmdp.problems.common.schedule_table import read_schedule_rows
from lpmdp.problems.common.shared_choices import ScheduleSpace, SharesSchedule
from lpmdp.problems.presenter import ReleasedCautions, ReleasedSections
from lpmdp.problems.renewal.ages import search_ages
from lpmdp.problems.renewal.keys import RenewalKeys
from lpmdp.problems.renewal.presenter import RenewalPresenter
from lpmdp.problems.renewal.shared import RenewalSchedules
from lpmdp.problems.renewal.simulation import make_simulator
from lpmdp.problems.renewal.space import TOLERATED_OVERFLOW
from lpmdp.problems.renewal.spells import BUY, PM, RUN, spells_mdp
from lpmdp.problems.renewal.steps import discretise
from lpmdp.tables.sheet import Sheet

# A saved interval may exceed `max_interval` by this share, which allows for rounding in the search's logarithms.
_INTERVAL_TOLERANCE = 1e-9


class Renewal(RenewalKeys, Steppable, PolicyReader, SharesSchedule, ReleasedCautions, ReleasedSections):
    """Age and block replacement, with lives that may shrink.

    The search's choice holds the `ages` on offer for each life, and whether the number of lives is `fixed`.

    Examples
    --------
    >>> life = {"distribution": "weibull", "shape": 2.5, "scale": 10}
    >>> average = {"criterion": "average"}
    >>> problem = lpmdp.Renewal(policy="age", lifetime=life, pm_cost=1, failure_cost=5, objective=average)
    >>> round(lpmdp.solve(problem).decisions["interval"], 3)
    4.93
    """

    state_noun: ClassVar[str] = "life"

    def presenter(self) -> RenewalPresenter:
        return RenewalPresenter(self)

    @property
    def searches(self) -> bool:
        return True

    def choose(self, context: SearchContext) -> Choice | None:
        if self.objective.start not in (None, "1"):
            raise InputError("objective.start: a schedule starts with new equipment. Delete start.")
        return search_ages(self, context)

    def build(self, choice: ChoiceValues = None) -> MDP:
        if choice is None:
            raise InputError("this model's intervals come from a search, so it has no MDP until it is solved.")
        return spells_mdp(self, choice, self.objective)

    def admits(self, choice: ChoiceValues) -> bool:
        ages = [age for offered in choice["ages"] for age in offered]
        return all(map(self._admits_age, ages)) and len(choice["ages"]) <= self.max_cycle_lives

    def _admits_age(self, age: float | None) -> bool:
        if age is None:
            return self.may_run_to_failure
        if not 0 < age <= (self.max_interval or np.inf) * (1 + _INTERVAL_TOLERANCE):
            return False
        return not (self.policy == "block" and self.overflow_probability(age) > TOLERATED_OVERFLOW)

    def in_steps(self, step: float, period: float, alone: EvaluatedPolicy, choice: ChoiceValues) -> Stepped:
        return discretise(self, step, period, self.decisions(alone, choice))

    def schedule_space(self, context: SearchContext) -> ScheduleSpace:
        return RenewalSchedules(self, context)

    def why_not_shared(self, other: Self) -> str | None:
        if self.policy != other.policy:
            return "the scenarios have different types of policy. Hedge each value of policy separately."
        return None

    def simulator(self, mdp: MDP, choice: ChoiceValues) -> Step:
        return make_simulator(self, mdp)

    def read_policy(self, sheet: Sheet) -> tuple[ChoiceValues, MDP, Policy]:
        """Read a table with a row for each life. The age and block policies have a single row, for state 1."""
        actions = (PM, RUN) if self.may_run_to_failure else (PM,)
        if self.policy == "lives":
            rows = read_schedule_rows(sheet, 1, continuing=actions, ending=[action + BUY for action in actions])
        else:
            rows = read_schedule_rows(sheet, 1, continuing=(), ending=actions)
        has_pm = np.isin(range(len(sheet)), rows) & [action.startswith(PM) for action in sheet.labels("action")]
        if has_pm.any() and "interval" not in sheet:
            raise InputError(f'{sheet.name}: there is no column "interval". Give the age or period of each pm.')
        ages = sheet.numbers("interval", blank=np.nan) if has_pm.any() else np.zeros(len(sheet))
        sheet.require(~has_pm | (ages > 0), "interval", "It must be above 0.")
        choice = {"ages": [[float(ages[row]) if has_pm[row] else None] for row in rows], "fixed": True}
        mdp = self.build(choice)
        return choice, mdp, Policy.of(mdp.first_pair[:-1])
