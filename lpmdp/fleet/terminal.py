"""The optimum with no limits of many blocks at once, where each block regenerates in a single state.

In a replacement model every move leads either to a later state or to the state of a renewed unit. Given the value r of
that *renewal state*, one backward sweep gives the optimal values of all the block's states, among them a new value T(r)
of the renewal state. T is concave and piecewise linear, so Newton's method solves r = T(r) in finitely many steps. This
is policy iteration on the process that is embedded at the renewals (Puterman, 1994, sections 6.4.3 and 11.3).
"""

import numpy as np

from lpmdp.base.arrays import Ints
from lpmdp.dp.policy_iteration import GreedyPolicy
from lpmdp.dp.sweeps import is_worth_compiling
from lpmdp.mdp.model import MDP, Values

# Newton's method takes about six steps. If it takes this many, tied actions are taking turns.
_MAX_SWEEPS = 30


def solve_regenerating_blocks(mdp: MDP, block: Ints) -> GreedyPolicy | None:
    """Solve a discounted MDP whose states fall into independent blocks.

    Return None if the MDP is too small for a compiled loop to pay, or if a block has several renewal states.
    """
    if not is_worth_compiling(mdp.kernel):
        return None
    from lpmdp.fleet.terminal_sweep import mark_renewal_states, sweep_backward

    matrix = mdp.kernel.matrix()
    rows = (matrix.data, matrix.indices.astype(np.int64, copy=False), matrix.indptr.astype(np.int64, copy=False))
    renewal = np.flatnonzero(mark_renewal_states(mdp.first_pair, rows))
    if np.bincount(block[renewal]).max() > 1:
        return None

    cost = np.array(mdp.cost)
    stop_probability = np.array(mdp.stop_probability)
    values = np.zeros(mdp.state_count)
    stop_chance = np.zeros(mdp.state_count)
    policy = np.full(mdp.state_count, -1)
    for _ in range(_MAX_SWEEPS):
        guess = values[renewal]
        if not sweep_backward(mdp.first_pair, rows, cost, stop_probability, values, stop_chance, policy):
            return GreedyPolicy(policy, Values(0.0, values))
        # The slope of T is the chance of a renewal before the process stops.
        values[renewal] = guess + (values[renewal] - guess) / stop_chance[renewal]
    return None
