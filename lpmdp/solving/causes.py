"""Why an answer may have failed its checks, where the model asks for more digits than floating point has."""

import numpy as np

from lpmdp.base.arrays import compact, largest
from lpmdp.base.words import listed, quoted
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import TOLERANCE

# A bound under this share of the most that its measure could come to is lost in the rounding of the occupation.
_FAINT = 1e-7


def likely_cause(optimum: Optimum) -> str:
    """With its cure; or nothing, if none is seen."""
    plan, mdp = optimum.plan, optimum.plan.mdp
    most = _FAINT * float(plan.occupation.sum())
    faint = [
        quoted(row.name)
        for row, multiplier in zip(optimum.rows, optimum.multipliers, strict=True)
        if (multiplier or plan.excess(row) > TOLERANCE)
        and abs(row.nearest_bound(plan.total(row.amounts))) < most * largest(row.amounts)
    ]
    if faint:
        return (
            f"The bound of {listed(faint)} allows so little that rounding can hide it. Loosen it, or forbid the "
            "actions that risk it with a rule."
        )
    values = np.abs(mdp.state_values(plan.values))
    spread = max(largest(each.relative) for each in (plan.values, optimum.lagrangian_values))
    if np.finfo(float).eps * spread > 0.01 * TOLERANCE * values.max() * float(compact(mdp.sojourn_time).mean()):
        return (
            "Some states take so long to leave that rounding swamps the values. Discount more steeply, or set the "
            "tiniest probabilities to 0."
        )
    if largest(mdp.cost) * float(plan.occupation.sum()) > abs(plan.cost) / TOLERANCE:
        return "Some costs are so large that rounding hides the rest. Lower them, or forbid those actions with a rule."
    return ""
