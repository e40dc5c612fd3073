"""A small integer program that a kind poses, searched for a fixed amount of work.

SciPy's `milp` would do, but its copy of HiGHS can print to standard output, where JSON alone belongs.
"""

from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.lp.highs import Highs
from lpmdp.lp.matrices import Matrices
from lpmdp.mdp.equations import LinearRows

_MOST_NODES = 1000


def whole_numbers(cost: Floats, count: int, rows: Sequence[LinearRows], gap: float) -> tuple[Floats | None, float]:
    highs = Highs(Matrices.of(cost, rows, whole=count))
    highs.limit_search(_MOST_NODES, gap)
    run = highs.solve()
    return np.round(run.x[:count]) + 0.0 if len(run.x) else None, run.bound
