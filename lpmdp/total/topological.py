"""Methods for large models that take the strongly connected components one at a time, from the end backwards.

A state's value depends only on the states that it can reach. So a state on no cycle is settled by one substitution, and
iteration or factorisation is needed only inside a component.

References
----------
Dai, Mausam, Weld and Goldsmith (2011). Topological value iteration algorithms. Journal of Artificial Intelligence
Research 42.
Duff, Erisman and Reid (1986). Direct Methods for Sparse Matrices, on the block triangular form.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.total.graph import Graph, search_breadth_first

if TYPE_CHECKING:
    from lpmdp.total.compiled import Rows

# Value iteration sweeps a component at most this often. Policy iteration does the rest more quickly.
_MAX_SWEEPS = 30
# SuperLU's defaults suit dense factors. These narrow panels and unpadded supernodes suit many small sparse blocks.
_SPARSE_BLOCKS = {"panel_size": 4, "relax": 1}


def find_components(edges: sparse.csr_array) -> Ints:
    """Number the strongly connected components so that no edge leads to a higher number.

    SciPy's depth-first search numbers them in the order in which it completes them, which has that property.
    """
    return csgraph.connected_components(edges, connection="strong")[1]


def _find_starts(component: Ints) -> Ints:
    """Return the place at which each component begins when the states are sorted by component, and then their count."""
    return np.append(0, np.cumsum(np.bincount(component)))


def _as_rows(matrix: sparse.csr_array) -> "Rows":
    """Unsigned indices of one width save a test for a negative index, and a second compilation."""
    return matrix.data, matrix.indices.astype(np.uint32), matrix.indptr.astype(np.uint32)


def guess_policy(graph: Graph, safe: Bools) -> Ints:
    """Return the greedy policy of topological value iteration on the safe pairs.

    It is optimal if the model has no cycle. Otherwise it may not be, and on a cycle that costs nothing it may not end.
    """
    from lpmdp.total.compiled import iterate_values

    mdp = graph.mdp
    is_allowed = safe & (graph.leaving > 0)
    edges = graph.edges(np.flatnonzero(is_allowed))
    # Values spread from the end, so each component is swept from the states that are nearest to it.
    states = search_breadth_first(edges.T, graph.terminal)
    component = find_components(edges)[states]
    order = states[np.argsort(component, kind="stable")]
    first_pair = mdp.first_pair.astype(np.intp)
    policy = first_pair[:-1].copy()
    model = (first_pair, is_allowed, np.array(mdp.cost, dtype=float), _as_rows(graph.moves), graph.leaving)
    iterate_values(order, _find_starts(component), *model, _MAX_SWEEPS, policy)
    return policy


def factorise(matrix: sparse.csr_array, ordering: str, **options: int) -> linalg.SuperLU:
    """Factorise a diagonally dominant matrix, with pivots on its diagonal. Raise RuntimeError if it is singular."""
    columns = matrix.tocsc()
    columns.indices = columns.indices.astype(np.int32)
    columns.indptr = columns.indptr.astype(np.int32)
    return linalg.splu(columns, ordering, diag_pivot_thresh=0.0, **options)


class BlockFactors:
    """The LU factors of the diagonal blocks of a block triangular matrix. Entries between blocks cause no fill-in."""

    def __init__(self, matrix: sparse.csr_array, component: Ints) -> None:
        """`component` comes from `find_components`. Raise RuntimeError if the matrix is singular."""
        self._starts = _find_starts(component)
        self._pivots = matrix.diagonal()
        lower = matrix.copy()
        lower.data[np.repeat(component, np.diff(matrix.indptr)) == component[matrix.indices]] = 0
        upper = sparse.csr_array(matrix.shape)
        is_cyclic = np.diff(self._starts)[component] > 1
        cyclic = np.flatnonzero(is_cyclic)
        if len(cyclic):
            factors = factorise((matrix[cyclic] - lower[cyclic])[:, cyclic], "COLAMD", **_SPARSE_BLOCKS)
            if not np.array_equal(factors.perm_r, factors.perm_c):
                raise RuntimeError("A pivot on the diagonal is 0.")
            cyclic = cyclic[np.argsort(factors.perm_c)]
            self._pivots[cyclic] = factors.U.diagonal()
            lower = lower + _embed_off_diagonal(factors.L, cyclic, matrix.shape)
            upper = _embed_off_diagonal(factors.U, cyclic, matrix.shape)
        lower.eliminate_zeros()
        self._lower = _as_rows(lower)
        self._upper = _as_rows(upper)
        # Within a component, the states keep the order in which they were eliminated.
        states = np.append(cyclic, np.flatnonzero(~is_cyclic))
        self._order = states[np.argsort(component[states], kind="stable")]

    def solve(self, target: Floats, transpose: str) -> Floats:
        """Solve the equations, or their transpose if `transpose` is "T", as SuperLU's method of this name does."""
        from lpmdp.total.compiled import substitute, substitute_transposed

        solution = target.copy()
        loop = substitute_transposed if transpose == "T" else substitute
        loop(self._order, self._starts, self._lower, self._pivots, self._upper, solution)
        return solution


def _embed_off_diagonal(factor: sparse.csc_array, states: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the entries off a factor's diagonal, with its rows and columns renumbered as these states."""
    entries = factor.tocoo()
    kept = (entries.row != entries.col) & (entries.data != 0)
    return sparse.csr_array((entries.data[kept], (states[entries.row[kept]], states[entries.col[kept]])), shape=shape)
