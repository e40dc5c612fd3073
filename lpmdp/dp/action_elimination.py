"""The improvement step's ranking of actions, with action elimination (MacQueen, 1967).

Since the last full ranking, no pair can have gained on another of its state by more than the drift: the span of the
change in the values plus the span of the change in the costs. While the drift stays within a margin, only the pairs
that were then within that margin of their state's best can be the best. These form the shortlist.

Unlike MacQueen's test, the elimination is temporary: a larger drift brings every pair back. A compiled sweep of all
pairs is quicker than keeping a shortlist, so one is kept only where numba is not available.

The compiled sweep passes over whole states instead, by the temporary elimination of Hastings (1976). A state's *lead*
is the amount by which its policy's pair beats every other. The lead can have shrunk by no more than the drift since
that state was last ranked, so the state need not be ranked again until the drift has used its lead up.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpmdp.base.arrays import Floats, Ints, compact
from lpmdp.dp.sweeps import Improvement, bellman_sweep, has_compiled_sweep, sweep_states
from lpmdp.mdp.model import MDP, Values

# Two gains that differ by less than this share of their size are equal but for rounding.
_SAME_GAIN = 1e-11
# A shortlist repays the cost of making it only if a product with the kernel takes this many multiplications,
_MIN_WORK = 1_000_000
# and the states have this many actions on average,
_MIN_ACTIONS = 8
# and this many rankings have been asked for, which suggests that more will follow,
_MIN_RANKINGS = 10
# and the drift is under this share of the span of the values,
_MAX_RELATIVE_DRIFT = 0.05
# and the shortlist keeps at most this share of the pairs that the policy does not use.
_MAX_SHORTLIST_SHARE = 0.15
# If more than this share of the states are in doubt, it is as quick to rank them all, which also renews every bound.
_MAX_SCREENED_SHARE = 0.5


class _Shortlist(NamedTuple):
    """An MDP with only some `pairs` of the whole. It holds every best pair while the drift is under `margin`."""

    mdp: MDP
    pairs: Ints
    margin: float


class ActionEliminator:
    """Ranks the actions of one MDP again and again. `compiled` says whether to use the compiled sweep."""

    def __init__(self, mdp: MDP, compiled: bool) -> None:
        self._mdp = mdp
        self._compiled = compiled
        self._rankings = 0
        is_uniform = len(compact(mdp.stop_probability)) == len(compact(mdp.sojourn_time)) == 1
        is_large = mdp.kernel.work >= _MIN_WORK and mdp.pair_count >= _MIN_ACTIONS * mdp.state_count
        self._eliminates = is_uniform and is_large and not compiled
        # The cost and the relative values at the last full ranking.
        self._reference: tuple[Floats, Floats] | None = None
        # The last cost that was seen, and the span of its difference from the reference cost.
        self._last_cost: Floats | None = None
        self._cost_drift = 0.0
        self._shortlist: _Shortlist | None = None

    def rank(self, cost: Floats, values: Values, policy: Ints) -> Improvement:
        """Compare the policy's pair in each state with the best alternative, at these values."""
        if isinstance(values.level, np.ndarray):
            return self._rank_multichain(cost, values, policy, values.level)
        self._rankings += 1
        if not self._eliminates:
            return bellman_sweep(self._mdp, cost, values, policy, self._compiled)
        drift = self._measure_drift(cost, values)
        shortlist = self._shortlist
        if shortlist is not None and drift < shortlist.margin:
            positions = _locate_policy(shortlist, policy)
            if positions is not None:
                ranking = bellman_sweep(shortlist.mdp, cost.take(shortlist.pairs), values, positions, self._compiled)
                return replace(ranking, pairs=shortlist.pairs.take(ranking.pairs))
        return self._rank_all(cost, values, policy, drift)

    def _rank_multichain(self, cost: Floats, values: Values, policy: Ints, gain: Floats) -> Improvement:
        """Rank by gain first: a pair that does not reach its state's least gain gets an infinite Q-value."""
        mdp = self._mdp
        q = mdp.q_values(cost, values)
        next_gain = mdp.kernel.expect(gain)
        tolerance = _SAME_GAIN * mdp.kernel.expect(np.abs(gain))
        q[next_gain > mdp.per_pair(mdp.min_by_state(next_gain)) + tolerance] = np.inf
        return Improvement.from_q_values(mdp, q, policy)

    def _rank_all(self, cost: Floats, values: Values, policy: Ints, drift: float) -> Improvement:
        """Rank every pair, and make a shortlist with the last drift as its margin if that is worthwhile."""
        mdp = self._mdp
        self._reference = (cost, values.relative)
        self._last_cost = cost
        self._cost_drift = 0.0
        self._shortlist = None
        if self._rankings < _MIN_RANKINGS or not drift < _MAX_RELATIVE_DRIFT * np.ptp(values.relative):
            return bellman_sweep(mdp, cost, values, policy, self._compiled)
        q = mdp.q_values(cost, values)
        is_near = q <= mdp.per_pair(mdp.min_by_state(q) + drift)
        is_near[policy] = True
        if np.count_nonzero(is_near) - mdp.state_count <= _MAX_SHORTLIST_SHARE * (mdp.pair_count - mdp.state_count):
            self._shortlist = _Shortlist(replace(mdp, measures={}).restricted(is_near), np.flatnonzero(is_near), drift)
        return Improvement.from_q_values(mdp, q, policy)

    def _measure_drift(self, cost: Floats, values: Values) -> float:
        """Bound what any pair can have gained on another of its state since the last full ranking."""
        if self._reference is None:
            return np.inf
        reference_cost, reference_values = self._reference
        if cost is not self._last_cost:
            self._last_cost = cost
            self._cost_drift = float(np.ptp(cost - reference_cost))
        return self._cost_drift + float(np.ptp(values.relative - reference_values))


class StateScreen:
    """Ranks the actions of only those states that may be near to switching, over the iterations of one solve."""

    def __init__(self, mdp: MDP, eliminator: ActionEliminator, compiled: bool) -> None:
        self._mdp = mdp
        self._eliminator = eliminator
        self._screens = compiled and has_compiled_sweep(mdp)
        # These are the relative values and the policy from the last time that the actions were ranked.
        self._last: tuple[Floats, Ints] | None = None
        # Each state's lead when it was last ranked, and a lower bound on its lead now.
        self._known_lead = np.zeros(mdp.state_count)
        self._least_lead = np.zeros(mdp.state_count)

    def rank(
        self, cost: Floats, values: Values, policy: Ints, cost_drift: float = 0.0, wanted: int = 0
    ) -> tuple[Ints, Improvement]:
        """Return some states in increasing order, and their ranking. They include every state that has a better action.

        They also include about `wanted` states that are nearest to having one. `cost_drift` must be at least the span
        of the change in `cost` since the last call.
        """
        mdp = self._mdp
        if not self._screens or isinstance(values.level, np.ndarray):
            self._last = None
            return np.arange(mdp.state_count), self._eliminator.rank(cost, values, policy)
        states = self._doubtful_states(values, policy, cost_drift, wanted)
        ranking = sweep_states(mdp, cost, values, policy, states)
        places = slice(None) if len(states) == mdp.state_count else states
        self._known_lead[places] = self._least_lead[places] = ranking.least - ranking.own
        self._last = (values.relative, policy)
        return states, ranking

    def _doubtful_states(self, values: Values, policy: Ints, cost_drift: float, wanted: int) -> Ints:
        """Lower the bounds on the leads by the latest drift, and return the states whose bounds are too low."""
        count = self._mdp.state_count
        if self._last is None or wanted > _MAX_SCREENED_SHARE * count:
            return np.arange(count)
        last_values, last_policy = self._last
        self._least_lead -= cost_drift + np.ptp(values.relative - last_values)
        threshold = max(np.partition(self._known_lead, wanted)[wanted], 0.0) if wanted else 0.0
        # The comparison is negated so that a lead of NaN is in doubt.
        states = np.flatnonzero(~(self._least_lead > threshold) | (policy != last_policy))
        return states if len(states) <= _MAX_SCREENED_SHARE * count else np.arange(count)


def _locate_policy(shortlist: _Shortlist, policy: Ints) -> Ints | None:
    """Return the positions of the policy's pairs in the shortlist, or None if one is missing."""
    # Most states have only one pair on the shortlist, so each state's first is tried before any search.
    positions = shortlist.mdp.first_pair[:-1].copy()
    others = np.flatnonzero(shortlist.pairs.take(positions) != policy)
    positions[others] = np.searchsorted(shortlist.pairs, policy[others])
    is_complete = np.array_equal(shortlist.pairs.take(positions[others], mode="clip"), policy[others])
    return positions if is_complete else None
