"""How good a preventive maintenance (PM) to pay for, how often, and when to replace."""

from typing import Self

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.base.concurrency import one_blas_thread
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Step
from lpmdp.problems.common.calendar import Steppable, Stepped
from lpmdp.problems.common.capabilities import Choice, ChoiceValues, PolicyReader, SearchContext
from lpmdp.problems.common.schedule_table import read_schedule_rows
from lpmdp.problems.common.shared_choices import ScheduleSpace, SharesSchedule
from lpmdp.problems.imperfect_pm.cycle import limit_lengths, schedule_mdp, unpack_schedule
from lpmdp.problems.imperfect_pm.keys import ImperfectPMKeys
from lpmdp.problems.imperfect_pm.presenter import ImperfectPMPresenter
from lpmdp.problems.imperfect_pm.schedules import search_schedule
from lpmdp.problems.imperfect_pm.shared import ImperfectPMSchedules, why_not_shared
from lpmdp.problems.imperfect_pm.simulation import make_simulator
from lpmdp.problems.imperfect_pm.steps import discretise
from lpmdp.problems.presenter import ReleasedSections
from lpmdp.tables.sheet import Sheet

# Values in a saved choice that should be equal may differ by this share, through rounding.
_SAVED_TOLERANCE = 1e-9
# A value that the user typed may differ by this share from the one that the model implies.
_TYPED_TOLERANCE = 1e-3


class ImperfectPM(ImperfectPMKeys, Steppable, PolicyReader, SharesSchedule, ReleasedSections):
    """How good a preventive maintenance (PM) to pay for, how often, and when to replace.

    The search's choice holds the `intervals`, the `improvement_factors` between them, and whether N is `fixed`.

    Examples
    --------
    >>> life = {"distribution": "weibull", "shape": 2.5, "scale": 10}
    >>> costs = {"replacement_cost": 50, "repair_cost": 2, "improvement": {"factor": 0.7, "cost": 5}}
    >>> problem = lpmdp.ImperfectPM(schedule="periodic", lifetime=life, **costs, objective={"criterion": "average"})
    >>> lpmdp.solve(problem).status
    'optimal'
    """

    @property
    def searches(self) -> bool:
        return True

    def choose(self, context: SearchContext) -> Choice | None:
        if self.objective.start not in (None, "0"):
            raise InputError("objective.start: a schedule starts with new equipment. Delete start.")
        if self.schedule != "sequential":
            return search_schedule(self, context)
        # Newton's method factorises thousands of small Hessians.
        with one_blas_thread():
            return search_schedule(self, context)

    def build(self, choice: ChoiceValues = None) -> MDP:
        if choice is None:
            raise InputError("this model's schedule comes from a search, so it has no MDP until it is solved.")
        return schedule_mdp(self, choice, self.objective)

    def admits(self, choice: ChoiceValues) -> bool:
        lengths, improvement = unpack_schedule(choice)
        if not len(improvement) == len(lengths) <= self.max_intervals:
            return False
        if not np.all((lengths > 0) & (improvement > 0) & (improvement <= 1)):
            return False
        known = self.improvement.factor
        if known and not np.allclose(improvement[:-1], known, rtol=_SAVED_TOLERANCE, atol=0):
            return False
        if self.schedule == "sequential":
            return True
        implied = limit_lengths(self, improvement) if self.schedule == "failure-limit" else lengths[0]
        return len(set(improvement[:-1])) <= 1 and np.allclose(lengths, implied, rtol=_SAVED_TOLERANCE, atol=0)

    def read_policy(self, sheet: Sheet) -> tuple[ChoiceValues, MDP, Policy]:
        """Read a table with a row for each interval. The state is the number of PMs done before the interval."""
        rows = read_schedule_rows(sheet, first_state=0, continuing=("pm",), ending=("replace",))
        improvement = self._read_factors(sheet, is_pm=np.isin(range(len(sheet)), rows[:-1]))
        factors = np.append(improvement[rows[:-1]], 1.0)
        unused = ~np.isin(range(len(sheet)), rows)
        lengths = sheet.numbers("interval", blank=np.nan) if "interval" in sheet else np.full(len(sheet), np.nan)
        if self.schedule == "failure-limit":
            given = lengths
            lengths = np.zeros(len(sheet))
            lengths[rows] = limit_lengths(self, factors)
            rule = "In a failure-limit schedule it follows from the improvement factors: leave it empty."
            sheet.require(unused | ~(np.abs(given - lengths) > _TYPED_TOLERANCE * lengths), "interval", rule)
        elif "interval" not in sheet:
            raise InputError(f'{sheet.name}: there is no column "interval". Give the length of each.')
        else:
            sheet.require(unused | (lengths > 0), "interval", "It must be above 0.")
        choice = {"intervals": lengths[rows].tolist(), "improvement_factors": factors[:-1].tolist(), "fixed": True}
        mdp = self.build(choice)
        return choice, mdp, Policy.of(mdp.first_pair[:-1])

    def _read_factors(self, sheet: Sheet, is_pm: Bools) -> Floats:
        """Return each row's improvement factor. Only the rows marked by `is_pm` are validated."""
        known = self.improvement.factor
        if "improvement_factor" not in sheet or not is_pm.any():
            if is_pm.any() and known is None:
                raise InputError(f'{sheet.name}: there is no column "improvement_factor". Give one for each pm.')
            return np.full(len(sheet), known or 1.0)
        given = sheet.numbers("improvement_factor", blank=known or np.nan)
        sheet.require(~is_pm | ((given > 0) & (given <= 1)), "improvement_factor", "It must be above 0, up to 1.")
        if known is None:
            return given
        rule = f"The model's one PM has the factor {figure(known)}: leave it empty."
        sheet.require(~is_pm | (np.abs(given - known) <= _TYPED_TOLERANCE * known), "improvement_factor", rule)
        return np.full(len(sheet), known)

    def in_steps(self, step: float, period: float, alone: EvaluatedPolicy, choice: ChoiceValues) -> Stepped:
        return discretise(self, step, period, self.decisions(alone, choice))

    def schedule_space(self, context: SearchContext) -> ScheduleSpace:
        return ImperfectPMSchedules(self, context)

    def why_not_shared(self, other: Self) -> str | None:
        return why_not_shared(self, other)

    def simulator(self, mdp: MDP, choice: ChoiceValues) -> Step:
        return make_simulator(self, mdp, choice)

    def presenter(self) -> ImperfectPMPresenter:
        return ImperfectPMPresenter(self)
