"""The Markov chain that a policy induces on an MDP, in two forms.

`markov_chain` gives it as an MDP with one action in each state. `PolicyKernel` gives only its discounted kernel K,
which is what the linear solvers need.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints, compact, constant, pick
from lpmdp.base.concurrency import cached_property
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.kernel import Kernel, SparseKernel
from lpmdp.mdp.model import MDP

# A pair that stops for certain keeps this weight, so that its state's weights can still be scaled to sum to 1.
_LEAST_WEIGHT = 1e-300


def markov_chain(mdp: MDP, policy: Policy) -> MDP:
    """Return the policy's chain as an MDP with one action in each state, and no measures."""
    kernel = mdp.kernel.take(policy.pairs)
    stop = pick(mdp.stop_probability, policy.pairs)
    if policy.is_randomised(mdp):
        # Where the discounts of a state's actions differ, each row is weighted by its discount factor too.
        state = mdp.state_of(policy.pairs)
        weights = policy.probability * np.where(stop < 1, 1 - stop, _LEAST_WEIGHT)
        kernel = Mixture(kernel, state, weights / np.bincount(state, weights)[state])
    return replace(
        mdp,
        first_pair=np.arange(mdp.state_count + 1),
        cost=by_state(mdp, policy, mdp.cost),
        kernel=kernel,
        stop_probability=by_state(mdp, policy, mdp.stop_probability),
        duration=by_state(mdp, policy, mdp.duration),
        measures={},
        action=None,
        undiscounted=None,
        by_outcome=None,
        uncertain=None,
    )


def by_state(mdp: MDP, policy: Policy, amounts: Floats) -> Floats:
    """Return the policy's expected amount in each state, given an amount for every pair."""
    if len(compact(amounts)) == 1:
        return constant(amounts[0], mdp.state_count)
    chosen = amounts.take(policy.pairs)
    return np.bincount(mdp.state_of(policy.pairs), chosen * policy.probability) if policy.is_randomised(mdp) else chosen


class Mixture:
    """The kernel of a randomised policy: each state's row is a convex combination of some `rows` of another kernel.

    `state` and `weights` give the state and the weight of each of those rows.
    """

    def __init__(self, rows: Kernel, state: Ints, weights: Floats) -> None:
        self.rows = rows
        self.state = state
        self.weights = weights
        self.nonzeros = rows.nonzeros
        self.work = rows.work
        self.terms = rows.terms + 3 * int(np.bincount(state).max())

    def expect(self, values: Floats) -> Floats:
        return np.bincount(self.state, self.weights * self.rows.expect(values))

    def spread(self, weights: Floats) -> Floats:
        return self.rows.spread(self.weights * weights[self.state])

    def take(self, pairs: Ints) -> Kernel:
        return self if np.array_equal(pairs, np.arange(self.state[-1] + 1)) else self._explicit.take(pairs)

    def matrix(self) -> sparse.csr_array:
        return self._explicit.matrix()

    def draw(self, pairs: Ints, random: np.random.Generator) -> Ints:
        return self._explicit.draw(pairs, random)

    @cached_property
    def _explicit(self) -> SparseKernel:
        return SparseKernel(self.as_given)

    @cached_property
    def as_given(self) -> sparse.csr_array:
        """The explicit matrix, in which a randomising state has the entries of its rows one after another."""
        rows = self.rows.matrix()
        count = self.state[-1] + 1
        data = np.repeat(self.weights, np.diff(rows.indptr))
        data *= rows.data
        first = rows.indptr[np.searchsorted(self.state, np.arange(count + 1))]
        return sparse.csr_array((data, rows.indices, first), (count, rows.shape[1]))


class PolicyKernel:
    """The discounted kernel K from states to states under one policy. `whole` is the kernel of all the MDP's pairs."""

    def __init__(self, mdp: MDP, policy: Policy) -> None:
        self.whole = mdp.kernel
        self.policy = policy
        self._size = mdp.state_count
        self.is_randomised = policy.is_randomised(mdp)
        self._state = mdp.state_of(policy.pairs) if self.is_randomised else None
        self.discount = 1 - compact(pick(mdp.stop_probability, policy.pairs))

    @cached_property
    def rows(self) -> Kernel:
        """The undiscounted rows of the policy's pairs."""
        return self.whole.take(self.policy.pairs)

    @property
    def states(self) -> Ints:
        """The state of each of the policy's pairs."""
        return np.arange(self._size) if self._state is None else self._state

    def per_state(self, amounts: Floats) -> Floats:
        """Return the policy's expected amount in each state, given an amount for every pair of the MDP."""
        return self._average_by_state(pick(amounts, self.policy.pairs))

    def per_pair(self, by_state: Floats) -> Floats:
        """Divide each state's amount among the policy's pairs, by their probabilities."""
        return by_state if self._state is None else by_state[self._state] * self.policy.probability

    def expect(self, values: Floats) -> Floats:
        """Return K·values."""
        q = self.rows.expect(values)
        q *= self.discount
        return self._average_by_state(q)

    def spread(self, flow: Floats) -> Floats:
        """Return Kᵀ·flow."""
        return self.rows.spread(self.discount * self.per_pair(flow))

    def matrix(self) -> sparse.csr_array:
        matrix = self._unmerged().copy()
        matrix.sum_duplicates()
        return matrix

    def equations(self) -> sparse.csr_array:
        """Return I − K."""
        return sparse.eye_array(self._size, format="csr") - self._unmerged()

    def _unmerged(self) -> sparse.csr_array:
        """Return K with repeated entries where a state randomises.

        It shares the rows' index arrays, so it must not be sorted in place.
        """
        rows = self.rows.matrix()
        weight = self.discount * compact(self.policy.probability)
        data = rows.data * (weight if len(weight) == 1 else np.repeat(weight, np.diff(rows.indptr)))
        first = rows.indptr
        if self._state is not None:
            first = first[np.searchsorted(self._state, np.arange(self._size + 1))]
        return sparse.csr_array((data, rows.indices, first), shape=(self._size,) * 2)

    def _average_by_state(self, by_pair: Floats) -> Floats:
        return by_pair if self._state is None else np.bincount(self._state, by_pair * self.policy.probability)
