"""The least bound that several rows can share, such as one budget for every period."""

from collections.abc import Sequence

import pyomo.core as pyomo

from lpmdp.lp.compiling import compiled
from lpmdp.lp.formulation import dual_lp, rate
from lpmdp.lp.full_lp import set_policy_basis
from lpmdp.lp.highs import Highs
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import Status
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP


def least_common_bound(mdp: MDP, sharing: Sequence[Row], others: Sequence[Row]) -> float | None:
    """Each sharing row may have that many times its present bound.

    None if the other rows cannot be met at any bound.
    """
    formulation = dual_lp(mdp, others)
    model = formulation.model
    model.bound = pyomo.Var(domain=pyomo.NonNegativeReals)
    model.shared = pyomo.Constraint(
        range(len(sharing)),
        rule=lambda _, k: rate(sharing[k], formulation.x) <= sharing[k].shown(sharing[k].upper) * model.bound,
    )
    model.cost.set_value(model.bound)
    model.cost.sense = pyomo.minimize
    matrices = compiled(model)
    highs = Highs(matrices)
    set_policy_basis(highs, matrices, formulation, Optimiser(mdp).free.pairs)
    run = highs.solve()
    return run.bound if run.status is Status.OPTIMAL else None
