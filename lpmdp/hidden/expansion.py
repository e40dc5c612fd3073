"""The choice of the beliefs that join the set after a round of the refinement.

The candidates are the beliefs that follow, in one step, from the pairs that the belief MDP's policy takes. The score
of a candidate b is its contribution to the gap:

    (discounted flow of probability into b) · (upper bound on the cost from b − interpolated lower bound at b)

The candidates with the highest scores are added, as in GapMin (Poupart, Kim and Kim, 2011). That alone would look only
one step further in each round. So the best candidates are also rolled forward along their likeliest readings, once
under the best actions known and once while nothing is done, and the beliefs on those paths are added too.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.hidden.beliefs import SEARCH_ACCURACY, BeliefSet, group_beliefs
from lpmdp.hidden.controller import TINY
from lpmdp.hidden.improvement import action_values
from lpmdp.mdp.answer import Optimum, Policy
from lpmdp.mdp.limits import lagrangian_cost
from lpmdp.mdp.pomdp import POMDP

# A round adds up to this many candidates for each active belief, besides their rollouts. The set therefore grows
# geometrically, and the rounds are few.
_GROWTH = 0.25
# While the set is small, a round adds up to this many candidates all the same.
_MIN_ADDED = 12
# A pair with a smaller occupation measure than this is taken to be unused.
_MIN_OCCUPATION = 1e-9
# A smaller flow than this is not followed through a bypassed point (see `find_frontier`), as it hardly adds to the gap.
_MIN_FLOW = 1e-6

# Rollouts always start from this many of the best candidates, and from a share of the rest.
_MIN_ROLLOUTS = 2
# A rollout ends when the discounted probability of its readings falls to this.
_MIN_PATH_PROBABILITY = 0.1
# One candidate in this many is rolled out under the best actions, since each step of that costs a backup.
_CANDIDATES_PER_GREEDY_ROLLOUT = 4
# Such a rollout takes this many steps however unlikely they are, since with many readings no path is likely.
_MIN_GREEDY_STEPS = 3
# It takes at most this many steps, which ends a path whose readings are certain.
_MAX_GREEDY_STEPS = 40
# The candidate of rank r (0 is best) starts its rollout with the path probability 1 / (1 + r / this), and not with 1.
# Worse candidates therefore fall to `_MIN_PATH_PROBABILITY` sooner, and get shorter paths.
_HALF_WEIGHT_RANK = 4
# One candidate in this many is rolled out while nothing is done, since each such path adds many beliefs.
_CANDIDATES_PER_IDLE_ROLLOUT = 200
# Such a rollout takes at most this many steps. A later round can carry it on.
_MAX_IDLE_STEPS = 100
# It also ends when a step changes the belief by no more than this, in the 1-norm.
_MIN_IDLE_CHANGE = 1e-3


@dataclass(frozen=True)
class Frontier:
    """The beliefs that lie one step beyond the pairs that the policy takes."""

    candidates: Floats
    scores: Floats
    """Each candidate's contribution to the gap."""
    values: Floats
    """The optimal value of each point of the belief set, at the prices."""
    is_reached: Bools
    """For each point of the belief set, whether the policy reaches it."""
    followed_keys: Ints
    """The keys of the pairs from which the candidates follow."""


def find_frontier(beliefs: BeliefSet, bound: Optimum, prices: Floats, alphas: Floats) -> Frontier:
    """List and score the candidates. `alphas` give the upper bound, for the Lagrangian cost at `prices`.

    The flow starts from the occupation measure of the bound's policy. Under limits it also includes that of the policy
    which is optimal at `prices`, since the controllers are built for those prices.

    A next belief may be a point of the set already, and yet be interpolated from other points whose combination has a
    higher value. The belief MDP then bypasses that point, although the true process goes there. The beliefs beyond it
    may be just those that would raise its value, so the flow is followed on through such points.
    """
    mdp = beliefs.mdp
    evaluator = Evaluator(mdp, SEARCH_ACCURACY)
    greedy = policy_iteration(evaluator, lagrangian_cost(mdp.cost, bound.rows, prices))
    values = mdp.state_values(greedy.values)
    clock.stop_if_out_of_time("adding beliefs")
    occupation = np.bincount(bound.plan.policy.pairs, bound.plan.occupation, mdp.pair_count)
    if bound.rows:
        at_prices = evaluator.evaluate(Policy.of(greedy.pairs))
        occupation = occupation + np.bincount(at_prices.policy.pairs, at_prices.occupation, mdp.pair_count)

    pairs = np.flatnonzero(occupation > _MIN_OCCUPATION)
    flow = occupation[pairs]
    is_reached = np.zeros(mdp.state_count, dtype=bool)
    candidates = []
    scores = []
    followed_keys = []
    while len(pairs):
        clock.stop_if_out_of_time("adding beliefs")
        is_reached[mdp.state_of(pairs)] = True
        keys = beliefs.pair_keys(pairs)
        next_beliefs, inflow, gap_contributions = beliefs.score_successors(keys, flow, values, alphas)
        followed_keys.append(keys)
        candidates.append(next_beliefs)
        scores.append(gap_contributions)

        # Go on from the bypassed points, each under its greedy action.
        points = beliefs.locate(next_beliefs)
        is_point = points >= 0
        point_inflow = np.bincount(points[is_point], inflow[is_point], mdp.state_count)
        is_bypassed = ~is_reached & (point_inflow > _MIN_FLOW)
        pairs = greedy.pairs[is_bypassed]
        flow = point_inflow[is_bypassed]
    return Frontier(
        np.concatenate(candidates), np.concatenate(scores), values, is_reached, np.unique(np.concatenate(followed_keys))
    )


def choose_new_beliefs(
    pomdp: POMDP, cost: Floats, frontier: Frontier, active_beliefs: Floats, alphas: Floats
) -> Floats:
    """Return the best candidates and their rollouts. `cost` is the Lagrangian cost, by action and level."""
    count = int(max(_MIN_ADDED, _GROWTH * len(active_beliefs)))
    best = _best_candidates(frontier, active_beliefs, count)
    return np.vstack([best, *_roll_out_greedily(pomdp, cost, best, alphas), *_roll_out_idly(pomdp, cost, best)])


def _best_candidates(frontier: Frontier, active_beliefs: Floats, count: int) -> Floats:
    """Return up to `count` candidates that are not active beliefs, best first. Equal candidates add their scores."""
    active_count = len(active_beliefs)
    first_row, distinct_index = group_beliefs(np.vstack([active_beliefs, frontier.candidates]))
    scores = np.bincount(distinct_index[active_count:], frontier.scores, len(first_row))
    scores[first_row < active_count] = 0
    best = np.argsort(-scores, kind="stable")[:count]
    best = best[scores[best] > 0]
    return frontier.candidates[first_row[best] - active_count]


def _after_likeliest_reading(pomdp: POMDP, beliefs: Floats, actions: Ints) -> Floats:
    """Return each next belief after its likeliest reading, times that reading's discounted probability."""
    joint = pomdp.following_each(beliefs, actions)
    return joint[np.arange(len(beliefs)), joint.sum(axis=2).argmax(axis=1)]


def _roll_out_greedily(pomdp: POMDP, cost: Floats, candidates: Floats, alphas: Floats) -> list[Floats]:
    """Follow the first candidates under the actions that a backup chooses. Return the beliefs after each step."""
    beliefs = candidates[: _MIN_ROLLOUTS + len(candidates) // _CANDIDATES_PER_GREEDY_ROLLOUT]
    probability = 1 / (1 + np.arange(len(beliefs)) / _HALF_WEIGHT_RANK)
    steps: list[Floats] = []
    while len(beliefs) and len(steps) < _MAX_GREEDY_STEPS:
        actions = action_values(pomdp, cost, beliefs, alphas, pomdp.allows(beliefs)).argmin(axis=1)
        joint = _after_likeliest_reading(pomdp, beliefs, actions)
        probability = probability * joint.sum(axis=1)
        threshold = _MIN_PATH_PROBABILITY if len(steps) >= _MIN_GREEDY_STEPS else 0.0
        continues = probability > threshold
        beliefs = joint[continues] / joint[continues].sum(axis=1, keepdims=True)
        probability = probability[continues]
        steps.append(beliefs)
    return steps


def _roll_out_idly(pomdp: POMDP, cost: Floats, candidates: Floats) -> list[Floats]:
    """Follow the first candidates while nothing is done. Return the beliefs after each step.

    Where wear is slow, a good plan waits for many periods between inspections, and needs a belief for each period.
    Doing nothing is taken to be the allowed action that costs least at the cheapest level.
    """
    beliefs = candidates[: _MIN_ROLLOUTS + len(candidates) // _CANDIDATES_PER_IDLE_ROLLOUT]
    cheapest_level = cost.min(axis=0).argmin()
    actions = np.where(pomdp.allows(beliefs), cost[:, cheapest_level], np.inf).argmin(axis=1)
    probability = np.ones(len(beliefs))
    steps: list[Floats] = []
    while len(beliefs) and len(steps) < _MAX_IDLE_STEPS:
        joint = _after_likeliest_reading(pomdp, beliefs, actions)
        probability = probability * joint.sum(axis=1)
        next_beliefs = joint / np.maximum(joint.sum(axis=1, keepdims=True), TINY)
        has_moved = np.abs(next_beliefs - beliefs).sum(axis=1) > _MIN_IDLE_CHANGE
        is_allowed = pomdp.allows(next_beliefs)[np.arange(len(beliefs)), actions]
        continues = (probability > _MIN_PATH_PROBABILITY) & has_moved & is_allowed
        beliefs = next_beliefs[continues]
        probability = probability[continues]
        actions = actions[continues]
        steps.append(beliefs)
    return steps
