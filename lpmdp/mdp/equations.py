"""The balance equations of an MDP as explicit matrices, with a row for each state and a column for each pair."""

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.mdp.kernel import Kernel
from lpmdp.mdp.model import MDP

_WRITABLE_NONZEROS = 2_000_000

LinearRows = tuple[sparse.sparray | Floats, Floats | float, Floats | float]
"""A matrix, and the lower and upper bounds of its rows."""


def incidence(mdp: MDP) -> sparse.csr_array:
    """1 where the pair belongs to the state."""
    shape = (mdp.state_count, mdp.pair_count)
    return sparse.csr_array((np.ones(mdp.pair_count), np.arange(mdp.pair_count), mdp.first_pair), shape=shape)


def discounted_inflow(mdp: MDP) -> sparse.csr_array:
    """β·P, transposed."""
    return sparse.csr_array(mdp.kernel.matrix().T * (1 - mdp.stop_probability))


def is_writable(kernel: Kernel) -> bool:
    """Whether the explicit matrix is at hand, or cheap."""
    return kernel.nonzeros <= max(kernel.work, _WRITABLE_NONZEROS)


def expected_change(mdp: MDP, values: Floats) -> tuple[Floats, Floats]:
    """For each pair, Σ p(j)·(v(j) − v(s)), and the sum of those terms' sizes, to which its rounding is in proportion.

    Unlike P·v − v, this keeps the effect of a rare move beside a state that mostly stays as it is.
    """
    own = mdp.per_pair(values)
    if not is_writable(mdp.kernel):
        return mdp.kernel.expect(values) - own, mdp.kernel.expect(np.abs(values)) + np.abs(own)
    matrix = mdp.kernel.matrix()
    terms = matrix.data * (values[matrix.indices] - np.repeat(own, np.diff(matrix.indptr)))
    return np.add.reduceat(terms, matrix.indptr[:-1]), np.add.reduceat(np.abs(terms), matrix.indptr[:-1])
