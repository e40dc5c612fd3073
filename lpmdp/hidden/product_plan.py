"""A controller for a system of independent parts, which imitates the optimal policy of the grid MDP.

The beliefs that the policy occupies most become the nodes, and keep their actions. Most of the work of a point-based
backup is the search over the actions, so with the actions given, thousands of nodes can be linked in seconds. The
controller is evaluated exactly, so no claim rests on the imitation.
"""

import contextlib
import math

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import OutOfTime
from lpmdp.hidden.improvement import EvaluatedController, follow_actions
from lpmdp.hidden.product_bound import ProductBound
from lpmdp.hidden.product_grid import BellmanOperator
from lpmdp.hidden.refinement import relative_gap
from lpmdp.mdp.pomdp import POMDP

# The beliefs are ranked by their occupation on this many simulated paths.
_PATH_COUNT = 10_000
# These numbers of beliefs are tried in turn. The time to link them grows with the square of their number.
_SIZES = (12, 25, 50, 100, 200, 400, 800, 1600, 3200)
# A controller's chain has at most this many transitions, which bounds the memory and the time of its checks.
_MAX_TRANSITIONS = 10_000_000
# The backups look ahead until the discount falls below this.
_LEAST_DISCOUNT = 0.005
# They look at most this many periods ahead, since the choice of a next node seldom depends on later costs.
_MAX_SWEEPS = 60


def imitate_grid_policy(pomdp: POMDP, bound: ProductBound, gap: float) -> EvaluatedController | None:
    """Try ever larger controllers until one is within the gap. Return the cheapest, or None if there was no time."""
    sweeps = min(math.ceil(math.log(_LEAST_DISCOUNT, pomdp.objective.factor)), _MAX_SWEEPS)
    best = None
    least_cost = np.inf
    with contextlib.suppress(OutOfTime):
        beliefs, actions = _rank_beliefs(pomdp, bound)
        for size in np.unique(np.minimum(_SIZES, len(beliefs))):
            clock.progress(f"hidden wear: trying a plan on {size:,} beliefs")
            controller = follow_actions(pomdp, pomdp.cost, beliefs[:size], actions[:size], sweeps)
            if (cost := controller.expected_cost(pomdp.cost)) < least_cost:
                best = controller
                least_cost = cost
            if relative_gap(least_cost, bound.cost) <= gap:
                break
    return best


def _rank_beliefs(pomdp: POMDP, bound: ProductBound) -> tuple[Floats, Ints]:
    """Return the beliefs that the grid MDP's policy visits, from the most occupied down, with its actions."""
    bellman = BellmanOperator(pomdp, bound.system)
    policy = bellman.choose_actions(bound.grids, bound.values)
    occupation = bellman.simulate(bound.grids, policy, _PATH_COUNT).ravel()
    visited = np.flatnonzero(occupation)
    ranked = visited[np.argsort(-occupation[visited], kind="stable")][: max(_SIZES)]

    transition_counts = (np.count_nonzero(pomdp.moves, axis=1) * np.count_nonzero(pomdp.reading, axis=2)).sum(axis=1)
    fitting_count = np.count_nonzero(transition_counts[policy.flat[ranked]].cumsum() <= _MAX_TRANSITIONS)
    state = np.unravel_index(ranked[: max(fitting_count, 1)], policy.shape)

    beliefs = np.ones((len(state[0]), len(pomdp.levels)))
    for grid, point, level in zip(bound.grids, state, bound.system.levels, strict=True):
        beliefs *= grid.points[np.ix_(point, level)]
    return beliefs, policy[state]
