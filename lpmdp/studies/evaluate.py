"""What a given policy costs, what it loses against the best, and where a change would gain most."""

from dataclasses import dataclass

import numpy as np

from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InfeasibleError
from lpmdp.base.outline import Chart, Json, Outline, Section, Table
from lpmdp.base.rounding import as_data
from lpmdp.base.words import listed, percent, quoted
from lpmdp.checks.certificate import certify_cost
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.dp.policy_iteration import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.check import TOLERANCE, Check, checks_section
from lpmdp.problems.loading.kinds import Model
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.given_policy import PolicyResult, broken_by, given_policy
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.long_run import LongRun
from lpmdp.solving.results.policy_words import policy_sections, state_phrases
from lpmdp.solving.results.solution import Solution
from lpmdp.solving.results.summary import measures_section, measures_table
from lpmdp.solving.solve import Options, solved
from lpmdp.tables.sources import Source

_CHANGES_SHOWN, _CHANGES_TRIED = 5, 12


def evaluate(model: Model, policy: Source | Solution, constraints: Constraints = ()) -> "Evaluation":
    """What a given policy costs, what it loses against the best, and where a change gains most.

    Parameters
    ----------
    model : problem, MDP, path or str
        What to solve. Text is a model file's path, or the name of a bundled model.
    policy : path, DataFrame or Solution
        `state` and `action`, and perhaps `interval` and `probability`.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> lpmdp.evaluate("machine", lpmdp.solve("machine").policy).loss
    0.0
    """
    context = Context.of(model, constraints)
    given = given_policy(context, policy)
    try:
        best = solved(context, Options())
    except InfeasibleError:
        best = None
    return Evaluation(context, given, best)


def _best_changes(context: Context, plan: EvaluatedPolicy) -> list[tuple[int, EvaluatedPolicy]]:
    """The likeliest single changes by their reduced costs, each then evaluated in full: the state, and the new plan."""
    mdp, pairs = plan.mdp, plan.policy.pairs
    loss = mdp.reduced_costs(mdp.cost, plan.values)
    for rule in context.rules:
        loss[rule.bars(mdp)] = np.inf
    better = mdp.argmin_by_state(loss)
    promise = -loss[better] * plan.state_occupation
    changes = []
    for state in np.argsort(-promise, kind="stable")[:_CHANGES_TRIED].tolist():
        if not promise[state] > TOLERANCE * abs(plan.cost):
            break
        kept = mdp.state_of(pairs) != state
        changed = evaluate_policy(mdp, Policy.in_proportion(mdp, pairs[kept], plan.policy.probability[kept], better))
        changes.append((state, changed))
    return sorted(changes, key=lambda change: change[1].cost)[:_CHANGES_SHOWN]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(PolicyResult):
    """`loss` is per time unit, against the best policy within the limits; None if there is none."""

    _best: Findings | None

    def __repr__(self) -> str:
        return (
            f"<Evaluation on {self._context.problem.title}: {self._context.problem.units.precise_rate(self.cost_rate)}>"
        )

    @property
    def optimal_cost_rate(self) -> float | None:
        return self._best.plan.cost_rate if self._best else None

    @property
    def loss(self) -> float | None:
        if self._best is None:
            return None
        loss = self._given.plan.mdp.sign * (self.cost_rate - self._best.plan.cost_rate)
        return loss if abs(loss) > TOLERANCE * abs(self.cost_rate) else 0.0

    @property
    def measures(self) -> dict[str, float]:
        return self._given.plan.measures

    @cached_property
    def long_run(self) -> dict[str, float]:
        return LongRun(self._given.plan).figures

    @cached_property
    def constraints(self) -> list[Json]:
        plan = self._given.plan
        return [
            limit.to_keys() | {"value": plan.shown(row), "met": bool(plan.excess(row) <= 10 * TOLERANCE)}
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
    def _changed(self) -> list[tuple[int, EvaluatedPolicy]]:
        return _best_changes(self._context, self._given.plan)

    def _changes_in_words(self) -> list[Json]:
        plan, rows = self._given.plan, []
        for state, changed in self._changed:
            now, better = (state_phrases(self._context.problem, each, [state])[0] for each in (plan, changed))
            gain = plan.mdp.rate_factor * (plan.cost - changed.cost)
            rows.append({"state": plan.mdp.states.texts[state], "now": now, "better": better, "gain": gain})
        return rows

    @cached_property
    def _decisions(self) -> Json:
        return self._context.problem.decisions(self._given.plan, self._given.choice)

    @cached_property
    def _checks(self) -> dict[str, Check]:
        return {"certificate": certify_cost(self._given.plan, Oracle())}

    def _content(self) -> Json:
        plan = self._given.plan
        return self._members(
            *("cost_rate", "optimal_cost_rate", "loss", "measures", "long_run", "constraints", "broken", "changes"),
            *("checks", "warnings"),
            present_value=plan.present_value,
            values=plan.labelled_values,
            policy=Table("policy", plan.policy.columns(plan.mdp)).records(),
            decisions=self._decisions,
            policy_table=self._given.sheet and self._given.sheet.account(),
        )

    def _lead(self) -> list[str]:
        problem, units = self._context.problem, self._context.problem.units
        verb = "costs" if self._given.plan.mdp.sign > 0 else "earns"
        lines = [f"This policy {verb} {units.rate(self.cost_rate)}, {problem.objective.describe(units)}."]
        if self._best is None or self.loss is None:
            lines.append("No policy meets the limits, so there is no best to compare it with.")
        elif self.loss == 0:
            lines.append("That is as good as the best.")
        else:
            best = self._best.plan.cost_rate
            share = f", or {percent(abs(self.loss / best))}" if best else ""
            how = "loses" if self.loss > 0 else "goes beyond what the model allows, and so gains"
            lines.append(f"The best {verb} {units.rate(best)}: this one {how} {units.rate(abs(self.loss))}{share}.")
            lines += [f"The best: {line}" for line in problem.advice(self._best.plan, self._best.own_decisions)[:1]]
        limits = {limit["name"] for limit in self.constraints}
        names = listed(quoted(name) if name in limits else name for name in self.broken)
        return [*lines, f"It breaks {names}."] if names else lines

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
        return self._context.problem.charts(self._given.plan, self._given.choice, self._decisions)
