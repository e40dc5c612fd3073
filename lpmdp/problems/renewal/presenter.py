"""The answer to a `renewal` model: when to do preventive maintenance (PM), and when to buy new."""

import numpy as np

from lpmdp.base.outline import Chart, Section, Series
from lpmdp.base.words import figure, percent
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.problems.common.alternatives import RUN_TO_FAILURE, Alternative
from lpmdp.problems.common.capabilities import Action, ChoiceValues, Decisions, SearchContext
from lpmdp.problems.presenter import Presenter
from lpmdp.problems.renewal.keys import RenewalKeys
from lpmdp.problems.renewal.quasi import QuasiRenewal
from lpmdp.problems.renewal.space import MAX_OVERFLOW, TOLERATED_OVERFLOW
from lpmdp.problems.renewal.spells import BUY, cycle_rates

# A PM that saves less than this share of the cost is hardly worth organising, so it draws a warning.
_NEGLIGIBLE_SAVING = 1e-4
# The B10 life, a common rule of thumb for a PM interval, is the age with this survival probability.
_B10_SURVIVAL = 0.9
# The cost chart covers these multiples of the chosen interval.
_CHARTED_INTERVALS = np.linspace(0.3, 2.2, 120)
# The chart of the renewal function covers these multiples of the median life.
_CHARTED_TIMES = np.linspace(0, 2, 150)


class RenewalPresenter(Presenter[RenewalKeys]):
    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        problem = self.problem
        policy = plan.policy.columns(plan.mdp)
        interval = policy["interval"][0]
        decisions: Decisions = {"interval": interval, "run_to_failure_cost_rate": self._run_to_failure_cost_rate()}
        if problem.policy == "lives":
            lives = next((life for life, action in enumerate(policy["action"], 1) if action.endswith(BUY)), 1)
            decisions["intervals"] = policy["interval"][:lives]
        if problem.policy == "block" and interval is not None:
            error = problem.process(problem.objective.rate).failures(interval).error
            duration = plan.mdp.duration[plan.policy.pairs[0]]
            decisions["uncounted_failure_chance"] = problem.overflow_probability(interval)
            decisions["numerical_error"] = float(problem.failure_cost * error / duration)
        return decisions

    def _run_to_failure_cost_rate(self) -> float | None:
        """Return the cost rate with no PM and the best number of lives, or None if the policy must have a PM."""
        problem = self.problem
        if not problem.may_run_to_failure:
            return None
        cycles = [np.full((1, lives), np.inf) for lives in range(1, problem.max_cycle_lives + 1)]
        return min(float(cycle_rates(problem, ages)["cost"][0]) for ages in cycles)

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        policy = self.problem.policy
        ages = _intervals(decisions)
        buying = f" Buy new at the end of life {len(ages)}." if policy == "lives" else ""
        if all(age is None for age in ages):
            return [f"Run to failure, with no preventive maintenance (PM).{buying}"]
        if policy == "lives":
            exception = " that does not run to failure" if None in ages else ""
            return [f"Do preventive maintenance (PM) at the age given for each life{exception}.{buying}"]
        interval = self.problem.units.duration(decisions["interval"])
        when = f"once it has run for {interval} without failing"
        if policy == "block":
            when = f"every {interval.removeprefix('1 ')}"
        return [f"Do preventive maintenance (PM) {when}."]

    def remarks(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        terms = self.problem.terms
        if not terms or "uncounted_failure_chance" not in decisions:
            return []
        chance = figure(decisions["uncounted_failure_chance"], 2)
        return [f"The chance of more than the {terms} failures counted in a period is {chance}."]

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        problem = self.problem
        run_to_failure = decisions["run_to_failure_cost_rate"]
        if run_to_failure is not None:
            return [Alternative(RUN_TO_FAILURE, run_to_failure)] if any(_intervals(decisions)) else []
        b10_life = float(problem.lifetime.life.age_at_survival(_B10_SURVIVAL))
        if problem.overflow_probability(b10_life) <= MAX_OVERFLOW:
            name = f"a PM every {problem.units.duration(b10_life)} (the age by which a tenth fail)"
            return [Alternative(name, float(cycle_rates(problem, np.array([[b10_life]]))["cost"][0]))]
        return []

    def greatest(self, decision: str) -> float:
        if decision.startswith("interval"):
            return self.problem.max_interval or np.inf
        return 1 if "chance" in decision else np.inf

    def cautions(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        warnings = []
        run_to_failure = decisions["run_to_failure_cost_rate"]
        has_pm = any(_intervals(decisions))
        if has_pm and run_to_failure and 0 <= 1 - plan.cost_rate / run_to_failure < _NEGLIGIBLE_SAVING:
            warnings.append(f"PM saves under {percent(_NEGLIGIBLE_SAVING)} of the cost of running to failure.")
        if decisions.get("uncounted_failure_chance", 0) > TOLERATED_OVERFLOW:
            warnings.append(
                "More failures than are counted are likely, so the cost is too low. Raise failures_counted."
            )
        return warnings

    def decision_tolerances(self, plan: EvaluatedPolicy) -> dict[str, tuple[float, float]]:
        # The numerical error is a difference of nearly equal costs, so its own digits are partly rounding error.
        return {"numerical_error": (TOLERANCE, 1e-3 * abs(plan.cost_rate))}

    def phrase(self, action: Action) -> str:
        if action["interval"] is None:
            job = "run to failure"
        else:
            when = "every" if self.problem.policy == "block" else "at age"
            job = f"PM {when} {self.problem.units.duration(action['interval'])}"
        return f"{job}, then buy new" if action["action"].endswith(BUY) else job

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        if self.problem.policy != "lives":
            return []
        pairs = plan.policy.pairs[: len(decisions["intervals"])]
        columns = plan.mdp.actions.rows(plan.mdp.action_of(pairs))
        actions = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return [Section("Policy", [f"life {life}: {self.phrase(action)}" for life, action in enumerate(actions, 1)])]

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        return {"planned work": plan.measures["spend"], "failures": plan.cost_rate - plan.measures["spend"]}

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        return [self._cost_chart(plan, decisions), self._renewal_function_chart()]

    def _cost_chart(self, plan: EvaluatedPolicy, decisions: Decisions) -> Chart:
        """Plot the cost rate against the first life's interval, with the later lives' intervals held fixed."""
        problem = self.problem
        units = problem.units
        chosen = decisions["interval"]
        later_ages = np.array([np.inf if age is None else age for age in _intervals(decisions)[1:]])
        intervals = (chosen or problem.lifetime.life.mean * problem.scales(1)[0]) * _CHARTED_INTERVALS
        schedules = np.column_stack([intervals, np.tile(later_ages, (len(intervals), 1))])
        series = [Series("cost", intervals, cycle_rates(problem, schedules)["cost"])]
        run_to_failure = decisions["run_to_failure_cost_rate"]
        if run_to_failure:
            series.append(Series("running to failure", intervals[[0, -1]], [run_to_failure] * 2, "dashed"))
        if chosen:
            series.append(Series("chosen", [chosen], [plan.cost_rate], "points"))
        axis = {"age": "age at PM", "block": "period", "lives": "age at the first life's PM"}[problem.policy]
        return Chart(
            "cost", "Cost against the interval", f"{axis} ({units.times})", f"cost ({units.cost_rate})", series
        )

    def _renewal_function_chart(self) -> Chart:
        problem = self.problem
        life = problem.lifetime.life
        times = life.median * _CHARTED_TIMES
        name = f"each life {figure(problem.life_ratio)} of the last"
        if problem.terms:
            name += f", first {problem.terms} counted"
        series = [
            Series(name, times, problem.process(0.0).failures(times).value),
            Series("perfect repair", times, QuasiRenewal(life, 1.0, None).failures(times).value, "dashed"),
        ]
        return Chart("renewal", "Expected failures with no PM", f"time ({problem.units.times})", "failures", series)


def _intervals(decisions: Decisions) -> list[float | None]:
    """Return the PM interval of each life of the cycle. None means that the life runs to failure."""
    return decisions.get("intervals", [decisions["interval"]])
