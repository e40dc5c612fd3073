"""Gauss-Seidel sweeps of a policy's equations, in the order in which wear carries values or flow.

Wear moves up the states and repair jumps back. A sweep of the values from the last state to the first, or of the flow
from the first to the last, so carries a whole life at the cost of one product. These are SciPy's, for small models:
`lpmdp.dp.compiled` has those for large ones.
"""

from collections.abc import Callable

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from lpmdp.base.arrays import Floats

Sweep = Callable[[Floats, Floats], Floats]
"""From a guess and a right side, the next guess, in a new array."""

# A state that is left with less than this chance has no diagonal to divide by.
STUCK = 1e-12


def gauss_seidel(equations: sparse.csr_array, transposed: bool) -> Sweep:
    """The sweep of I − K, or of its transpose."""
    matrix = equations.T.tocsr() if transposed else equations
    stuck = matrix.diagonal() <= STUCK
    if not stuck.any():
        return _sweep(matrix, transposed)
    # Adding a stuck state's unknown to both sides of its equation leaves the solution as it is.
    sweep = _sweep(matrix + sparse.diags_array(stuck, dtype=float), transposed)
    return lambda guess, right: sweep(guess, right + stuck * guess)


def _sweep(matrix: sparse.csr_array, upward: bool) -> Sweep:
    half = (sparse.tril if upward else sparse.triu)(matrix, format="csr")
    rest, factors = matrix - half, triangle(half.T)
    return lambda guess, right: factors.solve(right - rest @ guess, "T")


def triangle(matrix: sparse.csc_array) -> SuperLU:
    """A triangular matrix, ready to solve with. It needs no pivoting and has no fill."""
    options = {"Equil": False, "SymmetricMode": True}
    return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
