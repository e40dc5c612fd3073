"""The lower bound on a POMDP's least cost: an ordinary MDP whose states are a finite set of beliefs.

From the belief b, the action a and the reading o lead by Bayes's rule to a next belief b', which is seldom in the set.
So b' is written as a convex combination of the set's points p,

    b' = Σ w[p]·p,   w ≥ 0,

and the MDP moves to the point p with probability P(o | b, a)·w[p]. That amounts to giving the planner an extra signal
about the true level. More information cannot raise the least cost, so this MDP's optimum is a lower bound, with or
without limits. This is the grid approximation of Lovejoy (1991), on an irregular grid as in Hauskrecht (2000).

The set always holds the corners, which are the beliefs that are certain of one level. Their weights need not be
stored: whatever part of b' the stored weights leave unexplained goes to the corners. A pair with no stored weights
therefore reveals the next level, and with no weights at all the MDP is the fully observed one. The bound is valid
whenever the sum of w[p]·p
over the stored weights alone is at most b' at every level. `BeliefSet.check` tests that.

The set also holds the *starts*, which are the beliefs that the planner may have at time 0.

Adding a point to the set leaves two kinds of index unchanged:

    key    = point · (number of actions) + action       names a state-action pair
    source = key · (number of readings) + reading       names one next belief of that pair
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import OutOfTime
from lpmdp.hidden.controller import Controller, break_false_loops, kernel_of
from lpmdp.hidden.interpolation import interpolate, scale_to_fit
from lpmdp.hidden.rows import group_rows
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import Limit, lagrangian_cost
from lpmdp.mdp.model import MDP
from lpmdp.mdp.pomdp import POMDP

# Two beliefs are the same point if they agree to this many decimals.
BELIEF_DECIMALS = 9
# Solves of the belief MDP that only guide the search use this accuracy. The bound itself is solved more finely.
SEARCH_ACCURACY = 1e-8
# The check lets a combination exceed its belief by this much at any level, which allows for rounding.
_FIT_TOLERANCE = 1e-11
# A probability up to this size is taken to be the rounding error of a subtraction.
_ROUNDING = 1e-15
# Two values are tied if they differ by less than this share of the largest value.
_TIE_TOLERANCE = 1e-9
# Each next belief may need a square matrix over the levels. A batch of pairs has about this many numbers in those.
_BATCH_CELLS = 8_000_000


@dataclass(frozen=True, eq=False)
class Combinations:
    """The stored weights of the convex combinations, as a sparse matrix with one entry for each point that is used."""

    source: Ints
    """The next belief that is being interpolated."""
    point: Ints
    """The index of the point."""
    weight: Floats
    """The point's weight, times the discounted probability of the reading."""

    def select(self, entries: np.ndarray) -> "Combinations":
        return Combinations(self.source[entries], self.point[entries], self.weight[entries])


@dataclass(frozen=True, eq=False)
class BeliefSet:
    """A finite set of beliefs, with the convex combinations that turn it into an MDP."""

    pomdp: POMDP
    points: Floats
    """One belief in each row. The corners come first, and then the starts."""
    combinations: Combinations

    @classmethod
    def initial(cls, pomdp: POMDP) -> "BeliefSet":
        """Return the set of the corners and the starts, in which every step reveals the level."""
        corners = np.eye(len(pomdp.levels))
        starts = pomdp.starts / pomdp.starts.sum(axis=1, keepdims=True)
        return cls(pomdp, np.vstack([corners, starts]), Combinations(np.zeros(0, int), np.zeros(0, int), np.zeros(0)))

    @cached_property
    def mdp(self) -> MDP:
        """The belief MDP, with one state for each point."""
        return self.restricted_mdp(self.pomdp.allows(self.points))

    def restricted_mdp(self, allowed: Bools) -> MDP:
        """Return the belief MDP with only the pairs that `allowed` marks, by point and action."""
        pomdp = self.pomdp
        stored = self.combinations.select(allowed.ravel()[self.combinations.source // len(pomdp.readings)])
        pair_of_key = allowed.ravel().cumsum() - 1
        pairs = pair_of_key[stored.source // len(pomdp.readings)]
        shape = (int(allowed.sum()), len(self.points))
        to_points = sparse.csr_array((stored.weight, (pairs, stored.point)), shape)

        # The part of the next level's distribution that the stored weights leave unexplained goes to the corners.
        point, action = np.nonzero(allowed)
        next_levels = pomdp.advance(self.points[point], action)
        remainder = next_levels - to_points @ self.points
        remainder = np.where(remainder > _ROUNDING, remainder, 0.0)
        # A step so long that its discount underflows has an empty row. It may lead anywhere, so it leads to point 0.
        remainder[:, 0] += (remainder.sum(axis=1) + to_points.sum(axis=1)) == 0
        to_corners = sparse.csr_array(remainder)
        rows = to_points + sparse.csr_array((to_corners.data, to_corners.indices, to_corners.indptr), shape)

        start = np.zeros(len(self.points))
        first_start = len(pomdp.levels)
        start[first_start : first_start + len(pomdp.starts)] = pomdp.starts.sum(axis=1)
        return replace(pomdp.as_mdp(self.points, allowed, kernel_of(rows)), start=start)

    def q_values(self, cost: Floats, values: Floats) -> Floats:
        """Return the belief MDP's Q-values by point and action, without building its transitions.

        `cost` is by action and level, and `values` is by point. A pair that is not allowed has an infinite Q-value.
        """
        pomdp = self.pomdp
        stored = self.combinations
        if_revealed = self.points @ (cost + pomdp.moves @ values[: len(pomdp.levels)]).T
        weighted_heights = stored.weight * self._heights(values)[stored.point]
        heights = np.bincount(stored.source // len(pomdp.readings), weighted_heights, if_revealed.size)
        return np.where(pomdp.allows(self.points), if_revealed + heights.reshape(if_revealed.shape), np.inf)

    def lagrangian_cost(self, limits: Sequence[Limit], prices: Floats) -> Floats:
        """Return each pair's cost in the belief MDP, plus its limited measures times their prices."""
        return lagrangian_cost(self.mdp.cost, [limit.row(self.mdp) for limit in limits], prices)

    def with_points(self, beliefs: Floats) -> tuple["BeliefSet", Ints]:
        """Add those of `beliefs` that are not yet points. Return the new set, and the index in it of each belief."""
        old_count = len(self.points)
        stacked = np.vstack([self.points, beliefs])
        first_row, distinct_index = group_beliefs(stacked)
        kept_rows = np.append(np.arange(old_count), np.sort(first_row[first_row >= old_count]))
        indices = np.searchsorted(kept_rows, first_row[distinct_index[old_count:]])
        return replace(self, points=stacked[kept_rows]), indices

    def locate(self, beliefs: Floats) -> Ints:
        """Return the index of each belief among the points, or −1 if it is not one of them."""
        return np.array([self._index_of.get(key, -1) for key in _hashable(beliefs)], dtype=int)

    @cached_property
    def _index_of(self) -> dict[bytes, int]:
        return {key: index for index, key in enumerate(_hashable(self.points))}

    def pair_keys(self, pairs: Ints) -> Ints:
        """Return the key of each of these pairs of the belief MDP."""
        action_count = len(self.pomdp.cost)
        return self.mdp.state_of(pairs) * action_count + self.mdp.action_of(pairs)

    def successors(self, keys: Ints) -> tuple[Ints, Floats, Floats]:
        """Apply Bayes's rule to the pairs with these keys.

        Return three arrays, with an entry for each reading that can follow each pair: the source, the reading's
        discounted probability, and the next belief.
        """
        pomdp = self.pomdp
        point, action = np.divmod(keys, len(pomdp.cost))
        pair, reading, probability, beliefs = pomdp.next_beliefs(self.points[point], action)
        return keys[pair] * len(pomdp.readings) + reading, probability, beliefs

    def tighten(self, keys: Ints, values: Floats, usable: Ints) -> "BeliefSet":
        """Return the set in which the pairs with these keys have the combinations of highest interpolated value.

        `values` has the value of each point, and `usable` indexes the points that a combination may use. If time runs
        out, the remaining pairs keep the combinations that they had.
        """
        pomdp = self.pomdp
        reading_counts = pomdp.reading.any(axis=1).sum(axis=1)[keys % len(pomdp.cost)]
        batch_size = max(1, _BATCH_CELLS * len(keys) // (int(reading_counts.sum()) * len(pomdp.levels) ** 2 + 1))
        batches = []
        with contextlib.suppress(OutOfTime):
            for first in range(0, len(keys), batch_size):
                clock.stop_if_out_of_time("tightening the bound")
                batches.append(self._best_combinations(keys[first : first + batch_size], values, usable))
        replaced_keys = keys[: len(batches) * batch_size]
        is_replaced = np.isin(self.combinations.source // len(pomdp.readings), replaced_keys, kind="table")
        parts = [self.combinations.select(~is_replaced), *batches]
        combinations = Combinations(
            source=np.concatenate([part.source for part in parts]),
            point=np.concatenate([part.point for part in parts]),
            weight=np.concatenate([part.weight for part in parts]),
        )
        return replace(self, combinations=combinations)

    def _best_combinations(self, keys: Ints, values: Floats, usable: Ints) -> Combinations:
        sources, probability, beliefs = self.successors(keys)
        basis, weights = interpolate(beliefs, self.points, values, usable)

        # A next belief that is itself a point moves to that point, unless the combination has a higher value. One
        # solve of the MDP then carries values back along a whole path of such points.
        heights = self._heights(values)
        own_point = self.locate(beliefs)
        interpolated_heights = (weights * heights[basis]).sum(axis=1)
        is_as_high = heights[own_point] >= interpolated_heights - _TIE_TOLERANCE * max_abs(values)
        direct = np.flatnonzero((own_point >= 0) & is_as_high)
        basis[direct, 0] = own_point[direct]
        weights[direct] = 0.0
        weights[direct, 0] = 1.0
        weights[direct] = scale_to_fit(beliefs[direct], self.points, basis[direct], weights[direct])

        row, slot = np.nonzero(weights > 0)
        return Combinations(sources[row], basis[row, slot], weights[row, slot] * probability[row])

    def _heights(self, values: Floats) -> Floats:
        """Return how far each point's value lies above the plane through the values of the corners.

        A corner has height 0, so a combination's height follows from its stored weights alone.
        """
        return values - self.points @ values[: len(self.pomdp.levels)]

    def score_successors(
        self, keys: Ints, occupation: Floats, values: Floats, alphas: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the next beliefs of some pairs, the flow into each, and that flow times the gap at the belief.

        `keys` is sorted, and `occupation` has the occupation measure of each of its pairs. The lower bound at a belief
        is interpolated from the points' `values`. The upper bound is the least that any of the `alphas` costs there.
        """
        sources, probability, beliefs = self.successors(keys)
        # Both bounds are measured from the plane through the corners, and multiplied by the reading's probability.
        stored = self.combinations.select(np.isin(self.combinations.source, sources))
        weighted_heights = stored.weight * self._heights(values)[stored.point]
        lower = np.bincount(np.searchsorted(sources, stored.source), weighted_heights, len(sources))
        corner_plane = beliefs @ values[: len(self.pomdp.levels)]
        upper = probability * ((beliefs @ alphas.T).min(axis=1) - corner_plane)
        pair_occupation = occupation[np.searchsorted(keys, sources // len(self.pomdp.readings))]
        return beliefs, pair_occupation * probability, pair_occupation * (upper - lower)

    def imitate_policy(self, points: Ints, pairs: Ints) -> Controller:
        """Build a controller that imitates a policy of the belief MDP, which takes these pairs at these points.

        Each point becomes a node. After a reading, the controller goes to the node whose belief is nearest to the next
        belief in Hellinger distance, which is the one with the largest inner product of square roots.
        """
        pomdp = self.pomdp
        beliefs = self.points[points]
        roots = np.sqrt(beliefs)
        node_action = self.pair_keys(pairs) % len(pomdp.cost)

        def nearest_node(next_beliefs: Floats) -> Ints:
            return (np.sqrt(next_beliefs) @ roots.T).argmax(axis=1)

        successor = np.zeros((len(points), len(pomdp.readings)), dtype=int)
        for action in np.unique(node_action):
            clock.stop_if_out_of_time("building a plan")
            nodes = node_action == action
            joint = pomdp.following(beliefs[nodes], action)
            # A reading that the node's belief rules out needs a successor too. It is chosen by the likelihood alone.
            joint += ~joint.any(axis=2, keepdims=True) * pomdp.reading[action].T
            for reading in np.flatnonzero(pomdp.reading[action].any(axis=0)):
                successor[nodes, reading] = nearest_node(joint[:, reading])
        successor = break_false_loops(pomdp, beliefs, node_action, successor, nearest_node)
        return Controller.for_beliefs(pomdp, beliefs, node_action, successor)

    def fit_to_model(self) -> "BeliefSet":
        """Scale down each combination that exceeds its belief, as those saved for a slightly different model may."""
        sources, probability, beliefs = self.successors(self._stored_keys())
        stored = self.combinations.select(np.isin(self.combinations.source, sources))
        explained = self._explained_parts(stored, sources, probability)
        is_excess = explained > beliefs + _FIT_TOLERANCE / 10
        scale = np.divide(beliefs, explained, out=np.ones(explained.shape), where=is_excess).min(axis=1)
        weight = stored.weight * scale[np.searchsorted(sources, stored.source)]
        return replace(self, combinations=replace(stored, weight=weight))

    def check(self) -> Check:
        """Check the conditions under which the optimum of `mdp` is a lower bound."""
        count = len(self.points)
        passed = self._points_are_valid() and self._combinations_are_valid()
        if passed:
            says = f"every next belief is a mix of the {count:,} in the set, so their MDP's optimum is a lower bound"
        else:
            says = "some next belief is no mix of the set"
        return Check(passed, says, {"beliefs": count})

    def _points_are_valid(self) -> bool:
        """Test that the corners and the starts come first, and that each point is a distribution within one group.

        The planner always observes which group of levels it is in (`POMDP.group`), so no belief spans two groups.
        """
        points = self.points
        group = self.pomdp.group
        initial = BeliefSet.initial(self.pomdp).points
        are_distributions = points.min() >= 0 and max_abs(points.sum(axis=1) - 1) < _FIT_TOLERANCE
        is_in_group = group == group[points.argmax(axis=1), None]
        return bool(
            are_distributions
            and is_in_group[points > 0].all()
            and np.allclose(points[: len(initial)], initial, rtol=0, atol=_ROUNDING)
        )

    def _combinations_are_valid(self) -> bool:
        """Test that each combination is for a possible next belief, has no negative weight, and does not exceed it."""
        stored = self.combinations
        keys = self._stored_keys()
        sources, probability, beliefs = self.successors(keys)
        are_possible = np.isin(stored.source, sources).all() and self.pomdp.allows(self.points).ravel()[keys].all()
        if not (are_possible and np.all(stored.weight >= 0)):
            return False
        excess = self._explained_parts(stored, sources, probability) - beliefs
        return bool(excess.max(initial=0) <= _FIT_TOLERANCE)

    def _stored_keys(self) -> Ints:
        return np.unique(self.combinations.source // len(self.pomdp.readings))

    def _explained_parts(self, stored: Combinations, sources: Ints, probability: Floats) -> Floats:
        """Return Σ w[p]·p for each source, which is the part of its next belief that the stored weights explain."""
        rows = np.searchsorted(sources, stored.source)
        weights = sparse.csr_array((stored.weight, (rows, stored.point)), (len(sources), len(self.points)))
        return weights @ self.points / probability[:, None]


def group_beliefs(beliefs: Floats) -> tuple[Ints, Ints]:
    """Return the index of the first belief of each group of equal beliefs, and the group of each belief."""
    return group_rows(_rounded(beliefs))


def _rounded(beliefs: Floats) -> Floats:
    """Round the beliefs, so that equal ones have equal bytes. Adding 0.0 turns −0.0, whose bytes differ, into 0.0."""
    return np.round(beliefs, BELIEF_DECIMALS) + 0.0


def _hashable(beliefs: Floats) -> list[bytes]:
    return [belief.tobytes() for belief in _rounded(beliefs)]
