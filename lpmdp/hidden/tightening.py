"""Choosing the pairs of the belief MDP whose convex combinations are worth tightening.

Tightening every pair would be slow, and is not needed. A loose combination understates its pair's Q-value, so a pair
matters to the bound only if that understated value is the least at its point. This is the action selection of HSVI
(Smith and Simmons, 2004), applied to all the points at once.

The passes work like column generation. Policy iteration runs on a small MDP, which has only the pairs that were chosen
so far. The Q-values of all the other pairs then come from two matrix products, and those that could beat the policy are
tightened and join the small MDP. When there are none, the policy is optimal in the whole belief MDP.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, max_abs
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.hidden.beliefs import SEARCH_ACCURACY, BeliefSet

# There are at most this many passes, since the first gain most.
_MAX_PASSES = 10
# A point's quota of pairs grows by this factor in each pass. The values are rough at first, so it starts at one pair.
_QUOTA_GROWTH = 1.7
# A pair could beat the policy if its Q-value is above the point's value by at most this share of the largest value.
_TIE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class ValuedBeliefs:
    """A belief set, with an estimate of the optimal value at each point."""

    beliefs: BeliefSet
    values: Floats


def tighten_points(start: ValuedBeliefs, cost: Floats, points: Ints, usable: Ints, required: Ints) -> ValuedBeliefs:
    """Tighten the pairs at `points` that could be optimal, and the pairs whose keys are `required`.

    `cost` is the Lagrangian cost by action and level, and `usable` indexes the points that a combination may use. If
    time runs out, the pairs that remain keep their combinations.
    """
    beliefs = start.beliefs
    values = start.values
    rows = np.arange(len(values))
    is_open = np.isin(rows, points)
    q_values = beliefs.q_values(cost, values)
    is_tightened = np.zeros(q_values.shape, dtype=bool)
    is_wanted = np.zeros(q_values.shape, dtype=bool)
    is_wanted[points, q_values[points].argmin(axis=1)] = True
    is_wanted.flat[required] = True
    for passes in range(1, _MAX_PASSES + 1):
        if not is_wanted.any() or clock.out_of_time():
            break
        beliefs = beliefs.tighten(np.flatnonzero(is_wanted), values, usable)
        is_tightened |= is_wanted
        if clock.out_of_time():
            break

        # A point that is not being tightened keeps the action that is best by the last values.
        q_values = beliefs.q_values(cost, values)
        is_chosen = is_tightened.copy()
        is_chosen[~is_open, q_values[~is_open].argmin(axis=1)] = True
        values = _optimal_values(beliefs, cost, is_chosen, q_values)

        q_values = beliefs.q_values(cost, values)
        could_win = q_values <= values[:, None] + _TIE_TOLERANCE * max_abs(values)
        is_wanted = _cheapest(q_values, could_win & ~is_tightened & is_open[:, None], int(_QUOTA_GROWTH**passes))
    return ValuedBeliefs(beliefs, values)


def _optimal_values(beliefs: BeliefSet, cost: Floats, is_chosen: Bools, q_values: Floats) -> Floats:
    """Solve the belief MDP that has only the chosen pairs, starting from those with the least `q_values`."""
    mdp = beliefs.restricted_mdp(is_chosen)
    pair_cost = (beliefs.points @ cost.T)[is_chosen]
    first_policy = mdp.argmin_by_state(q_values[is_chosen])
    return mdp.state_values(policy_iteration(Evaluator(mdp, SEARCH_ACCURACY), pair_cost, first_policy).values)


def _cheapest(q_values: Floats, is_candidate: Bools, quota: int) -> Bools:
    """Mark up to `quota` candidates at each point, which are those with the least Q-values."""
    order = np.where(is_candidate, q_values, np.inf).argsort(axis=1, kind="stable")
    is_within_quota = np.zeros(q_values.shape, dtype=bool)
    np.put_along_axis(is_within_quota, order[:, :quota], True, axis=1)
    return is_candidate & is_within_quota
