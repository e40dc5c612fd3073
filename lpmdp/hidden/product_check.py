"""The certificate of the lower bound for a system of independent parts.

It shares no computation with the search for the parts, the interpolation or the value iteration. It proves three steps.

1. The parts, multiplied out, are the POMDP. A file's decimals are rounded, so they may differ a little. If one step's
   outcomes differ by ε in the 1-norm, and the starts by δ, then the distributions at time t differ by at most δ + t·ε
   under any plan. The discounted costs then differ by at most half the range of the costs, times Σ βᵗ(δ + t·ε). The
   bound gives that much away.
2. Every next marginal is the stated convex combination of its grid's points, so the grid MDP gives a lower bound.
3. For any values V, its optimum is at least TV + β/(1 − β)·min(TV − V) (MacQueen, 1966).
"""

import math
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats, max_abs
from lpmdp.hidden.product_grid import Grid
from lpmdp.hidden.product_parts import Part, System, may_be_system
from lpmdp.mdp.check import Check
from lpmdp.mdp.pomdp import POMDP

# Probabilities that must be equal may differ by this much, which allows for rounding.
_FIT_TOLERANCE = 1e-11


def check_product_bound(pomdp: POMDP, system: System, grids: Sequence[Grid], values: Floats, claim: float) -> Check:
    """Check that no plan has an expected discounted cost below `claim`."""
    if not (may_be_system(pomdp) and _is_well_formed(pomdp, system)):
        return Check(False, "the model is not made up of the stated parts")
    if not all(_is_valid_grid(part, grid) for part, grid in zip(system.parts, grids, strict=True)):
        return Check(False, "some next belief of a part is no mix of its grid")
    starts = [grid.points[grid.points.shape[1]] for grid in grids]
    proved = _bound_grid_optimum(pomdp, system, grids, values) - measure_model_error(pomdp, system, starts)
    if not proved >= claim:
        return Check(False, "the parts and their grids do not prove the stated bound")
    says = (
        f"the model is {len(grids)} independent parts, and the Bellman inequalities on {values.size:,} products of "
        "their beliefs prove a lower bound"
    )
    return Check(True, says, {"parts": len(grids), "beliefs": values.size, "bound": pomdp.seen.to_rate * claim})


def measure_model_error(pomdp: POMDP, system: System, starts: Sequence[Floats]) -> float:
    """Return the most by which a plan's cost can differ between the POMDP and the product of the parts."""
    factor = pomdp.objective.factor
    step_error = max(_measure_step_error(pomdp, system, action) for action in range(len(pomdp.cost)))
    start = math.prod(marginal[level] for marginal, level in zip(starts, system.levels, strict=True))
    start_error = np.abs(start - pomdp.starts[0]).sum()
    return float(np.ptp(pomdp.cost) / 2 * (start_error + step_error * factor / (1 - factor)) / (1 - factor))


def _measure_step_error(pomdp: POMDP, system: System, action: int) -> float:
    """Bound the distance in the 1-norm between the two distributions of the next level and the reading."""
    moves = np.ones(pomdp.moves[action].shape)
    reading = np.ones(pomdp.reading[action].shape)
    for part, level, job, own_reading in zip(
        system.parts, system.levels, system.jobs[:, action], system.readings[:, action], strict=True
    ):
        moves *= part.moves[job][np.ix_(level, level)]
        reading *= part.reading[job][np.ix_(level, own_reading)]

    # Several readings may stand for the same readings of the parts. One of them is then drawn in fixed proportions,
    # which tells the planner nothing more.
    _, meaning = np.unique(system.readings[:, action], axis=1, return_inverse=True)
    frequency = pomdp.reading[action].sum(axis=0)
    total = np.bincount(meaning, frequency)[meaning]
    reading *= np.divide(frequency, total, out=np.zeros(len(total)), where=total > 0)
    unlisted_probability = np.abs(1 - reading.sum(axis=1))

    move_error = np.abs(moves - pomdp.moves[action] / pomdp.objective.factor).sum(axis=1)
    reading_error = np.abs(reading - pomdp.reading[action]).sum(axis=1) + unlisted_probability
    return float(move_error.max() + reading_error.max())


def _is_well_formed(pomdp: POMDP, system: System) -> bool:
    """Test that the parts' matrices are stochastic, and that the levels are all the tuples of the parts' levels."""
    shape = [part.moves.shape[1] for part in system.parts]
    tuples = np.ravel_multi_index(tuple(system.levels), shape)
    return (
        math.prod(shape) == len(pomdp.levels)
        and np.array_equal(np.sort(tuples), np.arange(len(pomdp.levels)))
        and system.jobs.shape == (len(shape), len(pomdp.cost))
        and system.readings.shape == (*system.jobs.shape, len(pomdp.readings))
        and system.readings.min() >= 0
        and all(_are_distributions(part.moves) and _are_distributions(part.reading) for part in system.parts)
    )


def _are_distributions(rows: Floats) -> bool:
    return bool(rows.min() >= 0 and max_abs(rows.sum(axis=-1) - 1) <= _FIT_TOLERANCE)


def _is_valid_grid(part: Part, grid: Grid) -> bool:
    """Test that the weights give the joint probability of each reading and next level, for every job and point."""
    joint = np.einsum("pk,jkl,jlr->jprl", grid.points, part.moves, part.reading)
    combined = grid.weights @ grid.points
    return bool(
        _are_distributions(grid.points)
        and grid.weights.min() >= 0
        and combined.shape == joint.shape
        and max_abs(combined - joint) <= _FIT_TOLERANCE
    )


def _bound_grid_optimum(pomdp: POMDP, system: System, grids: Sequence[Grid], values: Floats) -> float:
    factor = pomdp.objective.factor
    backed_up = np.full(values.shape, np.inf)
    for action, jobs in enumerate(system.jobs.T):
        cost = np.zeros([grid.points.shape[1] for grid in grids])
        cost[tuple(system.levels)] = pomdp.cost[action]
        future = values
        for grid, job in zip(grids, jobs, strict=True):
            cost = np.tensordot(cost, grid.points, (0, 1))
            future = np.tensordot(future, grid.weights[job].sum(axis=1), (0, 1))
        backed_up = np.minimum(backed_up, cost + factor * future)
    start = tuple(grid.points.shape[1] for grid in grids)
    return float(backed_up[start] + factor / (1 - factor) * (backed_up - values).min())
