"""The balance equations of an MDP as explicit matrices, with a row for each state and a column for each pair."""

import numpy as np
from scipy import sparse

from lpmdp.mdp.model import MDP


def incidence(mdp: MDP) -> sparse.csr_array:
    """1 where the pair belongs to the state."""
    shape = (mdp.state_count, mdp.pair_count)
    return sparse.csr_array((np.ones(mdp.pair_count), np.arange(mdp.pair_count), mdp.first_pair), shape=shape)


def flow_matrix(mdp: MDP) -> sparse.csr_array:
    """What each pair takes out of each state, less what it brings in."""
    return sparse.csr_array(incidence(mdp) - mdp.kernel.matrix().T * (1 - mdp.leak))
