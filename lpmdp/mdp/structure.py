"""The graph structure of an MDP, on which the average criterion depends: closed classes and end components.

An end component is a set of states that some policy can stay in for ever while visiting all of them. The maximal ones
are found by the standard algorithm (de Alfaro, 1997): find the strongly connected components, delete every pair that
can leave its component, and repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lpmdp.base.arrays import Bools, Floats, Ints, constant
from lpmdp.mdp.kernel import SparseKernel, check_size
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.shared_rows import SharedRowsKernel


def closed_classes(chain: sparse.csr_array) -> Ints:
    """Return the number of each state's closed class in a Markov chain, or −1 if the state is transient."""
    count, component = csgraph.connected_components(chain, connection="strong")
    source = np.repeat(component, np.diff(chain.indptr))
    closed = np.ones(count, dtype=bool)
    closed[source[source != component[chain.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def reachable(chain: sparse.csr_array, sources: Bools) -> Bools:
    """Mark the states that a Markov chain can reach from the sources, including the sources themselves."""
    distance = csgraph.dijkstra(chain, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(distance)


def closure(step: Callable[[Floats], Floats], sources: Bools) -> Bools:
    """Compute `reachable` for a kernel that is not written out.

    `step` is its `spread`, or its `expect` to go backwards.
    """
    while True:
        wider = sources | (step(sources.astype(float)) > 0)
        if wider.sum() == sources.sum():
            return sources
        sources = wider


@dataclass(frozen=True)
class EndComponents:
    """The maximal end components of an MDP."""

    component: Ints
    """The number of each state's end component, or −1 if every policy leaves that state for good."""
    stays: Bools
    """Whether each pair stays within its state's end component."""

    @property
    def count(self) -> int:
        return int(self.component.max()) + 1

    @property
    def groups(self) -> Ints:
        """Each state's group: its end component or, for a state in none, a group of its own numbered after them."""
        return np.where(self.component >= 0, self.component, self.count + np.cumsum(self.component < 0) - 1)


def end_components(mdp: MDP) -> EndComponents:
    """Find the maximal end components."""
    if isinstance(mdp.kernel, SharedRowsKernel):
        component, stays = _prune_shared_rows(mdp, mdp.kernel)
    else:
        component, stays = _prune_pairs(mdp)
    inside = np.add.reduceat(stays, mdp.first_pair[:-1], dtype=int) > 0
    numbered = np.full(mdp.state_count, -1)
    numbered[inside] = np.unique(component[inside], return_inverse=True)[1]
    return EndComponents(numbered, stays)


def _prune_pairs(mdp: MDP) -> tuple[Ints, Bools]:
    """Delete pairs until none can leave its strongly connected component. Return the components and the pairs kept."""
    check_size(mdp.kernel.nonzeros)
    matrix = mdp.kernel.matrix()
    pair = np.repeat(np.arange(mdp.pair_count), np.diff(matrix.indptr))
    source = mdp.state_of(pair)
    target = matrix.indices
    stays = np.ones(mdp.pair_count, dtype=bool)
    while True:
        live = stays[pair]
        graph = sparse.csr_array((np.ones(live.sum()), (source[live], target[live])), shape=(mdp.state_count,) * 2)
        _, component = csgraph.connected_components(graph, connection="strong")
        leaving = pair[live & (component[source] != component[target])]
        if not len(leaving):
            return component, stays
        stays[leaving] = False


def _prune_shared_rows(mdp: MDP, kernel: SharedRowsKernel) -> tuple[Ints, Bools]:
    """Do as `_prune_pairs` does, on a graph with a node for each shared row, so that no row is written out twice."""
    _, first_users, row = np.unique(kernel.landing, return_index=True, return_inverse=True)
    rows = kernel.take(first_users).matrix()
    state = mdp.per_pair(np.arange(mdp.state_count))
    stays = np.ones(mdp.pair_count, dtype=bool)
    while True:
        choices = sparse.csr_array((np.ones(stays.sum()), (state[stays], row[stays])), shape=rows.shape[::-1])
        graph = sparse.bmat([[None, choices], [rows, None]], format="csr")
        _, component = csgraph.connected_components(graph, connection="strong")
        reached = component[rows.indices]
        lowest = np.minimum.reduceat(reached, rows.indptr[:-1])
        highest = np.maximum.reduceat(reached, rows.indptr[:-1])
        leaves = stays & ((lowest[row] != component[state]) | (highest[row] != component[state]))
        if not leaves.any():
            return component[: mdp.state_count], stays
        stays &= ~leaves


def choice_of_ending(mdp: MDP, ends: EndComponents, gains: Floats) -> MDP:
    """Collapse each end component into one state, which may be left or may stop at a cost equal to its gain.

    The states of the result are `ends.groups`. Every policy of it stops, and its optimal values are the optimal gains.
    """
    group = ends.groups
    leaving = np.flatnonzero(~ends.stays)
    components = np.arange(ends.count)
    size = int(group.max()) + 1
    moves = mdp.kernel.matrix()[leaving]
    moves = sparse.csr_array((moves.data, group[moves.indices], moves.indptr), shape=(len(leaving), size))
    state = np.concatenate([components, group[mdp.state_of(leaving)]])
    order = np.argsort(state, kind="stable")
    return replace(
        mdp,
        first_pair=np.searchsorted(state[order], np.arange(size + 1)),
        cost=np.append(gains, np.zeros(len(leaving)))[order],
        kernel=SparseKernel(sparse.vstack([sparse.eye_array(ends.count, size, format="csr"), moves])[order]),
        stop_probability=(order < ends.count).astype(float),
        duration=constant(1, len(order)),
        measures={},
        by_outcome=None,
        uncertain=None,
        start=np.bincount(group, mdp.start),
        # Any discounted objective will do, because the solvers read the discount from `stop_probability`.
        objective=Objective(discount_factor=0.5),
    )


def steer_towards(mdp: MDP, goal: Bools, pairs: Ints) -> Ints:
    """Change a policy so that every state that can reach the `goal` states does so with positive probability.

    `pairs` has one pair for each state. A state that already leads to the goal keeps its pair.
    """
    pairs = pairs.copy()
    while True:
        goal = reachable(mdp.kernel.take(pairs).matrix().T.tocsr(), goal)
        probability = mdp.kernel.expect(goal.astype(float))
        turning = np.flatnonzero((mdp.min_by_state(-probability) < 0) & ~goal)
        if not len(turning):
            return pairs
        pairs[turning] = mdp.argmin_by_state(-probability, turning)
