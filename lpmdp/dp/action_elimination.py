"""Action elimination: each state's Q-values, without those of the pairs that a bound rules out.

Since a full ranking, no pair can have gained on another of its state by more than the span of the change in the values
plus the span of the change in the costs. So while those stay within a margin, only the pairs that were then within that
margin of their state's best need another look. Late rounds, and late multipliers, move little.
A compiled sweep of every pair costs less than keeping that account, so this is for machines that have none.
"""

from dataclasses import replace

import numpy as np

from lpmdp.base.arrays import Floats, Ints, compact
from lpmdp.dp.sweeps import Rivals, rivals
from lpmdp.mdp.model import MDP, Values

_SAME_GAIN = 1e-11
# A shortlist repays its making on a large model with many actions and many rounds behind it, if it is short.
_LARGE, _MANY_ACTIONS, _MANY_ROUNDS, _SETTLED, _SHORT = 1_000_000, 8, 10, 0.05, 0.15


class ActionEliminator:
    def __init__(self, mdp: MDP, compiled: bool) -> None:
        self._mdp, self._compiled, self._rounds = mdp, compiled, 0
        is_uniform = len(compact(mdp.stop_probability)) == len(compact(mdp.sojourn_time)) == 1
        is_wide = mdp.kernel.work >= _LARGE and mdp.pair_count >= _MANY_ACTIONS * mdp.state_count
        self._screens = is_uniform and is_wide and not compiled
        self._reference: tuple[Floats, Floats] | None = None
        self._cost_change: tuple[Floats | None, float] = None, 0.0
        self._short: tuple[MDP, Ints, float] | None = None

    def rank(self, cost: Floats, values: Values, policy: Ints) -> Rivals:
        """Under the average criterion, a pair that does not reach its state's least gain is infinite."""
        mdp = self._mdp
        if isinstance(values.level, np.ndarray):
            q, gain = mdp.q_values(cost, values), mdp.kernel.expect(values.level)
            same = _SAME_GAIN * mdp.kernel.expect(np.abs(values.level))
            q[gain > mdp.per_pair(mdp.min_by_state(gain)) + same] = np.inf
            return Rivals.among(mdp, q, policy)
        self._rounds += 1
        if not self._screens:
            return rivals(mdp, cost, values, policy, self._compiled)
        moved = self._moved(cost, values)
        if self._short:
            among, pairs, margin = self._short
            if moved < margin and (taken := _places(among, pairs, policy)) is not None:
                found = rivals(among, cost.take(pairs), values, taken, self._compiled)
                return replace(found, pairs=pairs.take(found.pairs))
        self._reference, self._cost_change, self._short = (cost, values.relative), (cost, 0.0), None
        if self._rounds < _MANY_ROUNDS or not moved < _SETTLED * np.ptp(values.relative):
            return rivals(mdp, cost, values, policy, self._compiled)
        q = mdp.q_values(cost, values)
        near = q <= mdp.per_pair(mdp.min_by_state(q) + moved)
        near[policy] = True
        if np.count_nonzero(near) - mdp.state_count <= _SHORT * (mdp.pair_count - mdp.state_count):
            self._short = replace(mdp, measures={}).restricted(near), np.flatnonzero(near), moved
        return Rivals.among(mdp, q, policy)

    def _moved(self, cost: Floats, values: Values) -> float:
        if self._reference is None:
            return np.inf
        if cost is not self._cost_change[0]:
            self._cost_change = cost, float(np.ptp(cost - self._reference[0]))
        return self._cost_change[1] + float(np.ptp(values.relative - self._reference[1]))


def _places(among: MDP, pairs: Ints, policy: Ints) -> Ints | None:
    """Where the policy's pairs stand in a shortlist, if all do. Most states have only one there."""
    places = among.first_pair[:-1].copy()
    later = np.flatnonzero(pairs.take(places) != policy)
    places[later] = np.searchsorted(pairs, policy[later])
    return places if np.array_equal(pairs.take(places[later], mode="clip"), policy[later]) else None
