"""What two rules of thumb would cost on the same budget as the plan.

Each rule does the jobs that would be optimal with no budget, in order of priority, until the period's money runs out.
Worst-first gives priority to the states that cost most if the asset is left alone. The other rule gives it to the jobs
that save most for their money.

Like the plan, the rules work in expected numbers of assets. They do not aim at any other limit. They also do not save
up for work that cannot wait, so that work may overspend a budget.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats, Ints, inner
from lpmdp.base.outline import Json
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.limits import PeriodLimit, is_budget
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP, Values

WORST_FIRST = "worst-first"
BY_BENEFIT = "benefit for the money"

# A rule spends each budget exactly, through a long sum, so it is allowed more floating-point error than the plan.
_LIMIT_TOLERANCE = 10 * TOLERANCE


def evaluate_baselines(assets: Assets, optimum: Optimum, budgets: Sequence[float]) -> list[Json]:
    """Return a row for each rule of thumb, with worst-first first."""
    mdp = optimum.plan.mdp
    _, stationary = assets.locate(np.arange(mdp.state_count))
    spend = assets.spend(mdp)
    q_values = mdp.q_values(mdp.cost, Values(0.0, assets.terminal[stationary]))
    # In each state, `idle` is the best of the pairs that spend least, and `job` is the best pair of all.
    idle = mdp.argmin_by_state(np.where(spend > mdp.per_pair(mdp.min_by_state(spend)), np.inf, q_values))
    job = mdp.argmin_by_state(q_values)
    extra_spend = spend[job] - spend[idle]
    priorities = {
        WORST_FIRST: assets.cost_if_left[stationary],
        BY_BENEFIT: (q_values[idle] - q_values[job]) / np.where(extra_spend > 0, extra_spend, 1.0),
    }
    rows = []
    for name, priority in priorities.items():
        occupation = _follow_rule(assets, mdp, budgets, idle, job, np.where(extra_spend > 0, priority, np.inf))
        broken = [row for row in optimum.rows if row.excess(inner(row.amounts, occupation)) > _LIMIT_TOLERANCE]
        cost = inner(mdp.cost, occupation)
        rows.append(
            {
                "name": name,
                "present_value": cost,
                "saving": cost - optimum.plan.cost,
                "keeps_limits": not broken,
                "overspends_in_period": _first_overspent_period(broken),
            }
        )
    return rows


def _first_overspent_period(broken: Sequence[Row]) -> int | None:
    periods = [row.limit.period for row in broken if isinstance(row.limit, PeriodLimit) and is_budget(row.limit)]
    return min(periods, default=None)


def _follow_rule(assets: Assets, mdp: MDP, budgets: Sequence[float], idle: Ints, job: Ints, priority: Floats) -> Floats:
    """Return the occupation measure of the rule that funds each state's `job` in order of falling `priority`."""
    assert mdp.stages is not None
    spend = assets.spend(mdp)
    inflow = mdp.start.copy()
    occupation = np.zeros(mdp.pair_count)
    money = 0.0
    periods, first_states = assets.locate(mdp.stages[:-1])
    for stage, (first, end) in enumerate(itertools.pairwise(mdp.stages.tolist())):
        period = periods[stage]
        if assets.phase[first_states[stage]] == 0:
            carried_over = money if assets.fleet.carry_over else 0.0
            money = budgets[period] + carried_over
        states = first + np.flatnonzero(inflow[first:end])
        states = states[np.argsort(-priority[states], kind="stable")]
        asset_count = inflow[states] / assets.discount_of(states)

        # Unavoidable spending comes first. The jobs then take what is left, and the last one may be funded in part.
        money -= inner(asset_count, spend[idle[states]])
        bills = asset_count * (spend[job[states]] - spend[idle[states]])
        paid = (money - bills.cumsum() + bills).clip(0, bills)
        funded_share = np.divide(paid, bills, out=np.ones(len(bills)), where=bills > 0)
        money -= inner(funded_share, bills)

        occupation[job[states]] += funded_share * inflow[states]
        occupation[idle[states]] += (1 - funded_share) * inflow[states]
        pairs = mdp.first_pair[first] + np.flatnonzero(occupation[mdp.first_pair[first] : mdp.first_pair[end]])
        inflow += mdp.kernel.take(pairs).spread((1 - mdp.stop_probability[pairs]) * occupation[pairs])
    return occupation
