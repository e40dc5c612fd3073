"""A proof of a total-cost optimum that takes only matrix products, for a model whose costs all have one sign.

Let v be the claimed values, and r = c + P·v − v the reduced costs. Suppose that w is 0 at the end, and that

    w − P·w ≥ −r   for every pair that a policy that ends can use,   and   w − P·w ≥ |r|   for the policy's own pairs.

Adding up along a path then shows that no policy that ends costs less than v − w, and that this one is within w of v.

A multiple ε·|v| of the values serves as w wherever a pair has a cost, because |v| falls by about |c| in such a step. To
that is added the most that a run of pairs with no cost can collect of the right-hand sides, which value iteration
finds. Both only propose w. The inequalities are then verified with their rounding error.
"""

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.checks.bellman import UNIT_ROUNDOFF
from lpmdp.checks.total_claim import TotalCostClaim
from lpmdp.checks.total_graph import Moves

# Value iteration follows runs of free pairs up to this length. Beyond it, linear solves are quicker.
_MAX_FREE_STEPS = 100
# ε is this multiple of the least that would do in exact arithmetic, which leaves room for rounding.
_SAFETY_FACTOR = 2
# This share of each right-hand side is left spare, because ε·|v| also changes by ε·r in a step that has no cost.
_SPARE_SHARE = 0.01


def bound_by_scaling(claim: TotalCostClaim) -> Floats | None:
    """Return a proven w for a claim that has no structural fault, or None if this method finds none."""
    cost = claim.mdp.cost
    values = np.where(claim.valued, claim.values, 0.0)
    has_one_set_of_values = np.array_equal(claim.values[claim.valued], claim.lagrangian_values[claim.valued])
    if claim.rows or not has_one_set_of_values or not np.array_equal(claim.compared, claim.valued):
        return None
    if cost.min() < 0 < cost.max():
        return None

    moves = claim.moves
    own = claim.used.pairs
    is_compared = np.zeros(len(cost), dtype=bool)
    is_compared[claim.rival_pairs] = True
    is_compared[own] = True
    reduced, rounding = moves.reduced_costs(cost, values)
    required = rounding - reduced
    required[own] = rounding[own] + np.abs(reduced[own])

    # Each step is asked for more than it requires, by a share and by a rounding error of its state's value.
    margin = UNIT_ROUNDOFF * np.abs(values)
    wanted = required + _SPARE_SHARE * np.abs(required) + margin[moves.state]
    collected = _collect_on_free_runs(moves, is_compared & (cost == 0), wanted, margin)
    if collected is None:
        return None
    shortfall = wanted + moves.matrix @ collected - collected[moves.state]
    is_costly = is_compared & (cost != 0)
    share = _SAFETY_FACTOR * (shortfall[is_costly] / np.abs(cost[is_costly])).max(initial=0.0)
    errors = collected + share * np.abs(values)

    change, change_rounding = moves.reduced_costs(0.0, errors)
    holds = -change - change_rounding >= required + 4 * UNIT_ROUNDOFF * np.abs(required)
    return errors if holds[is_compared].all() else None


def _collect_on_free_runs(moves: Moves, is_free: Bools, amounts: Floats, margin: Floats) -> Floats | None:
    """Return the most that a run of free pairs can collect from each state, to within half of that state's margin."""
    pairs = np.flatnonzero(is_free)
    matrix = moves.matrix[pairs]
    state = moves.state[pairs]
    amounts = amounts[pairs]
    accuracy = margin / 2
    collected = np.zeros(moves.state_count)
    for _ in range(_MAX_FREE_STEPS):
        swept = collected.copy()
        np.maximum.at(swept, state, amounts + matrix @ collected)
        if (swept - collected <= accuracy).all():
            return collected
        collected = swept
    return None
