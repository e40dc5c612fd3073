"""Gauss-Seidel sweeps of a policy's equations, in the order in which wear carries values or flow.

Wear moves up the states and repair jumps back. A sweep of the values from the last state to the first, or of the flow
from the first to the last, so carries a whole life at the cost of one product.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from lpmdp.base.arrays import Floats

Sweep = Callable[[Floats, Floats], Floats]
"""From a guess and a right side, the next guess, in a new array."""

# A state that is left with less than this chance has no diagonal to divide by.
_STUCK = 1e-12


def gauss_seidel(equations: sparse.csr_array, transposed: bool) -> Sweep:
    """The sweep of I − K, or of its transpose."""
    matrix = equations.T.tocsr() if transposed else equations
    stuck = matrix.diagonal() <= _STUCK
    if not stuck.any():
        return _sweep(matrix, transposed)
    # Adding a stuck state's unknown to both sides of its equation leaves the solution as it is.
    sweep = _sweep(matrix + sparse.diags_array(stuck, dtype=float), transposed)
    return lambda guess, right: sweep(guess, right + stuck * guess)


def _sweep(matrix: sparse.csr_array, upward: bool) -> Sweep:
    try:
        from pyamg.relaxation.relaxation import gauss_seidel as relax
    except ImportError:  # it has no wheel for some machines
        return _by_substitution(matrix, upward)
    matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix, np.int32, "PyAMG")

    def sweep(guess: Floats, right: Floats) -> Floats:
        relax(matrix, swept := guess.copy(), np.ascontiguousarray(right), sweep="forward" if upward else "backward")
        return swept

    return sweep


def _by_substitution(matrix: sparse.csr_array, upward: bool) -> Sweep:
    """The same sweep by SciPy alone, at several times the cost."""
    half = (sparse.tril if upward else sparse.triu)(matrix, format="csr")
    rest, factors = matrix - half, triangle(half.T)
    return lambda guess, right: factors.solve(right - rest @ guess, "T")


def triangle(matrix: sparse.csc_array) -> SuperLU:
    """A triangular matrix, ready to solve with. It needs no pivoting and has no fill."""
    options = {"Equil": False, "SymmetricMode": True}
    return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
