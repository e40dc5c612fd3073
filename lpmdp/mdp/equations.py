"""The balance equations of an MDP as explicit matrices, with a row for each state and a column for each pair."""

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.mdp.model import MDP

LinearRows = tuple[sparse.sparray | Floats, Floats | float, Floats | float]
"""A matrix, and the lower and upper bounds of its rows."""


def incidence(mdp: MDP) -> sparse.csr_array:
    """1 where the pair belongs to the state."""
    shape = (mdp.state_count, mdp.pair_count)
    return sparse.csr_array((np.ones(mdp.pair_count), np.arange(mdp.pair_count), mdp.first_pair), shape=shape)


def discounted_inflow(mdp: MDP) -> sparse.csr_array:
    """β·P, transposed."""
    return sparse.csr_array(mdp.kernel.matrix().T * (1 - mdp.stop_probability))
