"""The best convex combination of given points for a belief, found for many beliefs at once.

    maximise Σ weight[p]·value[p]   subject to   Σ weight[p]·point[p] = belief,   weight ≥ 0

The least cost is concave in the belief. So if each point's value is a lower bound, every such combination is a lower
bound at the belief, and this linear program gives the tightest (Hauskrecht, 2000).

The programs are tiny and very many, so one call of a solver for each would be slow. The revised simplex method runs on
all of them side by side, as arrays, or for a large set in a compiled loop (`lpmdp.hidden.compiled`). The corners, which
are the beliefs that are certain of one level, form the first basis.

The programs are badly scaled, since a belief's probabilities span many orders of magnitude. So each program measures a
point p by the norm of p / belief, which is roughly 1 over the largest weight that the point can have. Pricing divides
the reduced costs by these norms, which favours the points that resemble the belief and saves most of the pivots. The
programs are also very degenerate, so the ratio test is that of Harris (1973), which takes the largest of the pivots
that are nearly tied. A program that ends early only gives a looser bound, and `BeliefSet.check` tests feasibility.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, max_abs
from lpmdp.hidden.controller import TINY
from lpmdp.hidden.rows import group_rows

Simplex = Callable[[Floats, Floats, Floats, float], tuple[Ints, Floats]]

# A batch of programs has about this many reduced costs, which bounds the memory.
_BATCH_CELLS = 500_000
# Loading the compiled loop pays once the beliefs, times the points, times the levels, come to this many.
_WORTH_COMPILING = 1_000_000
# Compiling it with an empty cache cannot be interrupted, so it is first loaded only with this many seconds left.
_SECONDS_TO_COMPILE = 2.0
# A point enters the basis only if its reduced cost exceeds this share of the largest value.
_OPTIMALITY_TOLERANCE = 1e-9
# The ratio test lets a scaled weight fall this far below 0, in return for a larger pivot.
_RATIO_SLACK = 1e-8
# An entering column that has grown by a larger factor comes from an inverse that has too few correct digits left.
_MAX_GROWTH = 1e12
# The norms take a probability to be at least this, so that the square of its reciprocal does not overflow.
_MIN_PROBABILITY = 1e-100
# This guards against cycling only. A program that is cut short can give a worse combination than the one it replaces.
_MAX_PIVOTS_PER_LEVEL = 40
# A combination may exceed its belief by this much, which is well inside what `BeliefSet.check` accepts.
_FEASIBILITY_TOLERANCE = 1e-13


def interpolate(beliefs: Floats, points: Floats, values: Floats, usable: Ints) -> tuple[Ints, Floats]:
    """Return the indices of the points in each belief's combination, and their weights.

    The first `points` are the corners, and `usable` indexes the others that may be used. A corner's weight is returned
    as 0, since the corners take whatever the other points leave.
    """
    level_count = beliefs.shape[1]
    corners = np.arange(level_count)
    basis = np.tile(corners, (len(beliefs), 1))
    weights = beliefs.copy()
    # Values are measured from the plane through the corners. Only a point above that plane can raise the bound.
    heights = values - points @ values[:level_count]
    columns = np.append(corners, usable[(usable >= level_count) & (heights[usable] > 0)])
    if len(columns) > level_count:
        # A belief can use only the points whose support lies within its own, so beliefs are grouped by support.
        uncertain = np.flatnonzero(np.count_nonzero(beliefs, axis=1) > 1)
        first_member, support_index = group_rows(beliefs[uncertain] > 0)
        supports = beliefs[uncertain[first_member]] > 0
        levels_outside = (points[columns] > 0).astype(float) @ ~supports.T
        min_gain = _OPTIMALITY_TOLERANCE * max_abs(values)
        simplex = _choose_simplex(len(uncertain) * len(columns) * level_count)
        for index, support in enumerate(supports):
            inside = columns[levels_outside[:, index] == 0]
            if len(inside) <= support.sum():  # Only the corners are inside.
                continue
            members = uncertain[support_index == index]
            points_inside = points[np.ix_(inside, support)]
            for batch in np.array_split(members, 1 + len(members) * len(inside) // _BATCH_CELLS):
                clock.stop_if_out_of_time("tightening the bound")
                batch_basis, batch_weights = simplex(
                    beliefs[np.ix_(batch, support)], points_inside, heights[inside], min_gain
                )
                basis[np.ix_(batch, support)] = inside[batch_basis]
                weights[np.ix_(batch, support)] = batch_weights
    return basis, scale_to_fit(beliefs, points, basis, weights * (basis >= level_count))


def scale_to_fit(beliefs: Floats, points: Floats, basis: Ints, weights: Floats) -> Floats:
    """Scale down the weights of any combination that rounding has made larger than its belief at some level.

    `basis` has the indices of the points in each belief's combination, and `weights` has their weights.
    """
    weights = weights.clip(min=0)
    row, slot = np.nonzero(weights)
    combined = sparse.csr_array((weights[row, slot], (row, basis[row, slot])), (len(beliefs), len(points))) @ points
    is_excess = combined > beliefs + _FEASIBILITY_TOLERANCE
    scale = np.where(is_excess, beliefs / np.maximum(combined, TINY), 1.0).min(axis=1)
    return weights * scale[:, None]


def _relative_norms(beliefs: Floats, points: Floats) -> Floats:
    """Return the Euclidean norm of point / belief, by belief and point."""
    return np.sqrt(np.maximum(beliefs, _MIN_PROBABILITY) ** -2 @ (points**2).T)


def _choose_simplex(work: int) -> Simplex:
    is_loaded = _load_compiled_simplex.cache_info().currsize > 0
    if work >= _WORTH_COMPILING and (is_loaded or clock.seconds_left() > _SECONDS_TO_COMPILE):
        return _load_compiled_simplex()
    return _simplex


@cache
def _load_compiled_simplex() -> Simplex:
    """Return the compiled equivalent of `_simplex`, or that function itself if numba does not load."""
    try:
        from lpmdp.hidden.compiled import solve_programs
    except (ImportError, OSError):
        return _simplex

    def simplex(beliefs: Floats, points: Floats, heights: Floats, min_gain: float) -> tuple[Ints, Floats]:
        count, size = beliefs.shape
        basis = np.tile(np.arange(size), (count, 1))
        weights = np.array(beliefs, order="C")
        by_point = np.ascontiguousarray(points)
        by_level = np.ascontiguousarray(points.T)
        guards = (_RATIO_SLACK, _MAX_GROWTH, _MAX_PIVOTS_PER_LEVEL * size)
        solve_programs(by_point, by_level, heights, _relative_norms(beliefs, points), min_gain, guards, basis, weights)
        return basis, weights

    return simplex


def _simplex(beliefs: Floats, points: Floats, heights: Floats, min_gain: float) -> tuple[Ints, Floats]:
    """Solve one program for each belief, and return the bases and the basic weights. The corners lead `points`."""
    count, size = beliefs.shape
    basis = np.tile(np.arange(size), (count, 1))
    weights = beliefs.copy()
    # `inverse`, `duals` and `norms` have a row only for each program that is still running.
    running = np.arange(count)
    inverse = np.tile(np.eye(size), (count, 1, 1))
    duals = np.zeros((count, size))
    norms = np.maximum(_relative_norms(beliefs, points), TINY)
    for _ in range(_MAX_PIVOTS_PER_LEVEL * size):
        # Pricing: the point with the largest scaled reduced cost enters.
        programs = np.arange(len(running))
        reduced_costs = heights - duals @ points.T
        entering = (np.where(reduced_costs > min_gain, reduced_costs, 0.0) / norms).argmax(axis=1)
        gain = reduced_costs[programs, entering, None]
        column = np.einsum("qki,qi->qk", inverse, points[entering])
        basic_norms = norms[programs[:, None], basis[running]]
        entries = column * basic_norms

        # The true program is bounded, so a column with no pivot shows that rounding has spoilt the inverse. That
        # program ends at its present combination.
        is_sound = (entries.max(axis=1) > 0) & (np.abs(entries).max(axis=1) < _MAX_GROWTH * norms[programs, entering])
        continues = (gain[:, 0] > min_gain) & is_sound
        if not continues.any():
            break
        if not continues.all():
            running = running[continues]
            inverse = inverse[continues]
            duals = duals[continues]
            norms = norms[continues]
            entering = entering[continues]
            gain = gain[continues]
            column = column[continues]
            basic_norms = basic_norms[continues]
            entries = entries[continues]
        clock.stop_if_out_of_time("tightening the bound")

        leaving = _choose_leaving(weights[running] * basic_norms, entries)
        programs = np.arange(len(running))
        step = weights[running, leaving].clip(min=0) / column[programs, leaving]

        # The pivot.
        pivot_row = inverse[programs, leaving] / column[programs, leaving, None]
        weights[running] -= step[:, None] * column
        weights[running, leaving] = step
        basis[running, leaving] = entering
        inverse -= column[:, :, None] * pivot_row[:, None, :]
        inverse[programs, leaving] = pivot_row
        duals += gain * pivot_row
    return basis, weights


def _choose_leaving(weights: Floats, entries: Floats) -> Ints:
    """Harris's ratio test, on scaled weights and columns: among the weights that reach 0 first, the largest pivot."""
    is_falling = entries > 0
    room = (weights + _RATIO_SLACK).clip(min=0)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        max_step = np.where(is_falling, room / entries, np.inf).min(axis=1, keepdims=True)
        is_candidate = is_falling & (weights / entries <= max_step)
    return np.where(is_candidate, entries, 0.0).argmax(axis=1)
