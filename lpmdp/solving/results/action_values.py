"""Why an action won: the Q-value and the regret of every action."""

import numpy as np

from lpmdp.base.outline import Table
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import lagrangian_cost

# A regret under this share of what a step costs on average is a near-tie.
_NEAR, _MOST_TIES = 0.01, 3
PRICED = "These are at the Lagrangian cost: each limited measure is charged at its shadow price."


class ActionValues:
    def __init__(self, optimum: Optimum) -> None:
        mdp, values = optimum.plan.mdp, optimum.lagrangian_values
        self._plan, self.is_priced = optimum.plan, bool(optimum.multipliers.any())
        q = mdp.q_values(lagrangian_cost(mdp.cost, optimum.rows, optimum.multipliers), values)
        if isinstance(values.level, np.ndarray):  # an action that leads to a worse long-run average loses without end
            gain = mdp.kernel.expect(values.level)
            q[gain > mdp.per_pair(mdp.min_by_state(gain)) + TOLERANCE * np.abs(gain)] = np.inf
        elif mdp.average:
            q -= values.relative[mdp.start.argmax()]
        self.regret = q - mdp.per_pair(mdp.min_by_state(q))
        self.value = mdp.sign * (q + (0.0 if mdp.average else values.level)) + 0.0

    def table(self, currency: str) -> Table:
        mdp, every = self._plan.mdp, np.arange(self._plan.mdp.pair_count)
        labels = [(mdp.states, mdp.state_of(every)), (mdp.actions, mdp.action_of(every))]
        columns = {name: np.array(column, object)[at] for own, at in labels for name, column in own.columns.items()}
        unit = f"{currency}, at the Lagrangian cost".lstrip(", ") if self.is_priced else currency
        return Table(
            "action_values", {**columns, "value": self.value, "regret": self.regret}, {"value": unit, "regret": unit}
        )

    def near_ties(self) -> list[int]:
        """In the busiest states that have one, the nearest rival to what the policy does."""
        plan, mdp = self._plan, self._plan.mdp
        names = np.unique(mdp.actions.columns["action"], return_inverse=True)[1]
        name = names[mdp.action_of(np.arange(mdp.pair_count))]
        # Another interval for the same job is no other decision.
        regret = np.where(name == mdp.per_pair(name[plan.policy.main_pairs(mdp)]), np.inf, self.regret)
        is_mixed = np.bincount(mdp.state_of(plan.policy.pairs)) > 1
        used, step = plan.state_occupation, plan.gross(mdp.cost) / float(plan.occupation.sum())
        close = np.flatnonzero((mdp.min_by_state(regret) <= _NEAR * step) & (used > 1e-4 * used.max()) & ~is_mixed)
        return mdp.argmin_by_state(regret, close[np.argsort(-used[close], kind="stable")[:_MOST_TIES]]).tolist()
