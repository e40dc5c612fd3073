"""The simplex method of `lpmdp.hidden.interpolation` for large sets of beliefs, compiled by numba.

It solves one program at a time, so that the basis stays in the processor's cache. It also does less arithmetic than the
version on arrays, in two ways.

- Multiple pricing (Orchard-Hays, 1968). One pass over all the points makes a shortlist of the most attractive, and the
  pivots price only the shortlist until it is used up.
- The first basis is the identity matrix. A column of the inverse stays a unit vector, and the dual value of its level
  stays 0, until a pivot is made in that position. Only the other columns are stored and updated.
"""

import numba
import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.dp.compiler_cache import attach_cache

# A longer shortlist saves passes over all the points, but makes each pivot slower.
_SHORTLIST_LENGTH = 16
# The sums may be reordered, which lets the compiler use vector instructions.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


@numba.njit(inline="always")
def _price_all(by_level: Floats, heights: Floats, duals: Floats, gains: Floats) -> None:
    """Write the reduced cost of every point into `gains`. `by_level` has a column for each point."""
    for point in range(len(heights)):
        gains[point] = heights[point]
    for level in range(len(duals)):
        dual = duals[level]
        if dual != 0:
            for point in range(len(heights)):
                gains[point] -= dual * by_level[level, point]


@numba.njit(inline="always")
def _make_shortlist(gains: Floats, norms: Floats, min_gain: float, shortlist: Ints, merits: Floats) -> int:
    """List the points with the largest scaled reduced costs, by insertion sort. Return the length of the list."""
    length = 0
    threshold = 0.0
    for point in range(len(gains)):
        merit = gains[point] / norms[point]
        if merit > threshold and gains[point] > min_gain:
            length = min(length + 1, len(shortlist))
            place = length - 1
            while place > 0 and merits[place - 1] < merit:
                merits[place] = merits[place - 1]
                shortlist[place] = shortlist[place - 1]
                place -= 1
            merits[place] = merit
            shortlist[place] = point
            if length == len(shortlist):
                threshold = merits[length - 1]
    return length


@numba.njit(inline="always")
def _choose_entering(
    points: Floats, heights: Floats, duals: Floats, norms: Floats, min_gain: float, shortlist: Ints, length: int
) -> tuple[int, float]:
    """Return the best point of the shortlist and its reduced cost. The point is −1 if none gains enough."""
    entering = -1
    entering_gain = 0.0
    best_merit = 0.0
    for place in range(length):
        point = shortlist[place]
        gain = heights[point]
        for level in range(len(duals)):
            gain -= duals[level] * points[point, level]
        if gain > min_gain and gain / norms[point] > best_merit:
            entering = point
            entering_gain = gain
            best_merit = gain / norms[point]
    return entering, entering_gain


@numba.njit(inline="always")
def _express_in_basis(point: Floats, inverse: Floats, is_stored: Ints, column: Floats) -> None:
    """Write the inverse of the basis times the point into `column`. A row of `inverse` holds one of its columns."""
    for level in range(len(point)):
        column[level] = 0.0 if is_stored[level] else point[level]
    for level in range(len(point)):
        entry = point[level]
        if is_stored[level] and entry != 0:
            for position in range(len(point)):
                column[position] += entry * inverse[level, position]


@numba.njit(inline="always")
def _choose_leaving(weights: Floats, column: Floats, basic_norms: Floats, slack: float, max_entry: float) -> int:
    """Harris's ratio test. Return the position that leaves, or −1 if rounding has spoilt the column."""
    max_step = np.inf
    for position in range(len(column)):
        entry = column[position] * basic_norms[position]
        if not abs(entry) < max_entry:
            return -1
        room = max(weights[position] * basic_norms[position] + slack, 0.0)
        if entry > 0 and room < max_step * entry:
            max_step = room / entry
    leaving = -1
    largest = 0.0
    for position in range(len(column)):
        entry = column[position] * basic_norms[position]
        if entry > largest and weights[position] <= max_step * column[position]:
            leaving = position
            largest = entry
    return leaving


@numba.njit(inline="always")
def _pivot(inverse: Floats, is_stored: Ints, duals: Floats, column: Floats, leaving: int, gain: float) -> None:
    """Update the inverse and the dual values, for a point that enters at the position `leaving`."""
    size = len(column)
    if not is_stored[leaving]:
        is_stored[leaving] = 1
        for position in range(size):
            inverse[leaving, position] = position == leaving
    for level in range(size):
        if is_stored[level] and inverse[level, leaving] != 0:
            factor = inverse[level, leaving] / column[leaving]
            for position in range(size):
                inverse[level, position] -= factor * column[position]
            inverse[level, leaving] = factor
            duals[level] += gain * factor


def _solve_programs(
    points: Floats,
    by_level: Floats,
    heights: Floats,
    norms: Floats,
    min_gain: float,
    guards: tuple[float, float, int],
    basis: Ints,
    weights: Floats,
) -> None:
    """Pivot each row of `basis` and `weights` from the corners to its optimum, in place.

    `by_level` is the transpose of `points`, and `norms` has the scale of each point in each program. `guards` holds the
    slack of the ratio test, the largest growth of a sound column, and the largest number of pivots.
    """
    slack, max_growth, max_pivots = guards
    count, size = weights.shape
    inverse = np.empty((size, size))
    is_stored = np.empty(size, np.int64)
    duals = np.empty(size)
    column = np.empty(size)
    basic_norms = np.empty(size)
    gains = np.empty(len(heights))
    shortlist = np.empty(_SHORTLIST_LENGTH, np.int64)
    merits = np.empty(_SHORTLIST_LENGTH)
    for program in range(count):
        for level in range(size):
            is_stored[level] = 0
            duals[level] = 0.0
            basic_norms[level] = norms[program, level]
        length = 0
        for _ in range(max_pivots):
            entering, gain = _choose_entering(points, heights, duals, norms[program], min_gain, shortlist, length)
            if entering < 0:
                _price_all(by_level, heights, duals, gains)
                length = _make_shortlist(gains, norms[program], min_gain, shortlist, merits)
                if length == 0:
                    break
                entering = shortlist[0]
                gain = gains[entering]
            _express_in_basis(points[entering], inverse, is_stored, column)
            max_entry = max_growth * norms[program, entering]
            leaving = _choose_leaving(weights[program], column, basic_norms, slack, max_entry)
            if leaving < 0:
                break
            step = max(weights[program, leaving], 0.0) / column[leaving]
            basic_norms[leaving] = norms[program, entering]
            for position in range(size):
                weights[program, position] -= step * column[position]
            weights[program, leaving] = step
            basis[program, leaving] = entering
            _pivot(inverse, is_stored, duals, column, leaving, gain)


solve_programs = numba.njit(**_OPTIONS)(_solve_programs)
attach_cache(solve_programs, _solve_programs)
