"""What a given policy costs, what it loses against the best, and where a change would gain most."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

import numpy as np

from lpmdp.base import clock
from lpmdp.base.clock import share_of_time, within_time
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InfeasibleError
from lpmdp.base.outline import Chart, Json, Outline, Section, Table
from lpmdp.base.words import as_data, listed, percent, quoted
from lpmdp.checks.certificate import certify_cost
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.dp.policy_iteration import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Optimality, Policy
from lpmdp.mdp.check import TOLERANCE, Check, checks_section
from lpmdp.problems.kinds import Model
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving import pipeline
from lpmdp.solving.context import Constraints, Context, Options
from lpmdp.solving.given_policy import PolicyResult, PolicySource, broken_by, given_policy
from lpmdp.solving.results.findings import LIMIT_TOLERANCE
from lpmdp.solving.results.long_run import LongRun
from lpmdp.solving.results.policy_words import policy_sections, state_phrases
from lpmdp.solving.results.state_words import name_state
from lpmdp.solving.results.summary import measures_section, measures_table
from lpmdp.studies.total_policy import certify_given_total, given_total_policy, visited_values

# A short list of changes is one that a planner can act on.
_CHANGES_SHOWN = 5
# The reduced costs only rank the changes roughly, so more are evaluated than are shown.
_CHANGES_TRIED = 12
# The search for the best policy leaves the rest of a time limit to the long-run figures and the changes.
_SHARE_FOR_SOLVING = 0.75


class Comparison(StrEnum):
    """What the given policy is compared with."""

    OPTIMAL = "optimal"
    BEST_FOUND = "best-found"
    INFEASIBLE = "infeasible"
    STOPPED = "stopped"


@dataclass(frozen=True)
class _Best:
    """The end of the solve that a policy is compared with. A solve that was stopped gives no `cost_rate`."""

    comparison: Comparison
    cost_rate: float | None = None
    advice: str | None = None
    total: float | None = None
    """Under the total criterion, this takes the place of `cost_rate`."""


def evaluate(
    model: Model, policy: PolicySource, constraints: Constraints = (), *, time_limit: float | None = None
) -> "Evaluation":
    """What a given policy costs, what it loses against the best, and where a change gains most.

    Under the total criterion the figures are totals, and a policy that may never end is refused.

    Parameters
    ----------
    model : problem, MDP, path or str
        What to solve. Text is a model file's path, or the name of a bundled model.
    policy : path, DataFrame, Solution, mapping or callable
        A table has `state` and `action`, and perhaps `interval` and `probability`. A mapping or a function gives each
        of your states an action, or a mapping of actions to probabilities. With a horizon, a function may take the
        period too.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.
    time_limit : float, optional
        Seconds after which the policy's own figures are returned without whatever is unfinished, with `stopped` true.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> lpmdp.evaluate("machine", lpmdp.solve("machine").policy).loss
    0.0
    """
    with clock.limited_to(time_limit):
        context = Context.of(model, constraints)
        is_total = context.problem.objective.total
        given = given_total_policy(context, policy) if is_total else given_policy(context, policy)
        with share_of_time(_SHARE_FOR_SOLVING):
            best = within_time(partial(_find_best, context), _Best(Comparison.STOPPED))
        evaluation = (TotalEvaluation if is_total else Evaluation)(context, given, best)
        if clock.seconds_left() < math.inf:
            # These are otherwise computed when they are first asked for, which would be outside the time limit.
            for name in ("_checks", "_long_run", "_changed"):
                getattr(evaluation, name)
        return evaluation


def _find_best(context: Context) -> _Best:
    try:
        found = pipeline.run(context, Options())
    except InfeasibleError:
        return _Best(Comparison.INFEASIBLE)
    comparison = Comparison.OPTIMAL if found.optimality is Optimality.PROVED else Comparison.BEST_FOUND
    if context.problem.objective.total:
        return _Best(comparison, total=found.plan.present_value)
    advice = presenter_of(context.problem).advice(found.plan, found.own_decisions)
    return _Best(comparison, found.plan.cost_rate, advice[0] if advice else None)


def _best_changes(context: Context, plan: EvaluatedPolicy) -> list[tuple[int, EvaluatedPolicy]]:
    """Return the best changes of a single state's action, each as the state and the changed policy, evaluated in full.

    The candidates are ranked by a first-order estimate of their gain: the reduced cost times the state's occupation.
    """
    mdp = plan.mdp
    pairs = plan.policy.pairs
    loss = mdp.reduced_costs(mdp.cost, plan.values)
    for rule in context.rules:
        loss[rule.bars(mdp)] = np.inf
    better = mdp.argmin_by_state(loss)
    estimated_gain = -loss[better] * plan.state_occupation
    changes = []
    for state in np.argsort(-estimated_gain, kind="stable")[:_CHANGES_TRIED].tolist():
        if not estimated_gain[state] > TOLERANCE * abs(plan.cost):
            break
        clock.stop_if_out_of_time("evaluating single changes")
        kept = mdp.state_of(pairs) != state
        changed = evaluate_policy(mdp, Policy.in_proportion(mdp, pairs[kept], plan.policy.probability[kept], better))
        changes.append((state, changed))
    return sorted(changes, key=lambda change: change[1].cost)[:_CHANGES_SHOWN]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(PolicyResult):
    """`loss` is per time unit, against the best policy within the limits. It is None if there is none to compare with.

    `comparison` says what that policy is: `optimal`; `best-found`, as by a search, which proves nothing of the rest;
    or missing, because the limits are `infeasible` or the time limit `stopped` the solve.
    """

    _best: _Best

    def __repr__(self) -> str:
        return (
            f"<Evaluation on {self._context.problem.title}: {self._context.problem.units.precise_rate(self.cost_rate)}>"
        )

    @property
    def optimal_cost_rate(self) -> float | None:
        return self._best.cost_rate

    @property
    def comparison(self) -> str:
        return self._best.comparison.value

    @property
    def stopped(self) -> bool:
        """Whether the time limit left out the comparison with the best policy, the long-run figures or the changes."""
        return bool(self._omitted)

    @property
    def warnings(self) -> list[str]:
        omitted = [f"The time limit left out {listed(self._omitted)}."] if self._omitted else []
        return [*omitted, *super().warnings]

    @property
    def _omitted(self) -> list[str]:
        is_missing = {
            "the comparison with the best policy": self._best.comparison is Comparison.STOPPED,
            "the long-run figures": self._long_run is None,
            "the single changes": self._changed is None,
        }
        return [part for part, missing in is_missing.items() if missing]

    def _succeeded(self) -> bool:
        return super()._succeeded() and not self.stopped

    @property
    def loss(self) -> float | None:
        if self._best.cost_rate is None:
            return None
        loss = self._given.plan.mdp.sign * (self.cost_rate - self._best.cost_rate)
        return loss if abs(loss) > TOLERANCE * abs(self.cost_rate) else 0.0

    @property
    def measures(self) -> dict[str, float]:
        return self._given.plan.measures

    @cached_property
    def long_run(self) -> dict[str, float]:
        return self._long_run.figures if self._long_run else {}

    @cached_property
    def _long_run(self) -> LongRun | None:
        return within_time(partial(LongRun.of, self._given.plan), None)

    @cached_property
    def constraints(self) -> list[Json]:
        plan = self._given.plan
        return [
            limit.to_keys() | {"value": plan.shown(row), "met": bool(plan.excess(row) <= LIMIT_TOLERANCE)}
            for limit, row in zip(self._context.limits, self._context.rows(plan.mdp), strict=True)
        ]

    @cached_property
    def broken(self) -> list[str]:
        """The limits, by name, and the rules that the policy breaks."""
        return broken_by(self._context, self._given.plan)

    @cached_property
    def changes(self) -> list[Json]:
        """What changing one state's action, and no other, gains per time unit. It may break a limit."""
        with as_data():
            return self._changes_in_words()

    @cached_property
    def _changed(self) -> list[tuple[int, EvaluatedPolicy]] | None:
        return within_time(partial(_best_changes, self._context, self._given.plan), None)

    def _changes_in_words(self) -> list[Json]:
        plan = self._given.plan
        rows = []
        for state, changed in self._changed or ():
            now = state_phrases(self._context.problem, plan, [state])[0]
            better = state_phrases(self._context.problem, changed, [state])[0]
            gain = plan.mdp.rate_factor * (plan.cost - changed.cost)
            rows.append({"state": name_state(plan.mdp, state), "now": now, "better": better, "gain": gain})
        return rows

    @cached_property
    def _decisions(self) -> Json:
        return presenter_of(self._context.problem).decisions(self._given.plan, self._given.choice)

    @cached_property
    def _checks(self) -> dict[str, Check]:
        return {"certificate": certify_cost(self._given.plan, Oracle())}

    def _content(self) -> Json:
        plan = self._given.plan
        return self._members(
            *("cost_rate", "optimal_cost_rate", "loss", "measures", "long_run", "constraints", "broken", "changes"),
            *("comparison", "stopped", "checks", "warnings"),
            present_value=plan.present_value,
            values=plan.labelled_values,
            policy=Table("policy", plan.policy.columns(plan.mdp)).records(),
            decisions=self._decisions,
            policy_table=self._given.sheet and self._given.sheet.account(),
        )

    def _lead(self) -> list[str]:
        problem = self._context.problem
        units = problem.units
        verb = "costs" if self._given.plan.mdp.sign > 0 else "earns"
        lines = [f"This policy {verb} {units.rate(self.cost_rate)}, {problem.objective.describe(units)}."]
        return lines + self._compare_with_best() + self._say_what_is_broken()

    def _say_what_is_broken(self) -> list[str]:
        limits = {limit["name"] for limit in self.constraints}
        names = listed(quoted(name) if name in limits else name for name in self.broken)
        return [f"It breaks {names}."] if names else []

    def _compare_with_best(self) -> list[str]:
        units = self._context.problem.units
        best = self._best.cost_rate
        if self._best.comparison is Comparison.STOPPED:
            return ["The time limit stopped the solve for the best policy, so this one is compared with none."]
        if best is None or self.loss is None:
            subject = "The search found no policy that" if not self._context.model.lists_every_choice else "No policy"
            return [f"{subject} meets the limits, so there is no best to compare it with."]
        is_proved = self._best.comparison is Comparison.OPTIMAL
        name = "best" if is_proved else "best found"
        if self.loss == 0:
            return [f"That is as good as the {name}."]
        if self.loss > 0:
            how = "loses"
        elif is_proved or self.broken:
            how = "goes beyond what the model allows, and so gains"
        else:
            how = "is outside the model's choices, or was missed by the search, and gains"
        verb = "costs" if self._given.plan.mdp.sign > 0 else "earns"
        share = f", or {percent(abs(self.loss / best))}" if best else ""
        lines = [f"The {name} {verb} {units.rate(best)}: this one {how} {units.rate(abs(self.loss))}{share}."]
        if self._best.advice:
            lines.append(f"The {name}: {self._best.advice}")
        return lines

    def _outline(self) -> Outline:
        _, changes, limits = self._own_tables()
        changes = Table.of_rows("changes", self._changes_in_words(), changes.units)
        sections = [
            *policy_sections(self._context.problem, self._given.plan, self._decisions),
            Section("Where one change gains most", table=changes),
            Section("Limits", table=limits),
            measures_section(self._given.plan, self.long_run, self._context.problem.units),
            checks_section(self._checks),
            *self._context.sections(),
        ]
        return Outline(f"{self._context.problem.title}: a given policy", self._lead(), sections, self.warnings)

    def _own_tables(self) -> list[Table]:
        units = self._context.problem.units
        return [
            measures_table(self._given.plan, self.long_run, units),
            Table.of_rows("changes", self.changes, {"gain": units.cost_rate}),
            Table.of_rows("limits", self.constraints),
        ]

    def _tables(self) -> list[Table]:
        return [table for table in self._own_tables() if len(table)]

    def _charts(self) -> list[Chart]:
        return presenter_of(self._context.problem).charts(self._given.plan, self._given.choice, self._decisions)


@dataclass(frozen=True, eq=False, repr=False)
class TotalEvaluation(Evaluation):
    """`present_value`, `optimal_present_value`, `loss` and `measures` are totals until the end.

    `cost_rate` is None, and there are no long-run figures or single changes.
    """

    def __repr__(self) -> str:
        problem = self._context.problem
        return f"<Evaluation on {problem.title}: {problem.units.money(self.present_value)} in total>"

    @property
    def cost_rate(self) -> None:  # type: ignore[override]
        return None

    @property
    def present_value(self) -> float:
        plan = self._given.plan
        return plan.mdp.sign * plan.cost + 0.0

    @property
    def optimal_present_value(self) -> float | None:
        return self._best.total

    @property
    def loss(self) -> float | None:
        if self._best.total is None:
            return None
        loss = self._given.plan.mdp.sign * (self.present_value - self._best.total)
        return loss if abs(loss) > TOLERANCE * abs(self.present_value) else 0.0

    @property
    def measures(self) -> dict[str, float]:
        plan = self._given.plan
        return {name: plan.total(amounts) for name, amounts in plan.mdp.measures.items()}

    @property
    def _omitted(self) -> list[str]:
        return ["the comparison with the best policy"] if self._best.comparison is Comparison.STOPPED else []

    @cached_property
    def _long_run(self) -> None:
        return None

    @cached_property
    def _changed(self) -> None:
        return None

    @cached_property
    def _checks(self) -> dict[str, Check]:
        return {"certificate": certify_given_total(self._given.plan)}

    def _content(self) -> Json:
        plan = self._given.plan
        return self._members(
            *("cost_rate", "optimal_cost_rate", "present_value", "optimal_present_value", "loss", "measures"),
            *("long_run", "constraints", "broken", "changes", "comparison", "stopped", "checks", "warnings"),
            values=visited_values(plan),
            policy=Table("policy", plan.policy.columns(plan.mdp)).records(),
            decisions={},
            policy_table=self._given.sheet and self._given.sheet.account(),
        )

    def _lead(self) -> list[str]:
        money = self._context.problem.units.money
        verb = "costs" if self._given.plan.mdp.sign > 0 else "earns"
        name = "best" if self._best.comparison is Comparison.OPTIMAL else "best found"
        lines = [f"This policy {verb} {money(self.present_value)} in total until the end."]
        if self._best.total is None or self.loss is None:
            lines += self._compare_with_best()
        elif self.loss == 0:
            lines.append(f"That is as good as the {name}.")
        else:
            how = "loses" if self.loss > 0 else "gains"
            lines.append(f"The {name} {verb} {money(self._best.total)}: this one {how} {money(abs(self.loss))}.")
        return lines + self._say_what_is_broken()

    def _outline(self) -> Outline:
        totals, limits = self._own_tables()
        sections = [
            Section("Totals until the end", table=totals),
            Section("Limits", table=limits),
            checks_section(self._checks),
            *self._context.sections(),
        ]
        return Outline(f"{self._context.problem.title}: a given policy", self._lead(), sections, self.warnings)

    def _own_tables(self) -> list[Table]:
        name = "cost" if self._given.plan.mdp.sign > 0 else "reward"
        columns = {"measure": [name, *self.measures], "total": [self.present_value, *self.measures.values()]}
        return [Table("measures", columns), Table.of_rows("limits", self.constraints)]

    def _charts(self) -> list[Chart]:
        return []
