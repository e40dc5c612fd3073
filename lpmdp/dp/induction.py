"""Backward induction over a horizon with many states in each stage, and the forward pass that goes with it."""

import itertools

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.model import MDP, Values

# With fewer states in a stage, the loop over stages costs more than solving a triangle does.
_WIDE = 300


def is_wide(mdp: MDP) -> bool:
    return mdp.stages is not None and mdp.state_count >= _WIDE * (len(mdp.stages) - 1)


class Induction:
    def __init__(self, mdp: MDP) -> None:
        assert mdp.stages is not None
        self._mdp, self._rows = mdp, SparseKernel(mdp.kernel.matrix())
        self._stages = [
            (slice(first, end), slice(*ends), self._rows.view(*ends))
            for first, end in itertools.pairwise(mdp.stages.tolist())
            for ends in [mdp.first_pair[[first, end]].tolist()]
        ]
        self._discount = 1 - mdp.stop_probability

    def backward(self, cost: Floats) -> tuple[Ints, Values]:
        """The best pair of each state, and the optimal values."""
        mdp = self._mdp
        best, values = np.zeros(mdp.state_count, dtype=int), np.zeros(mdp.state_count)
        for states, pairs, rows in reversed(self._stages):
            q, first = cost[pairs] + self._discount[pairs] * (rows @ values), mdp.first_pair[states] - pairs.start
            least, choices, chosen = q[first], mdp.choices[states], first.copy()
            others = np.arange(len(first))
            for action in range(1, int(choices.max())):
                others = others[choices[others] > action]
                better = others[q[first[others] + action] < least[others]]
                chosen[better] = first[better] + action
                least[better] = q[chosen[better]]
            best[states], values[states] = chosen + pairs.start, least
        return best, Values(0.0, values)

    def forward(self, policy: Ints) -> Floats:
        """How much each state is used, from the start."""
        occupation = self._mdp.start.astype(float)
        for states, pairs, rows in self._stages[:-1]:
            flow = np.zeros(pairs.stop - pairs.start)
            flow[policy[states] - pairs.start] = occupation[states] * self._discount[policy[states]]
            occupation += flow @ rows
        return occupation


class StagedSystem:
    """I − K for a policy over a horizon. It answers as SuperLU's factors of (I − K)ᵀ would."""

    def __init__(self, kernel: sparse.csr_array, stages: Ints) -> None:
        rows = SparseKernel(kernel)
        self._stages = [
            (slice(first, end), rows.view(first, end)) for first, end in itertools.pairwise(stages.tolist())
        ]

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        solution = np.array(right, dtype=float)
        for states, rows in reversed(self._stages) if trans == "T" else self._stages:
            if trans == "T":
                solution[states] += rows @ solution
            else:
                solution += solution[states] @ rows
        return solution
