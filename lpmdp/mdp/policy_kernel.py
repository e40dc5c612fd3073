"""The discounted kernel from states to states that a policy makes of an MDP."""

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints, compact, pick
from lpmdp.base.caching import cached_property
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.kernel import Kernel
from lpmdp.mdp.model import MDP


class PolicyKernel:
    def __init__(self, mdp: MDP, policy: Policy) -> None:
        self.whole, self.policy, self._size = mdp.kernel, policy, mdp.state_count
        self.is_randomised = policy.is_randomised(mdp)
        self._state = mdp.state_of(policy.pairs) if self.is_randomised else None
        self.discount = 1 - compact(pick(mdp.stop_probability, policy.pairs))

    @cached_property
    def rows(self) -> Kernel:
        return self.whole.take(self.policy.pairs)

    @property
    def states(self) -> Ints:
        """Of the policy's pairs."""
        return np.arange(self._size) if self._state is None else self._state

    def per_state(self, amounts: Floats) -> Floats:
        """The policy's expected amount in each state, from an amount for every pair of the MDP."""
        return self._mixed(pick(amounts, self.policy.pairs))

    def per_pair(self, by_state: Floats) -> Floats:
        """Each state's amount, shared among the policy's pairs."""
        return by_state if self._state is None else by_state[self._state] * self.policy.probability

    def expect(self, values: Floats) -> Floats:
        q = self.rows.expect(values)
        q *= self.discount
        return self._mixed(q)

    def spread(self, flow: Floats) -> Floats:
        return self.rows.spread(self.discount * self.per_pair(flow))

    def matrix(self) -> sparse.csr_array:
        matrix = self._unmerged().copy()
        matrix.sum_duplicates()
        return matrix

    def equations(self) -> sparse.csr_array:
        """I − K."""
        return sparse.eye_array(self._size, format="csr") - self._unmerged()

    def _unmerged(self) -> sparse.csr_array:
        """K on the rows' own index arrays, so it must not be sorted in place. A mixing state repeats entries."""
        rows = self.rows.matrix()
        weight = self.discount * compact(self.policy.probability)
        data = rows.data * (weight if len(weight) == 1 else np.repeat(weight, np.diff(rows.indptr)))
        first = (
            rows.indptr if self._state is None else rows.indptr[np.searchsorted(self._state, np.arange(self._size + 1))]
        )
        return sparse.csr_array((data, rows.indices, first), shape=(self._size,) * 2)

    def _mixed(self, by_pair: Floats) -> Floats:
        return by_pair if self._state is None else np.bincount(self._state, by_pair * self.policy.probability)
