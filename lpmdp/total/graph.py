"""The graph of a total-cost model: the states from which the end can be made sure, and the actions that keep it so."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.dp.sweeps import is_worth_compiling
from lpmdp.mdp.kernel import check_size
from lpmdp.mdp.model import MDP
from lpmdp.mdp.pairs import terminal_states


@dataclass(frozen=True, eq=False)
class Graph:
    """An MDP with its transitions written out, and its terminal states."""

    mdp: MDP
    terminal: Bools
    state: Ints
    """The state of each pair."""
    moves: sparse.csr_array
    """The probability that each pair leads to each state other than its own."""
    leaving: Floats
    """The probability that each pair leaves its state, as a sum, which keeps its accuracy when it is tiny."""
    is_compiled: bool
    """Whether the model is large enough for the compiled loops to pay, and numba is there to compile them."""

    @classmethod
    def of(cls, mdp: MDP) -> "Graph":
        check_size(mdp.kernel.nonzeros)
        state = mdp.per_pair(np.arange(mdp.state_count))
        moves = sparse.csr_array(mdp.kernel.matrix(), dtype=float, copy=True)
        moves.data[moves.indices == np.repeat(state, np.diff(moves.indptr))] = 0
        moves.eliminate_zeros()
        moves = _with_short_indices(moves)
        leaving = moves @ np.ones(mdp.state_count)
        terminal = terminal_states(mdp.objective, mdp.states)
        return cls(mdp, terminal, state, moves, leaving, is_worth_compiling(mdp.kernel))

    def mix(self, pairs: Ints, weights: Floats | None = None) -> sparse.csr_array:
        """Return the matrix, states × pairs, that gives each of these pairs its weight in its own state."""
        weights = np.ones(len(pairs)) if weights is None else weights
        shape = (self.mdp.state_count, self.mdp.pair_count)
        order = np.argsort(pairs, kind="stable")
        first = np.append(0, np.cumsum(np.bincount(self.state[pairs], minlength=shape[0])))
        return _with_short_indices(sparse.csr_array((weights[order], pairs[order], first), shape=shape))

    def edges(self, pairs: Ints) -> sparse.csr_array:
        """Return the directed graph on the states that these pairs give."""
        return sparse.csr_array(self.mix(pairs) @ self.moves)

    def pairs_within(self, states: Bools) -> Bools:
        """Mark the pairs of the given states that lead only to such states or to terminal ones."""
        escapes = self.moves @ (~(states | self.terminal)).astype(float) > 0
        return states[self.state] & ~escapes


def _with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """Give a matrix indices of 32 bits where they fit. SciPy's graph searches need them, and its products keep them."""
    if max(matrix.nnz, *matrix.shape) <= np.iinfo(np.int32).max:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def steps_from(edges: sparse.sparray, sources: Bools) -> Floats:
    """Return the least number of edges from a source to each state, which is infinite if there is no path."""
    if not sources.any():
        return np.full(len(sources), np.inf)
    edges = _with_short_indices(sparse.csr_array(edges))
    return csgraph.dijkstra(edges, indices=np.flatnonzero(sources), unweighted=True, min_only=True)


def reached_from(edges: sparse.sparray, sources: Bools) -> Bools:
    """Mark the sources, and the states to which they have a path."""
    is_reached = np.zeros(len(sources), dtype=bool)
    is_reached[search_breadth_first(edges, sources)] = True
    return is_reached


def search_breadth_first(edges: sparse.sparray, sources: Bools) -> Ints:
    """Return the sources, and then the states to which they have a path, with the nearest first."""
    count = len(sources)
    edges = sparse.csr_array(edges)
    # The search starts from an added node, whose successors are the sources.
    targets = np.append(edges.indices, np.flatnonzero(sources)).astype(np.int32)
    first = np.append(edges.indptr, len(targets)).astype(np.int32)
    extended = sparse.csr_array((np.ones(len(targets)), targets, first), shape=(count + 1, count + 1))
    return csgraph.breadth_first_order(extended, count, return_predecessors=False)[1:].astype(np.intp)


def states_sure_to_end(graph: Graph) -> Bools:
    """Mark the states, other than the terminal ones, from which some policy ends with probability 1.

    A state with no path to the end is removed, with every pair that risks reaching it, until none is left to remove.
    """
    kept = ~graph.terminal
    while True:
        clock.stop_if_out_of_time("finding the states that can end")
        safe = graph.pairs_within(kept)
        lost = kept & ~reached_from(graph.edges(np.flatnonzero(safe)).T, graph.terminal)
        if not lost.any():
            return kept
        kept = kept & ~_with_stranded_states(graph, lost, safe)


def _with_stranded_states(graph: Graph, lost: Bools, safe: Bools) -> Bools:
    """Add each state whose every way out risks a lost state. This removes a long chain of them in one pass."""
    is_way_out = safe & (graph.leaving > 0)
    ways_out = np.bincount(graph.state[is_way_out], minlength=len(lost))
    arrivals = graph.moves.tocsc()
    lost = lost.copy()
    waiting = np.flatnonzero(lost).tolist()
    while waiting:
        target = waiting.pop()
        for pair in arrivals.indices[arrivals.indptr[target] : arrivals.indptr[target + 1]].tolist():
            if not is_way_out[pair]:
                continue
            is_way_out[pair] = False
            state = graph.state[pair]
            ways_out[state] -= 1
            if not ways_out[state] and not lost[state]:
                lost[state] = True
                waiting.append(state)
    return lost
