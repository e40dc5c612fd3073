"""A small integer program that a kind poses, searched for a fixed amount of work.

SciPy's `milp` would do, but its copy of HiGHS can print to standard output, where JSON alone belongs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.lp.highs import Highs
from lpmdp.lp.matrices import Matrices
from lpmdp.mdp.equations import LinearRows

_MOST_NODES = 500


def whole_numbers(cost: Floats, count: int, rows: Sequence[LinearRows], lower: Floats, upper: Floats) -> Floats | None:
    highs = Highs(replace(Matrices.of(cost, rows, upper, count), lower=lower))
    highs.limit_nodes(_MOST_NODES)
    found = highs.solve().x
    return np.round(found[:count]) + 0.0 if len(found) else None
