"""Policy iteration: evaluate a policy, move each state to its best action, and repeat until none moves.

A policy is a basis of the dual linear program, and this is the simplex method with many pivots at once. While many
states still move, each policy is evaluated only roughly. Under the average criterion a state first looks for a lower
gain, and then, among actions that keep its gain, for a lower relative value.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, largest, pick
from lpmdp.dp.evaluation import Evaluator
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP, Values

_ROUNDING = 2e-14
_SAME_GAIN = 1e-11
_ROUGHLY = 0.03
_ROUGH_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Best:
    """One pair for each state, and its values. They are optimal if `finished`; otherwise time ran out."""

    pairs: Ints
    values: Values
    finished: bool = True


def policy_iteration(evaluator: Evaluator, cost: Floats, start: Best | Ints | None = None) -> Best:
    mdp = evaluator.mdp
    values = start.values if isinstance(start, Best) else None
    pairs = start.pairs if isinstance(start, Best) else mdp.argleast(cost) if start is None else start
    roughly, seen = _ROUGHLY, set()
    for round_number in itertools.count(1):
        chain = evaluator.chain(Policy.of(pairs))
        values = chain.values(cost, values, evaluator.accuracy, roughly)
        settled = chain.is_exact or not roughly
        ahead = _ranking(mdp, cost, values)
        current = ahead.take(pairs)
        noise = _ROUNDING * (np.abs(values.relative) + np.abs(pick(cost, pairs)))
        if settled:
            noise += 2 * largest((current - values.relative)[np.isfinite(current)])
        moving = np.flatnonzero(current - mdp.least(ahead) > noise)
        # Rounding can make tied actions take turns, so a policy that comes round again is as good as the rest.
        if settled and (not len(moving) or (key := hash(pairs.tobytes())) in seen):
            break
        if settled:
            seen.add(key)
        if clock.out_of_time():
            return Best(pairs, values, finished=False)
        clock.progress(f"policy iteration: round {round_number}, {len(moving):,} states change")
        if len(moving) <= mdp.state_count // 2000 or round_number >= _ROUGH_ROUNDS:
            roughly = 0.0
        pairs = pairs.copy()
        pairs[moving] = mdp.argleast(ahead, moving)
    assert values is not None
    return Best(pairs, values)


def _ranking(mdp: MDP, cost: Floats, values: Values) -> Floats:
    """A number for each pair, least for the best. Pairs that do not reach their state's least gain are infinite."""
    ahead = mdp.look_ahead(cost, values)
    if isinstance(values.level, np.ndarray):
        gain = mdp.kernel.expect(values.level)
        ahead[gain > mdp.per_pair(mdp.least(gain)) + _SAME_GAIN * largest(values.level)] = np.inf
    return ahead
