"""A small integer program that a kind poses, searched for a fixed amount of work.

SciPy's `milp` would do, but its copy of HiGHS can print to standard output, where JSON alone belongs.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.lp.compiling import Matrices
from lpmdp.lp.highs import Highs
from lpmdp.mdp.equations import LinearRows

_MOST_NODES = 500


def whole_numbers(cost: Floats, count: int, rows: Sequence[LinearRows], lower: Floats, upper: Floats) -> Floats | None:
    matrix = sparse.vstack([sparse.csr_array(block) for block, _, _ in rows], format="csr")
    row_lower, row_upper = (np.hstack([row[side] for row in rows]) for side in (1, 2))
    highs = Highs(Matrices(cost, 0.0, matrix, row_lower, row_upper, lower, upper, np.arange(len(cost)) < count, [], []))
    highs.limit_nodes(_MOST_NODES)
    found = highs.solve().x
    return np.round(found[:count]) + 0.0 if len(found) else None
