"""Period 1 of a fleet's plan in whole assets, and what that rounding costs.

A small integer program picks the numbers. It keeps period 1's limits, and values what follows at the plan's own prices.
Those hold only near the plan, so it may move a few assets at most. The later periods are then solved again, from
where the whole assets leave the fleet. If their limits can then not be met, a larger program heeds every period.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.arrays import Floats, inner
from lpmdp.base.outline import Json
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.equations import discounted_inflow, incidence
from lpmdp.mdp.limits import lagrangian_cost, lagrangian_offset
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.protocols import SolveContext
from lpmdp.problems.fleet.assets import Assets
from lpmdp.problems.fleet.limits import PeriodLimit, period_pairs

# How many assets may leave or join a pair, beyond plain rounding, to use up the budget. Then none, if that fails.
_FREEDOMS = (5, 0)
_NEAR_PAIRS, _MOST_PAIRS = 1000, 10_000


@dataclass(frozen=True)
class Rounding:
    """The assets on each pair of period 1. `cost` is in present value, or None if the later limits cannot be met."""

    numbers: Floats
    cost: float | None


def rounded(optimum: Optimum, context: SolveContext) -> Rounding | None:
    """None if no whole numbers near the plan keep period 1's limits."""
    plan, mdp = optimum.plan, optimum.plan.mdp
    planned = np.bincount(plan.policy.pairs, plan.occupation, mdp.pair_count)[period_pairs(mdp, 1)]
    if np.allclose(planned, np.round(planned), rtol=0, atol=1e-7):
        return Rounding(np.round(planned), 0.0)
    found = None
    for numbers in _candidates(optimum, context, planned):
        if numbers is not None and _keeps_first_period(optimum, numbers):
            found = Rounding(numbers, _extra_cost(optimum, context, numbers))
            if found.cost is not None:
                break
    return found


def _candidates(optimum: Optimum, context: SolveContext, planned: Floats) -> Iterator[Floats | None]:
    yield from (_near_plan(optimum, context, planned, freedom) for freedom in _FREEDOMS)
    if optimum.plan.mdp.pair_count <= _MOST_PAIRS:
        yield _with_every_period(optimum, context, len(planned))


def _keeps_first_period(optimum: Optimum, numbers: Floats) -> bool:
    rows = (row for row in optimum.rows if _in_first_period(row.limit))
    return all(row.excess(inner(row.amounts[: len(numbers)], numbers)) <= 1e-12 for row in rows)


def _with_every_period(optimum: Optimum, context: SolveContext, count: int) -> Floats | None:
    mdp = optimum.plan.mdp
    rows = [(row.amounts[None], row.lower, row.upper) for row in optimum.rows]
    bounds = np.zeros(mdp.pair_count), np.full(mdp.pair_count, mdp.start.sum())
    return context.whole_numbers(
        mdp.cost, count, [(incidence(mdp) - discounted_inflow(mdp), mdp.start, mdp.start), *rows], *bounds
    )


def _in_first_period(limit: object) -> bool:
    return isinstance(limit, PeriodLimit) and limit.period == 1


def _near_plan(optimum: Optimum, context: SolveContext, planned: Floats, freedom: int) -> Floats | None:
    mdp, count = optimum.plan.mdp, len(planned)
    now = np.array([_in_first_period(row.limit) for row in optimum.rows])
    loss = mdp.reduced_costs(
        lagrangian_cost(mdp.cost, optimum.rows, optimum.multipliers * ~now), optimum.lagrangian_values
    )
    rows = [(row.amounts[None, :count], row.lower, row.upper) for row in itertools.compress(optimum.rows, now)]
    bounds = (np.floor(planned + 1e-7) - freedom).clip(min=0), np.ceil(planned - 1e-7) + freedom
    return context.whole_numbers(
        loss[:count], count, [(incidence(mdp)[:, :count], mdp.start, mdp.start), *rows], *bounds
    )


def _extra_cost(optimum: Optimum, context: SolveContext, numbers: Floats) -> float | None:
    mdp, pairs = optimum.plan.mdp, np.arange(len(numbers))
    cost = inner(mdp.cost[pairs], numbers)
    following = mdp.kernel.take(pairs).spread((1 - mdp.stop_probability[pairs]) * numbers)
    if following.any():
        if (later := _least_cost(replace(mdp, start=following), optimum, context)) is None:
            return None
        cost += later
    return max(cost - optimum.plan.cost, 0.0)


def _least_cost(mdp: MDP, optimum: Optimum, context: SolveContext) -> float | None:
    """Of the later periods. The pairs that lose least at the plan's prices will do, if their own prices prove it."""
    limits = [limit for limit in context.limits if not _in_first_period(limit)]
    if mdp.pair_count > (count := mdp.state_count + _NEAR_PAIRS) + _NEAR_PAIRS:
        loss = mdp.reduced_costs(
            lagrangian_cost(mdp.cost, optimum.rows, optimum.multipliers), optimum.lagrangian_values
        )
        near = loss <= np.partition(loss, count)[count]
        near[mdp.argmin_by_state(loss)] = True
        few = context.trial(mdp.restricted(near), limits)
        if isinstance(few, Optimum):
            rows = [limit.row(mdp) for limit in limits]
            values = policy_iteration(Evaluator(mdp), lagrangian_cost(mdp.cost, rows, few.multipliers)).values
            bound = mdp.start_value(values) - lagrangian_offset(rows, few.multipliers)
            if few.plan.cost - bound <= TOLERANCE * abs(few.plan.cost):
                return few.plan.cost
    every = context.trial(mdp, limits)
    return every.plan.cost if isinstance(every, Optimum) else None


def work_rows(assets: Assets, optimum: Optimum, numbers: Floats) -> list[Json]:
    """A row for each asset with a name, and for each group without, the dearest work first."""
    mdp, pairs = optimum.plan.mdp, np.flatnonzero(numbers)
    spend = mdp.measures.get("spend", np.zeros(len(numbers)))[pairs] / assets.stretch("spend")
    waiting = [deque(own) for each in assets.members for own in each.lots]
    labels, rows = assets.single.states.columns, []
    for at in np.argsort(-spend, kind="stable").tolist():
        pair = pairs[at : at + 1]
        state, count, each = int(mdp.state_of(pair)[0]), int(numbers[pair][0]), float(f"{spend[at]:.14g}")
        action = mdp.actions.texts[mdp.action_of(pair)[0]]
        while count:
            lot = waiting[state].popleft()
            if (number := min(lot.count, count)) < lot.count:
                waiting[state].appendleft(replace(lot, count=lot.count - number))
            count -= number
            if number:
                place = {"class": labels["class"][state], "asset": lot.name, "state": labels["state"][state]}
                rows.append({**place, "action": action, "assets": number, "spend": number * each})
    return rows
