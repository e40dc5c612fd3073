"""The result of a total-cost solve: its members, its summary and its tables."""

import math
from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.base.chances import chance_in_percent
from lpmdp.base.concurrency import cached_property
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.words import counted, listed, quoted, rounded
from lpmdp.mdp.answer import Status
from lpmdp.mdp.check import checks_section
from lpmdp.mdp.limits import lagrangian_cost
from lpmdp.problems.common.state_charts import label_state_axis
from lpmdp.solving.results import summary
from lpmdp.solving.results.action_values import PRICED
from lpmdp.solving.results.opening import describe_checks
from lpmdp.solving.results.solution import Solution
from lpmdp.solving.results.state_words import name_state, table_in_words
from lpmdp.total.findings import TotalFindings

if TYPE_CHECKING:
    import pandas as pd

# The opening gives the action in at most this many states, so that it fits on a screen.
_MAX_STEPS = 12
# A sentence names at most this many states.
_MAX_NAMED = 4
# The chart has a bar for at most this many states, so that its labels stay legible.
_MAX_BARS = 20


class TotalSolution(Solution):
    """The best policy that is sure to end. `present_value`, `bound`, `measures` and the shadow prices are totals.

    `policy` leaves out the terminal states, and those whose value is infinite.
    """

    _found: TotalFindings

    @property
    def cost_rate(self) -> None:  # type: ignore[override]
        """There is no cost per time unit under the total criterion."""
        return None

    @property
    def gap(self) -> float | None:
        bound = self.bound
        total = self._found.total
        return None if bound is None else abs(total - bound) / (max(abs(total), abs(bound)) or 1.0)

    @cached_property
    def policy(self) -> "pd.DataFrame":
        return self._frame(self._found.policy, self._found.decided.pairs)

    @cached_property
    def action_values(self) -> "pd.DataFrame":
        """For each action of each state in `policy`: its `value`, which is a total, and its `regret`."""
        optimum = self._found.optimum
        mdp = optimum.plan.mdp
        values = optimum.lagrangian_values.relative
        pairs = np.flatnonzero(mdp.per_pair(self._found.plan.deciding & np.isfinite(values)))
        states = mdp.state_of(pairs)
        cost = lagrangian_cost(mdp.cost, optimum.rows, optimum.multipliers)
        q = (cost + mdp.kernel.expect(np.where(np.isfinite(values), values, 0.0)))[pairs]
        q[mdp.kernel.expect(np.isposinf(values).astype(float))[pairs] > 0] = np.inf
        columns = {
            **mdp.states.rows(states.tolist()),
            **mdp.actions.rows(mdp.action_of(pairs).tolist()),
            "value": mdp.sign * q + 0.0,
            "regret": np.maximum(q - values[states], 0.0),
        }
        frame = self._frame(Table("action_values", columns), pairs)
        is_priced = bool(optimum.multipliers.any())
        frame.attrs |= {"lagrangian": is_priced, "note": PRICED if is_priced else ""}
        return frame

    def _proof(self) -> Json:
        """JSON has no infinity, so an infinite value is saved as 0. `verify` finds those states again."""
        found = self._found
        proof = super()._proof()
        for name in ("policy_values", "priced_values"):
            proof[name]["relative"] = np.nan_to_num(proof[name]["relative"], posinf=0.0, neginf=0.0)
        unbounded = np.flatnonzero(np.isneginf(found.optimum.lagrangian_values.relative))
        return proof | {"bound_policy": vars(found.plan.policy), "unbounded_at_prices": unbounded}

    def _outline(self) -> Outline:
        found = self._found
        steps = self._steps()
        if not steps:
            advice = "There is nothing to decide: the process starts at its end."
        elif len(steps) <= _MAX_STEPS:
            advice = "What to do, in the states that the policy visits:"
        else:
            advice = "What to do depends on the state, as the table of the policy shows."
            steps = []
        limits = [f"rule: {rule}." for rule in found.context.rules] + list(map(self._describe_limit, self.constraints))
        sections = [
            Section("Limits", limits),
            Section("States with no finite total", self._describe_infinite_states()),
            Section("Expected totals", table=self._totals()),
            Section("The policy, state by state", table=table_in_words(found.policy, found.plan.mdp), detail=True),
            *found.context.sections(),
            Section("Exactly", summary.exact_lines(found.exact) if found.exact else ()),
            checks_section(found.checks),
        ]
        lead = [advice, self._describe_total(), describe_checks(found.checks)]
        problem = self._context.problem
        return Outline(problem.title, lead, sections, found.warnings, steps).with_state_noun(problem.state_noun)

    def _steps(self) -> list[str]:
        """Return a line for each visited state, but no more than it takes to show that there are too many."""
        plan = self._found.plan
        mdp = plan.mdp
        state_of_row = mdp.state_of(plan.policy.pairs)
        lines = []
        for state in np.flatnonzero(plan.state_occupation > 0)[: _MAX_STEPS + 1]:
            rows = state_of_row == state
            codes = mdp.action_of(plan.policy.pairs[rows])
            actions = [mdp.actions.in_words(mdp.actions.texts[code]) for code in codes]
            if len(actions) > 1:
                shares = zip(actions, plan.policy.probability[rows], strict=True)
                actions = [f"{action} on {chance_in_percent(share)} of occasions" for action, share in shares]
            lines.append(f"state {name_state(mdp, state)}: {listed(actions)}")
        return lines

    def _describe_total(self) -> str:
        found = self._found
        mdp = found.plan.mdp
        units = self._context.problem.units
        is_optimal = found.status is Status.OPTIMAL
        scope = " within the limits" if found.optimum.rows else ""
        subject = f"The best policy{scope} that is sure to end" if is_optimal else "This policy is not proven best. It"
        verb = "costs" if mdp.sign > 0 else "earns"
        starts = np.flatnonzero(mdp.start)
        start = f"state {name_state(mdp, starts[0])}" if len(starts) == 1 else "the start"
        line = f"{subject} {verb} an expected total of {units.money(found.total)}, from {start} until the end."
        if not is_optimal and self.bound is not None:
            line += f" No policy{scope} that is sure to end can do better than {units.money(self.bound)}."
        return line

    def _describe_limit(self, limit: Json) -> str:
        ends = (f"{word} {rounded(limit[end])}" for end, word in (("min", "least"), ("max", "most")) if end in limit)
        head = f"{limit['name']} (at {' and at '.join(ends)} in total)"
        if not limit["binding"]:
            is_met = limit.get("min", -math.inf) <= limit["value"] <= limit.get("max", math.inf)
            return f"{head} {'does not bind' if is_met else 'is BROKEN'}: it comes to {rounded(limit['value'])}."
        if not (price := limit["shadow_price"]):
            return f"{head} binds."
        direction = "rises" if price > 0 else "falls"
        amount = self._context.problem.units.money(abs(price))
        return (
            f"{head} binds: at the margin, the total {self._noun} {direction} by {amount} for each unit it is raised."
        )

    @property
    def _noun(self) -> str:
        return "cost" if self._found.plan.mdp.sign > 0 else "reward"

    def _describe_infinite_states(self) -> list[str]:
        values = self._found.plan.values.relative
        lines = []
        if (lost := np.isposinf(values)).any():
            lines.append(f"No policy is sure to end from {self._name_states(lost)}. The policy never goes there.")
        if (unbounded := np.isneginf(values)).any():
            lines.append(
                f"A cycle that gains without end can be reached from {self._name_states(unbounded)}. No policy that "
                "is sure to end goes there from the start."
            )
        return lines

    def _name_states(self, states: Bools) -> str:
        labels = self._found.plan.mdp.states
        texts = [*map(labels.in_words, labels.texts)]
        names = listed((quoted(texts[state]) for state in np.flatnonzero(states).tolist()), most=_MAX_NAMED)
        return f"{counted(int(states.sum()), 'state')}: {names}"

    def _totals(self) -> Table:
        found = self._found
        return Table(
            "measures", {"measure": [self._noun, *self.measures], "total": [found.total, *self.measures.values()]}
        )

    def _tables(self) -> list[Table]:
        found = self._found
        currency = self._context.problem.units.currency
        values = found.plan.labelled_values
        # A spreadsheet has no infinity, so such a value is written as text.
        cells = [value if math.isfinite(value) else str(value) for value in values.values()]
        tables = [
            found.policy,
            Table.of_rows("figures", [{"figure": "present_value", "value": found.total, "unit": currency}]),
            Table("values", {"state": list(values), "value": cells}, {"value": currency}),
            self._totals(),
            summary.limit_table(found),
            *summary.policy_in_words(found),
        ]
        return [table for table in tables if len(table)]

    def _charts(self) -> list[Chart]:
        plan = self._found.plan
        mdp = plan.mdp
        visits = plan.state_occupation
        states = np.sort(np.argsort(-visits, kind="stable")[:_MAX_BARS])
        states = states[visits[states] > 0]
        if not len(states):
            return []
        series = [Series("visits", np.zeros(len(states)), np.arange(len(states)), "range", visits[states])]
        y_label, names = label_state_axis(mdp.states, [mdp.states.texts[state] for state in states], "state")
        title = "The most visited states before the end"
        return [Chart("visits", title, "expected visits", y_label, series, y_names=names)]
