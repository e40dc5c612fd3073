"""Which states can reach which: the graph facts that the average criterion depends on."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lpmdp.base.arrays import Bools, Ints
from lpmdp.mdp.model import MDP
from lpmdp.mdp.size import check_size


def closed_classes(chain: sparse.csr_array) -> Ints:
    """For each state of a Markov chain, the number of its closed class, or −1 if it is transient."""
    count, component = csgraph.connected_components(chain, connection="strong")
    source = np.repeat(component, np.diff(chain.indptr))
    closed = np.ones(count, dtype=bool)
    closed[source[source != component[chain.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def reachable(chain: sparse.csr_array, sources: Bools) -> Bools:
    distance = csgraph.dijkstra(chain, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(distance)


@dataclass(frozen=True)
class EndComponents:
    """The largest sets of states that some policy can stay in, and move all through, for ever."""

    component: Ints
    """The set of each state, or −1 if every policy leaves that state for good."""
    stays: Bools
    """The pairs that keep within their state's set."""

    @property
    def count(self) -> int:
        return int(self.component.max()) + 1


def end_components(mdp: MDP) -> EndComponents:
    check_size(mdp.kernel.nonzeros)
    matrix = mdp.kernel.matrix()
    pair = np.repeat(np.arange(mdp.pair_count), np.diff(matrix.indptr))
    source, target = mdp.state_of(pair), matrix.indices
    stays = np.ones(mdp.pair_count, dtype=bool)
    while True:
        live = stays[pair]
        graph = sparse.csr_array((np.ones(live.sum()), (source[live], target[live])), shape=(mdp.state_count,) * 2)
        _, component = csgraph.connected_components(graph, connection="strong")
        leaving = pair[live & (component[source] != component[target])]
        if not len(leaving):
            break
        stays[leaving] = False
    inside = np.add.reduceat(stays, mdp.first_pair[:-1], dtype=int) > 0
    numbered = np.full(mdp.state_count, -1)
    numbered[inside] = np.unique(component[inside], return_inverse=True)[1]
    return EndComponents(numbered, stays)


def steer_towards(mdp: MDP, goal: Bools, pairs: Ints) -> Ints:
    """Change as few of `pairs`, one a state, as it takes for every state that can reach the goal to head for it."""
    pairs = pairs.copy()
    while True:
        goal = reachable(mdp.kernel.take(pairs).matrix().T.tocsr(), goal)
        chance = mdp.kernel.expect(goal.astype(float))
        turning = np.flatnonzero((mdp.min_by_state(-chance) < 0) & ~goal)
        if not len(turning):
            return pairs
        pairs[turning] = mdp.argmin_by_state(-chance, turning)
