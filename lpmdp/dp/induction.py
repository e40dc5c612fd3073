"""Backward induction (Bellman, 1957) for a finite horizon with many states in each stage.

Every transition leads to a later stage. So one pass from the last stage to the first gives the optimal values, and one
pass from the first to the last gives a policy's occupation measure.
"""

import itertools

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.model import MDP, Values

# With fewer states in a stage, a Python loop over the stages is slower than one sparse triangular solve.
_MIN_STATES_PER_STAGE = 300
# One pass over all states for each action is quickest, unless it visits more than this many times the pairs.
_MAX_PADDING = 3


def has_large_stages(mdp: MDP) -> bool:
    """Whether the MDP has a finite horizon whose stages are large enough for backward induction to pay."""
    return mdp.stages is not None and mdp.state_count >= _MIN_STATES_PER_STAGE * (len(mdp.stages) - 1)


class Induction:
    """The backward and forward passes over the stages of one MDP."""

    def __init__(self, mdp: MDP) -> None:
        assert mdp.stages is not None
        self._mdp = mdp
        kernel = SparseKernel(mdp.kernel.matrix())
        # Each stage has its states, its pairs and their rows of the kernel.
        self._stages: list[tuple[slice, slice, sparse.csr_array]] = []
        for first_state, end_state in itertools.pairwise(mdp.stages.tolist()):
            first_pair, end_pair = mdp.first_pair[[first_state, end_state]].tolist()
            rows = kernel.view(first_pair, end_pair)
            self._stages.append((slice(first_state, end_state), slice(first_pair, end_pair), rows))

    def backward(self, cost: Floats) -> tuple[Ints, Values]:
        """Return the best pair of each state, and the optimal values, for this cost of each pair."""
        mdp = self._mdp
        policy = np.zeros(mdp.state_count, dtype=int)
        values = np.zeros(mdp.state_count)
        for states, pairs, rows in reversed(self._stages):
            q = rows @ values
            q *= 1 - mdp.stop_probability[pairs]
            q += cost[pairs]
            chosen, least = _minimise_by_state(q, mdp.first_pair[states] - pairs.start, mdp.choices[states])
            policy[states] = chosen + pairs.start
            values[states] = least
        return policy, Values(0.0, values)

    def forward(self, policy: Ints) -> Floats:
        """Return each state's occupation measure under a policy, which is one pair for each state."""
        occupation = self._mdp.start.astype(float)
        for states, pairs, rows in self._stages[:-1]:
            occupied = states.start + np.flatnonzero(occupation[states])
            taken = policy[occupied]
            flow = np.zeros(pairs.stop - pairs.start)
            discount = 1 - self._mdp.stop_probability[taken]
            flow[taken - pairs.start] = occupation[occupied] * discount
            _add_flow(occupation, flow, rows)
        return occupation


class StagedSystem:
    """The equations I − K of a policy over a horizon, with the interface of SuperLU's factors of (I − K)ᵀ."""

    def __init__(self, kernel: sparse.csr_array, stages: Ints) -> None:
        rows = SparseKernel(kernel)
        self._stages = [
            (slice(first, end), rows.view(first, end)) for first, end in itertools.pairwise(stages.tolist())
        ]

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        """Solve for a flow, or for values if `trans` is "T"."""
        solution = np.array(right, dtype=float)
        if trans == "T":
            for states, rows in reversed(self._stages):
                solution[states] += rows @ solution
        else:
            for states, rows in self._stages:
                _add_flow(solution, solution[states], rows)
        return solution


def _add_flow(arriving: Floats, flow: Floats, rows: sparse.csr_array) -> None:
    """Add flow·rows to `arriving`. Only the span of states that the rows lead to is computed."""
    if not rows.nnz:
        return
    first = int(rows.indices.min())
    end = int(rows.indices.max()) + 1
    transposed = sparse.csc_array((rows.data, rows.indices - first, rows.indptr), (end - first, rows.shape[0]))
    arriving[first:end] += transposed @ flow


def _minimise_by_state(q: Floats, first: Ints, choices: Ints) -> tuple[Ints, Floats]:
    """Return the position and the value of each state's least Q-value, among its `choices` pairs from `first` on."""
    if len(first) * int(choices.max()) > _MAX_PADDING * len(q):
        least = np.minimum.reduceat(q, first)
        ties = np.flatnonzero(q == np.repeat(least, choices))
        return ties[np.searchsorted(ties, first)], least
    least = q[first]
    chosen = first.copy()
    last = first + choices - 1
    for action in range(1, int(choices.max())):
        # A state with fewer actions tries its last one again, which changes nothing.
        pairs = np.minimum(first + action, last)
        candidate = q.take(pairs)
        np.copyto(chosen, pairs, where=candidate < least)
        np.minimum(least, candidate, out=least)
    return chosen, least
