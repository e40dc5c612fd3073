"""A second opinion on the best policy that does not mix: branch on a state that mixes, and bound by the plain LP.

It has no integer variable and no big M, so it shares none of the mixed-integer program's trouble with tolerances. It is
slow, and gives up after a fixed amount of work.
"""

import heapq
import itertools

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.base.errors import SolverError
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum, Policy

_MOST_NODES, _MOST_NONZEROS_IN_ALL = 120, 200_000
_SAME = 1e-9


def better_by_branching(mixed: Optimum, best: EvaluatedPolicy | None) -> tuple[Policy | None, bool]:
    """A policy that beats `best`, if one is found, and whether the search was complete."""
    mdp = mixed.plan.mdp
    ceiling = np.inf if best is None else best.cost - _SAME * abs(best.cost)
    waiting, count = [(mixed.plan.cost, 0, np.ones(mdp.pair_count, dtype=bool), mixed.plan.policy)], itertools.count(1)
    while waiting and waiting[0][0] < ceiling:
        _, _, allowed, policy = heapq.heappop(waiting)
        if not policy.is_randomised(mdp):
            return policy, True
        pair = policy.pairs[np.abs(policy.probability - 0.5).argmin()]
        is_pair = np.arange(mdp.pair_count) == pair
        elsewhere = mdp.per_pair(np.arange(mdp.state_count) != mdp.state_of(pair))
        for kept in (allowed & ~is_pair, allowed & (is_pair | elsewhere)):
            if (node := next(count)) > min(_MOST_NODES, _MOST_NONZEROS_IN_ALL / mdp.kernel.nonzeros):
                return None, False
            try:
                if plan := _best_among(mixed, kept):
                    own = Policy(np.flatnonzero(kept)[plan.policy.pairs], plan.policy.probability)
                    heapq.heappush(waiting, (plan.cost, node, kept, own))
            except SolverError:
                return None, False
    return None, True


def _best_among(mixed: Optimum, kept: Bools) -> EvaluatedPolicy | None:
    rows = [row.among(kept) for row in mixed.rows]
    answer = Optimiser(mixed.plan.mdp.restricted(kept), rows).solve()
    if isinstance(answer, Optimum) and answer.stopped:
        raise SolverError(answer.stopped.value)
    return answer.plan if isinstance(answer, Optimum) else None
