"""The `inspection` kind: after each inspection, choose a maintenance job and the interval until the next one."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InputError, OutOfTime
from lpmdp.base.outline import Json
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum, Policy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.kernel import check_size
from lpmdp.mdp.labels import label_text
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Step
from lpmdp.mdp.policy_table import policy_from_table
from lpmdp.mdp.pomdp import POMDP
from lpmdp.problems.common.calendar import Steppable, Stepped
from lpmdp.problems.common.capabilities import (
    Choice,
    ChoiceValues,
    Decisions,
    Discretised,
    FollowUp,
    Hideable,
    PolicyReader,
    SearchContext,
)
from lpmdp.problems.common.hidden_hooks import HasHiddenHooks, HiddenHooks
from lpmdp.problems.common.shared_choices import PolicyColumns, SharesMenus
from lpmdp.problems.inspection.events import InspectionEvents
from lpmdp.problems.inspection.hidden import InspectionHooks, inspection_pomdp
from lpmdp.problems.inspection.intervals import generate_intervals, solve_trial, spread_over
from lpmdp.problems.inspection.keys import InspectionKeys, Range
from lpmdp.problems.inspection.periodic import SingleInterval, best_single_interval, choose_single_interval
from lpmdp.problems.inspection.presenter import InspectionPresenter
from lpmdp.problems.inspection.process import inspection_mdp
from lpmdp.problems.inspection.shared import coarse_menus, finer_menus, why_not_shared
from lpmdp.problems.inspection.steps import inspection_steps
from lpmdp.tables.sheet import Sheet

# A user's policy is compared with this many intervals from a range, in the search for a change that would save.
_COMPARISON_INTERVALS = 25


class Inspection(InspectionKeys, FollowUp, PolicyReader, Hideable, HasHiddenHooks, Discretised, Steppable, SharesMenus):
    """Wear that is seen only by inspecting: what to do at each level, and when to look again.

    Its choice is the list of intervals on offer at each level.

    Examples
    --------
    >>> jobs = {"inspection": {"cost": 1}, "failure": {"cost": 50}}
    >>> problem = lpmdp.Inspection(failure_level=3, wear_rate=1, intervals=[1, 2], **jobs, objective={"interest": 0.1})
    >>> lpmdp.solve(problem).status
    'optimal'
    """

    def presenter(self) -> InspectionPresenter:
        return InspectionPresenter(self)

    @property
    def searches(self) -> bool:
        return self.periodic or isinstance(self.intervals, Range)

    def choose(self, context: SearchContext) -> Choice | None:
        check_size(self.failure_level**2)
        if self.periodic:
            return choose_single_interval(self, context)
        if isinstance(self.intervals, Range):
            return generate_intervals(self, self.intervals, context)
        return Choice()

    def build(self, choice: ChoiceValues = None) -> MDP:
        if choice is None and self.searches:
            raise InputError("this model's intervals come from a search. Solve it, or list them with periodic = false.")
        if choice:
            with clock.unlimited():  # A search that the time limit stopped still needs the MDP of its best choice.
                return inspection_mdp(self, choice, self.objective)
        offered: ChoiceValues = [self.intervals] * self.failure_level
        return inspection_mdp(self, offered, self.objective)

    def doubts(self) -> list[str]:
        """Warn if no inspection can lead to any work, as when a standby unit's hidden failure is meant."""
        if self.failure_level == 1:
            reason = "with failure_level = 1 there is no wear before it, so an inspection has nothing to find"
        elif all(np.all(job.effect(self.failure_level).diagonal() == 1) for job in self.maintenance.values()):
            reason = "no maintenance job lowers the level, so an inspection has nothing to find that can be mended"
        else:
            return super().doubts()
        warning = (
            f"A failure is taken to show at once, and {reason}. If a failure stays hidden until it is tested for, as "
            "on a standby unit, the availability here is too high. In that case use the kind periodic-inspection "
            "with hidden = true. For an example, run: lpmdp init fire-pump"
        )
        return [*super().doubts(), warning]

    def admits(self, choice: ChoiceValues) -> bool:
        if not self.searches:
            return choice is None
        offered = set(np.concatenate(choice).tolist()) if choice else set()
        if self.periodic and len(offered) != 1:
            return False
        if isinstance(self.intervals, Range):
            return all(self.intervals.min <= interval <= self.intervals.max for interval in offered)
        return offered <= set(self.intervals)

    def coarse_menus(self, policies: Sequence[PolicyColumns]) -> list[ChoiceValues]:
        return coarse_menus(self, policies)

    def finer_menus(self, policy: PolicyColumns, ratio: float) -> list[ChoiceValues]:
        return finer_menus(self, policy, ratio)

    def why_not_shared(self, other: Self) -> str | None:
        return why_not_shared(self, other)

    def pomdp(self, exact: bool = False) -> POMDP:
        return inspection_pomdp(self, self.objective, exact)

    def hidden_hooks(self) -> HiddenHooks:
        return InspectionHooks(self)

    def change_with_finer_steps(self, context: SearchContext) -> float | None:
        """Return the change in the least cost rate when the steps are halved. Readings are taken as exact for this."""
        if self.degradation is None or context.has_rules:
            return None
        seen = self.changed({"misread": None, "reading": None}) if self.is_hidden else self
        try:
            coarse = _least_cost_rate(seen, context)
            fine = _least_cost_rate(seen.changed(_halved_step_settings(seen)), context)
        except OutOfTime:
            return None
        return None if coarse is None or fine is None else fine - coarse

    def in_steps(self, step: float, period: float, alone: EvaluatedPolicy, choice: ChoiceValues) -> Stepped:
        return inspection_steps(self, step, period, alone)

    def simulator(self, mdp: MDP, choice: ChoiceValues) -> Step:
        return InspectionEvents(self, mdp)

    def read_policy(self, sheet: Sheet) -> tuple[ChoiceValues, MDP, Policy]:
        """Read a user's policy, whose intervals need not be on the model's list."""
        listed_intervals = () if isinstance(self.intervals, Range) else self.intervals
        default = listed_intervals[0] if len(listed_intervals) == 1 else np.nan
        interval = sheet.numbers("interval", blank=default) if "interval" in sheet else np.full(len(sheet), default)
        failed = np.array(sheet.labels("state", [str(self.failure_level)])) == str(self.failure_level)
        if "interval" not in sheet and np.isnan(default):
            raise InputError(f'{sheet.name}: there is no column "interval". Give the time to the next inspection.')
        if "interval" in sheet:
            sheet.require(failed | (interval > 0), "interval", "Give the time to the next inspection, above 0.")
        actions = [
            label_text([name, None if is_failed else length])
            for name, length, is_failed in zip(sheet.labels("action"), interval.tolist(), failed, strict=True)
        ]
        if isinstance(self.intervals, Range):
            listed_intervals = tuple(spread_over(self.intervals, _COMPARISON_INTERVALS))
        choice = [sorted({*interval[~failed].tolist(), *listed_intervals})] * self.failure_level
        mdp = self.build(choice)
        return choice, mdp, policy_from_table(mdp, sheet, actions)

    def follow_up(self, optimum: Optimum, context: SearchContext) -> Decisions:
        if self.degradation is None:
            return self._compare_with_single_interval(optimum, context)
        change = self.change_with_finer_steps(context)
        finer = {"halved_steps_cost_rate": None if change is None else optimum.plan.cost_rate + change}
        return self._compare_with_single_interval(optimum, context) | finer

    def _compare_with_single_interval(self, optimum: Optimum, context: SearchContext) -> Decisions:
        """Return the best single interval for all levels, its cost rate, and the share of it that the plan saves."""
        plan = optimum.plan
        used = plan.policy.columns(plan.mdp)["interval"][0]
        best = SingleInterval(used, optimum) if self.periodic else best_single_interval(self, context)
        if best is None:
            return {"periodic_interval": None, "periodic_cost_rate": None, "saving": None}
        baseline = best.optimum.plan.cost_rate
        saving = 1 - plan.cost_rate / baseline if baseline else 0.0
        if abs(saving) <= TOLERANCE:
            saving = 0.0
        return {"periodic_interval": best.interval, "periodic_cost_rate": baseline, "saving": saving}


def _least_cost_rate(problem: Inspection, context: SearchContext) -> float | None:
    choice = problem.choose(context)
    clock.stop_if_out_of_time("solving the model with finer steps")
    answer = choice and solve_trial(context, problem.build(choice.values))
    return answer.plan.cost_rate if isinstance(answer, Optimum) else None


def _halved_step_settings(keys: InspectionKeys) -> Json:
    """Return the settings that cut each level of measured wear in two, and leave the physical model as it is."""
    measures = {}
    for name, measure in keys.measures.items():
        measures[name] = measure.model_dump()
        if measure.states:
            measures[name]["states"] = np.repeat(keys.by_level(name), 2).tolist()
    maintenance = {}
    for name, job in keys.maintenance.items():
        maintenance[name] = job.model_dump()
        if job.improves_by:
            maintenance[name]["improves_by"] = 2 * job.improves_by
        if job.restores_to:
            maintenance[name]["restores_to"] = 2 * job.restores_to
        if job.outcomes:
            maintenance[name]["outcomes"] = {2 * gain: probability for gain, probability in job.outcomes.items()}
    settings: Json = {
        "failure_level": 2 * keys.failure_level,
        # The running costs below include the fuel.
        "fuel_cost": 0.0,
        "efficiency_loss": 0.0,
        "operating_cost": np.repeat(keys.running_costs, 2).tolist(),
        "measures": measures,
        "maintenance": maintenance,
    }
    start = keys.objective.start
    if start is not None:
        weights = start if isinstance(start, dict) else {start: 1.0}
        settings["objective.start"] = {str(2 * int(level)): weight for level, weight in weights.items()}
    return settings
