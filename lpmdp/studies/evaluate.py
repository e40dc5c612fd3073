"""What a given policy costs, what it loses against the best, and where a change would gain most."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.base.errors import InfeasibleError
from lpmdp.base.outline import Chart, Outline, Section, Table
from lpmdp.base.result import Result
from lpmdp.base.words import figure, listed, percent, quoted
from lpmdp.checks.certificate import certify_cost
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.mdp.answer import Plan, Policy
from lpmdp.mdp.check import TOLERANCE, Check, checks_section
from lpmdp.problems.kinds import Model
from lpmdp.solving.given_policy import GivenPolicy, given_policy
from lpmdp.solving.long_run import LongRun
from lpmdp.solving.policy_words import policy_sections, state_phrases
from lpmdp.solving.request import Constraints, Request
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import solve
from lpmdp.solving.summary import measures_table

_CHANGES_SHOWN, _CHANGES_TRIED = 5, 12


def evaluate(model: Model, policy: Any, constraints: Constraints = ()) -> "Evaluation":
    """`policy` is a file or a data frame with `state` and `action`, and perhaps `interval` and `probability`."""
    request = Request.of(model, constraints)
    given = given_policy(request.problem, policy)
    try:
        best = solve(request.problem, request.added)
    except InfeasibleError:
        best = None
    return Evaluation(request, given, best, {"certificate": certify_cost(given.plan)})


def _best_changes(request: Request, plan: Plan) -> list[dict[str, Any]]:
    """The likeliest single changes by their reduced costs, each then evaluated in full."""
    mdp, pairs = plan.mdp, plan.policy.pairs
    loss = mdp.reduced_costs(mdp.cost, plan.values)
    for rule in request.rules:
        loss[rule.bars(mdp)] = np.inf
    better = mdp.argleast(loss)
    promise = -loss[better] * plan.state_occupation
    changes = []
    for state in np.argsort(-promise, kind="stable")[:_CHANGES_TRIED].tolist():
        if not promise[state] > TOLERANCE * abs(plan.cost):
            break
        kept = mdp.state_of(pairs) != state
        changed = evaluate_policy(mdp, Policy.in_proportion(mdp, pairs[kept], plan.policy.probability[kept], better))
        now, then = (state_phrases(request.problem, each, [state])[0] for each in (plan, changed))
        gain = mdp.rate_factor * (plan.cost - changed.cost)
        changes.append({"state": mdp.states.texts[state], "now": now, "better": then, "gain": gain})
    return sorted(changes, key=lambda change: -change["gain"])[:_CHANGES_SHOWN]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Result):
    """`loss` is per time unit, against the best policy within the limits; None if there is none."""

    _request: Request
    _given: GivenPolicy
    _best: Solution | None
    _checks: Mapping[str, Check]

    def __repr__(self) -> str:
        return f"<Evaluation on {self._request.problem.title}: {self._request.problem.units.rate(self.cost_rate, 9)}>"

    @property
    def cost_rate(self) -> float:
        return self._given.plan.cost_rate

    @property
    def optimal_cost_rate(self) -> float | None:
        return self._best.cost_rate if self._best else None

    @property
    def loss(self) -> float | None:
        if self._best is None:
            return None
        loss = self._given.plan.mdp.sign * (self.cost_rate - self._best.cost_rate)
        return loss if abs(loss) > TOLERANCE * abs(self.cost_rate) else 0.0

    @property
    def measures(self) -> dict[str, float]:
        return self._given.plan.measures

    @cached_property
    def long_run(self) -> dict[str, float]:
        return LongRun(self._given.plan).figures

    @cached_property
    def constraints(self) -> list[dict[str, Any]]:
        plan = self._given.plan
        return [
            {
                **limit.to_keys(),
                "value": plan.shown(row),
                "met": bool(plan.excess(row) <= 10 * TOLERANCE),
            }
            for limit, row in zip(self._request.limits, self._request.rows(plan.mdp), strict=True)
        ]

    @cached_property
    def broken(self) -> list[str]:
        """The limits, by name, and the rules that the policy breaks."""
        plan = self._given.plan
        rules = [f"the rule to {rule}" for rule in self._request.rules if rule.bars(plan.mdp)[plan.policy.pairs].any()]
        return [limit["name"] for limit in self.constraints if not limit["met"]] + rules

    @cached_property
    def changes(self) -> list[dict[str, Any]]:
        """What changing one state's action, and no other, gains per time unit. It may break a limit."""
        return _best_changes(self._request, self._given.plan)

    @cached_property
    def _decisions(self) -> dict[str, Any]:
        return self._request.problem.decisions(self._given.plan, self._given.choice)

    @property
    def warnings(self) -> Sequence[str]:
        return [*self._request.problem.doubts(), *self._given.notes]

    def _content(self) -> dict[str, Any]:
        plan = self._given.plan
        return {
            "kind": self._request.problem.kind,
            "name": self._request.problem.title,
            "cost_rate": self.cost_rate,
            "present_value": plan.present_value,
            "optimal_cost_rate": self.optimal_cost_rate,
            "loss": self.loss,
            "values": plan.labelled_values,
            "policy": Table("policy", plan.policy.columns(plan.mdp)).records(),
            "decisions": self._decisions,
            "measures": self.measures,
            "long_run": self.long_run,
            "constraints": self.constraints,
            "broken": self.broken,
            "changes": self.changes,
            "checks": {name: check.to_dict() for name, check in self._checks.items()},
            "warnings": self.warnings,
            "policy_table": self._given.sheet and self._given.sheet.account(),
            **self._request.record(),
        }

    def _lead(self) -> list[str]:
        problem, units = self._request.problem, self._request.problem.units
        verb = "costs" if self._given.plan.mdp.sign > 0 else "earns"
        lines = [f"This policy {verb} {units.rate(self.cost_rate, 9)}, {problem.objective.describe(units)}."]
        if self._best is None or self.loss is None:
            lines.append("No policy meets the limits, so there is no best to compare it with.")
        elif self.loss == 0:
            lines.append("That is as good as the best.")
        else:
            best = self._best.cost_rate
            share = f", or {percent(abs(self.loss / best))}" if best else ""
            how = "loses" if self.loss > 0 else "goes beyond what the model allows, and so gains"
            lines.append(f"The best {verb} {figure(best, 9)}: this one {how} {units.rate(abs(self.loss))}{share}.")
            lines += [f"The best: {line}" for line in problem.advice(self._best._plan, self._best._own_decisions)[:1]]
        limits = {limit["name"] for limit in self.constraints}
        names = listed(quoted(name) if name in limits else name for name in self.broken)
        return lines + [f"It breaks {names}."] * bool(names)

    def _outline(self) -> Outline:
        measures, changes, limits = self._own_tables()
        sections = [
            *policy_sections(self._request.problem, self._given.plan, self._decisions),
            Section("Where one change gains most", table=changes),
            Section("Limits", table=limits),
            Section("Measures", table=measures),
            checks_section(self._checks),
            *self._request.sections(),
        ]
        return Outline(f"{self._request.problem.title}: a given policy", self._lead(), sections, self.warnings)

    def _own_tables(self) -> list[Table]:
        units = self._request.problem.units
        return [
            measures_table(self._given.plan, self.long_run, units),
            Table.of_rows("changes", self.changes, {"gain": units.cost_rate}),
            Table.of_rows("limits", self.constraints),
        ]

    def _tables(self) -> list[Table]:
        return [table for table in self._own_tables() if len(table)]

    def _charts(self) -> list[Chart]:
        return self._request.problem.charts(self._given.plan, self._given.choice, self._decisions)

    def _inputs(self) -> list[Path]:
        return [*self._request.problem.inputs(), *self._given.inputs]

    def _succeeded(self) -> bool:
        return all(check.passed for check in self._checks.values())
