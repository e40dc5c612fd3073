"""The answer to a `periodic-inspection` model: how often to inspect, and when to renew a unit that seems sound."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Section, Series
from lpmdp.base.words import counted, rounded
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.limits import Limit
from lpmdp.problems.common.alternatives import Alternative
from lpmdp.problems.common.capabilities import Action, ChoiceValues, Decisions, SearchContext
from lpmdp.problems.periodic_inspection.cycle import rates
from lpmdp.problems.periodic_inspection.keys import REPLACE, IntervalRange, PeriodicInspectionKeys
from lpmdp.problems.presenter import Presenter

# An interval that is this close to an end of its range, relative to that end, is taken to lie on it.
_AT_END_OF_RANGE = 1e-6

# The charts cover these multiples of the chosen interval.
_CHARTED_INTERVALS = np.linspace(0.4, 2.5, 43)


class PeriodicInspectionPresenter(Presenter[PeriodicInspectionKeys]):
    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        policy = plan.policy.columns(plan.mdp)
        replace_after = next((count for count, action in enumerate(policy["action"], 1) if action == REPLACE), None)
        return {"interval": policy["interval"][0], "replace_after": replace_after}

    @property
    def _task(self) -> str:
        """The noun that practitioners use for an inspection of this unit."""
        return "test" if self.problem.hidden else "inspection"

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        problem = self.problem
        verb = "Test" if problem.hidden else "Inspect"
        subject = f" all {problem.unit_count} units" if problem.unit_count > 1 else ""
        interval = problem.units.duration(decisions["interval"]).removeprefix("1 ")
        sentences = [f"{verb}{subject} every {interval}."]
        if count := decisions["replace_after"]:
            age = problem.units.duration(count * decisions["interval"])
            sentences.append(f"Renew the unit after {counted(count, self._task)}, at {age}, even if nothing is found.")
        elif problem.preventive is not None:
            sentences.append("Do not renew a unit in which nothing is found.")
        if problem.hidden:
            sentences.append(self._describe_unavailability(plan, decisions))
        return sentences

    def _describe_unavailability(self, plan: EvaluatedPolicy, decisions: Decisions) -> str:
        """Give PFDavg, which is a plain average over time even if the costs are discounted."""
        problem = self.problem
        unavailability = plan.measures["downtime"]
        if problem.objective.rate:
            unavailability = rates(problem, decisions["interval"], decisions["replace_after"], 0.0)["downtime"]
        jobs = (problem.inspection, problem.repair, problem.failure, problem.preventive)
        included = ", with the time that the jobs take" if any(job and job.duration for job in jobs) else ""
        return f"The mean unavailability (PFDavg) is {rounded(unavailability)}{included}."

    def cautions(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        allowed = self.problem.intervals
        if not isinstance(allowed, IntervalRange) or allowed.min == allowed.max:
            return []
        ends = (("shortest", "Lower intervals.min", allowed.min), ("longest", "Raise intervals.max", allowed.max))
        return [
            f"The interval is the {name} allowed. {cure} to see whether another does better."
            for name, cure, end in ends
            if math.isclose(decisions["interval"], end, rel_tol=_AT_END_OF_RANGE)
        ]

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        rule = self._rule_of_thumb(context.limits)
        if rule is None:
            return []
        interval, reason = rule
        cost_rate = rates(self.problem, interval)["cost"]
        # The summary would blame the limits for excluding a cheaper rule, when it is `intervals` that excludes it.
        if context.limits and cost_rate < plan.cost_rate and not self._allows(interval):
            return []
        verb = "testing" if self.problem.hidden else "inspecting"
        return [Alternative(f"{verb} every {self.problem.units.duration(interval)} ({reason})", cost_rate)]

    def _rule_of_thumb(self, limits: Sequence[Limit]) -> tuple[float, str] | None:
        """Return the interval that reliability-centred maintenance would give, and the rule in words."""
        problem = self.problem
        if problem.mean_delay is not None:
            return problem.mean_delay / 2, "half the mean P-F interval"
        if not problem.hidden or problem.unit_count > 1:
            return None
        # Both rules take the unavailability to be half the interval over the mean life.
        mean_life = problem.lifetime.life.mean
        allowed = _allowed_unavailability(limits)
        if 0 < allowed < 1:
            return 2 * allowed * mean_life, "twice the allowed unavailability times the mean life"
        if problem.downtime_cost > 0 and problem.inspection.cost > 0:
            return math.sqrt(2 * problem.inspection.cost * mean_life / problem.downtime_cost), "the square-root rule"
        return None

    def _allows(self, interval: float) -> bool:
        allowed = self.problem.intervals
        return allowed.min <= interval <= allowed.max if isinstance(allowed, IntervalRange) else interval in allowed

    def greatest(self, decision: str) -> float:
        return self.problem.interval_bounds[1] if decision == "interval" else math.inf

    def phrase(self, action: Action) -> str:
        verb = "test" if self.problem.hidden else "inspect"
        job = f"{verb} after {self.problem.units.duration(action['interval'])}"
        return f"{job}, then renew" if action["action"] == REPLACE else job

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        return []  # The advice is the whole policy.

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        problem = self.problem
        measures = plan.measures
        parts = {f"{self._task}s": problem.inspection.cost * measures["inspections"]}
        if problem.repair is not None:
            parts["repairs of defects"] = problem.repair.cost * measures["defects_found"]
        if problem.preventive is not None:
            parts["preventive renewals"] = measures["spend"] - sum(parts.values())
        parts["failures"] = problem.failure.cost * measures["failures"]
        parts["downtime"] = problem.downtime_cost * measures["downtime"]
        return parts

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        """Plot the cost and the unavailability against the interval, with the count before a renewal held fixed."""
        problem = self.problem
        units = problem.units
        chosen = decisions["interval"]
        count = decisions["replace_after"]
        curve = {}
        for interval in (chosen * _CHARTED_INTERVALS).tolist():
            with suppress(InputError):  # An interval that is too short to compute is left off the chart.
                curve[interval] = rates(problem, interval, count)
        held_fixed = f", renewing after {counted(count, self._task)}" if count else ""

        def plot(name: str, key: str, at_chosen: float, y_label: str) -> Chart:
            series = [
                Series(name + held_fixed, list(curve), [point[key] for point in curve.values()]),
                Series("chosen", [chosen], [at_chosen], "points"),
            ]
            title = f"{name.capitalize()} against the interval"
            return Chart(name, title, f"{self._task} interval ({units.times})", y_label, series)

        charts = [plot("cost", "cost", plan.cost_rate, f"cost ({units.cost_rate})")]
        if (downtime := plan.measures["downtime"]) > 0:
            is_pfd = problem.hidden and not problem.objective.rate
            charts.append(plot("unavailability", "downtime", downtime, "PFDavg" if is_pfd else "share of time down"))
        return charts


def _allowed_unavailability(limits: Sequence[Limit]) -> float:
    """Return the greatest share of time down that the limits allow, which is 1 if none bounds it."""
    shares = [1 - limit.min for limit in limits if limit.measure == "availability" and limit.min is not None]
    shares += [limit.max for limit in limits if limit.measure == "downtime" and limit.max is not None]
    return min(shares, default=1.0)
