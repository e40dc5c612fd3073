"""The inner loops for large models, compiled by numba. `lpmdp.dp.sweeps` decides when they are used.

K is a policy's discounted kernel, held as the arrays of a sparse matrix. Indices are unsigned, which saves a test
for a negative index at every entry. The caller allocates all large arrays, because NumPy allocates faster than numba,
so most functions here write their result into an argument.
"""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.dp.compiler_cache import attach_cache

Loop = TypeVar("Loop", bound=Callable[..., object])
Rows = tuple[Floats, Ints, Ints, Ints]
"""A sparse matrix's `data` and `indices`, and where each row begins and ends in them. Rows may lie in any order."""
System = tuple[Rows, Floats, Floats, int, bool, Floats]
"""A `linear.System`: K, the inverse diagonal, the border and its anchor, whether it is transposed, and its response."""
Factors = tuple[Rows, Ints, Floats]
"""A ⊗ B, as the rows of A, and the offsets and entries of the diagonals of B."""

# Flow this small is left where it is, since arithmetic near underflow is many times slower.
_NO_FLOW = 1e-250
# Plain sweeps continue while each shrinks the residual to this share. Below that pace BiCGSTAB is quicker.
_PLAIN_SWEEP_RATE = 0.45
# A sweep of two systems does the work of two, so it remains the quicker method down to this slower pace.
_TWIN_SWEEP_RATE = 0.6
# Adding a signed 1 to an unsigned index would give a signed or floating-point result.
_ONE = np.uint64(1)
# Adding the second entry to a Q-value excludes its pair from a minimum.
_EXCLUSION = np.array([0.0, np.inf])
# Multiplying by this number, 2¹⁶ over the golden ratio, scatters consecutive integers over 16 bits.
_HASH_MULTIPLIER = 40503


def compile_loop(loop: Loop, fastmath: frozenset[str] = frozenset()) -> Loop:
    options = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}
    dispatcher = numba.njit(**options)(loop)
    attach_cache(dispatcher, loop)
    return cast(Loop, dispatcher)


def _compile_vectorised(loop: Loop) -> Loop:
    """Compile a loop whose sums may be reordered.

    That speeds up dense vectors, but slows the short rows of a sparse matrix.
    """
    return compile_loop(loop, frozenset({"reassoc", "contract"}))


@compile_loop
def rank_pairs(
    states: Ints,
    first_pair: Ints,
    cost: Floats,
    matrix: Rows | None,
    landing: Ints | None,
    next_values: Floats,
    policy: Ints,
    current: Floats,
    least: Floats,
    alternative: Ints,
) -> None:
    """Compute Q = cost + P·next_values, where P is the `matrix`, or else selects each pair's `landing` state.

    For each of the `states`, write the Q-value of the policy's pair into `current`, the least Q-value of any other
    pair into `least`, and that pair into `alternative`.
    """
    for place in range(len(states)):
        state = np.uint64(states[place])
        taken = np.uint64(policy[state])
        own = best = np.inf
        best_pair = taken
        for pair in range(np.uint64(first_pair[state]), np.uint64(first_pair[state + _ONE])):
            q = cost[pair]
            if matrix is not None:
                q += _row_product(matrix, pair, next_values)
            if landing is not None:
                q += next_values[landing[pair]]
            # These selections compile without branches, whose outcomes the processor could not predict.
            own = q if pair == taken else own
            rival = q + _EXCLUSION[np.uint64(pair == taken)]
            best_pair = np.uint64(pair) if rival < best else best_pair
            best = rival if rival < best else best
        current[place] = own
        least[place] = best
        alternative[place] = best_pair


@compile_loop
def _row_product(rows: Rows, row: int | np.uint64, values: Floats) -> float:
    """Return one entry of the product of a matrix with `values`."""
    data, indices, begin, end = rows
    total = 0.0
    for entry in range(begin[row], end[row]):
        total += data[entry] * values[indices[entry]]
    return total


@compile_loop
def expect_pairs(matrix: Rows, pairs: Ints, values: Floats, result: Floats) -> None:
    """Write the entries of P·values that belong to these `pairs` into `result`."""
    for place in range(len(pairs)):
        result[place] = _row_product(matrix, np.uint64(pairs[place]), values)


@compile_loop
def add_multiple(cost: Floats, multiplier: float, amounts: Floats, total: Floats) -> None:
    """Write cost + multiplier·amounts into `total`."""
    for pair in range(len(total)):
        total[pair] = cost[pair] + multiplier * amounts[pair]


@compile_loop
def copy_rows(whole: Rows, pairs: Ints, weights: Floats, states: Ints, rows: Rows, staying: Floats) -> None:
    """Copy the rows of `pairs` from `whole` into `rows`, each times its weight.

    Write each row's entry for its own state into `staying`.
    """
    given_data, given_indices, given_begin, given_end = whole
    data, indices, begin, _ = rows
    for row in range(len(pairs)):
        pair = np.uint64(pairs[row])
        state = np.uint64(states[row])
        weight = weights[row]
        place = np.uint64(begin[row])
        diagonal = 0.0
        for entry in range(given_begin[pair], given_end[pair]):
            probability = weight * given_data[entry]
            next_state = given_indices[entry]
            data[place] = probability
            indices[place] = next_state
            if next_state == state:
                diagonal += probability
            place += _ONE
        staying[row] = diagonal


@compile_loop
def expect(rows: Rows, values: Floats, result: Floats) -> None:
    """Write K·values into `result`."""
    for state in range(len(result)):
        result[state] = _row_product(rows, np.uint64(state), values)


@_compile_vectorised
def kronecker_product(factors: Factors, given: Floats, result: Floats) -> None:
    """Write (A ⊗ B)·given into `result`. Every inner loop runs along the whole width of B, so it vectorises."""
    (data, indices, begin, end), offsets, diagonals = factors
    width = diagonals.shape[1]
    padded = np.zeros(3 * width)
    for row in range(len(begin)):
        row_sum = padded[width : 2 * width]
        target = result[row * width : (row + 1) * width]
        for place in range(width):
            row_sum[place] = target[place] = 0.0
        for entry in range(begin[row], end[row]):
            weight = data[entry]
            source = given[indices[entry] * width :]
            for place in range(width):
                row_sum[place] += weight * source[place]
        for number in range(len(offsets)):
            diagonal = diagonals[number]
            source = padded[width + offsets[number] :]
            for place in range(width):
                target[place] += diagonal[place] * source[place]


@compile_loop
def spread(rows: Rows, flow: Floats, result: Floats) -> None:
    """Write Kᵀ·flow into `result`."""
    data, indices, begin, end = rows
    for state in range(len(result)):
        result[state] = 0.0
    for state in range(len(flow)):
        leaving = flow[state]
        if leaving:
            for entry in range(begin[state], end[state]):
                result[indices[entry]] += data[entry] * leaving


@compile_loop
def sweep_values(rows: Rows, inverse: Floats, right: Floats, times: float, values: Floats) -> None:
    """One Gauss-Seidel sweep of (I − K)·v = times·right, in place, from the last state to the first."""
    data, indices, begin, end = rows
    for place in range(len(values)):
        state = np.uint64(len(values) - 1 - place)
        total = times * right[state] - values[state]
        for entry in range(begin[state], end[state]):
            total += data[entry] * values[indices[entry]]
        values[state] += inverse[state] * total


@compile_loop
def _sweep_twins(rows: Rows, inverse: Floats, right: Floats, values: Floats, change: Floats) -> None:
    """Do as `sweep_values` does for two systems, whose entries alternate in each array. Also write the `change`."""
    data, indices, begin, end = rows
    for place in range(len(inverse)):
        state = np.uint64(len(inverse) - 1 - place)
        own = state + state
        first = right[own] - values[own]
        second = right[own + _ONE] - values[own + _ONE]
        for entry in range(begin[state], end[state]):
            following = np.uint64(indices[entry]) << _ONE
            first += data[entry] * values[following]
            second += data[entry] * values[following + _ONE]
        first *= inverse[state]
        second *= inverse[state]
        change[own] = first
        change[own + _ONE] = second
        values[own] += first
        values[own + _ONE] += second


@compile_loop
def solve_twins(
    system: System, right: Floats, goals: Floats, share: float, steps: int, values: Floats, change: Floats
) -> tuple[bool, bool]:
    """Improve the `values` of two right-hand sides by plain sweeps, which read the matrix once for both.

    The entries of the two alternate in `right`, `values` and the working space `change`. Each has converged once a
    sweep changes it by no more than its goal, or than this `share` of its first change. Return whether both have
    converged, and whether at least neither has diverged.
    """
    rows, inverse, _, anchor, _, response = system
    initial = previous = sizes = (np.inf, np.inf)
    for step in range(steps):
        _sweep_twins(rows, inverse, right, values, change)
        sizes = _include_border(response[0], values[2 * anchor], values[2 * anchor + 1], values, change)
        if step == 0:
            initial = sizes
        converged = True
        is_slow = False
        for twin in range(2):
            if not sizes[twin] <= max(goals[twin], share * initial[twin]):
                converged = False
                is_slow |= not sizes[twin] < _TWIN_SWEEP_RATE * previous[twin]
        if converged:
            return True, True
        if is_slow:
            break
        previous = sizes
    return False, sizes[0] <= max(goals[0], initial[0]) and sizes[1] <= max(goals[1], initial[1])


@compile_loop
def _include_border(
    response: Floats, first_share: float, second_share: float, values: Floats, change: Floats
) -> tuple[float, float]:
    """Correct two swept systems for the border, and return the largest change that each has had in all."""
    first_size = second_size = 0.0
    for state in range(len(response)):
        first = first_share * response[state]
        second = second_share * response[state]
        values[2 * state] -= first
        values[2 * state + 1] -= second
        first_size = max(first_size, abs(change[2 * state] - first))
        second_size = max(second_size, abs(change[2 * state + 1] - second))
    return first_size, second_size


@compile_loop
def sweep_flow(rows: Rows, inverse: Floats, waiting: Floats, moved: Floats) -> None:
    """One Gauss-Seidel sweep of (I − K)ᵀ·moved = waiting, from 0: each state in turn passes on what waits in it."""
    data, indices, begin, end = rows
    for state in range(len(moved)):
        flow = moved[state] = inverse[state] * waiting[state] if abs(waiting[state]) > _NO_FLOW else 0.0
        if flow:
            waiting[state] -= flow
            for entry in range(begin[state], end[state]):
                waiting[indices[entry]] += data[entry] * flow


@compile_loop
def border_response(
    rows: Rows, inverse: Floats, border: Floats, anchor: int, transposed: bool, response: Floats
) -> None:
    """Write the effect of one sweep on the border into `response`, which must hold zeros.

    Later sweeps use it to include the border exactly, by the Sherman-Morrison formula.
    """
    if transposed:
        response[1, anchor] = 1.0
        sweep_flow(rows, inverse, response[1], response[0])
        response /= 1 + _inner(border, response[0])
    else:
        sweep_values(rows, inverse, border, 1.0, response[0])
        response /= 1 + response[0, anchor]


@compile_loop
def value_residual(
    rows: Rows, right: Floats, border: Floats, guess: Floats, anchor: int, residual: Floats, first: int, end: int
) -> None:
    """Write the amount by which `guess` misses the system's equations, for the states from `first` up to `end`."""
    at_anchor = guess[anchor]
    for state in range(np.uint64(first), np.uint64(end)):
        change = _row_product(rows, state, guess) - guess[state]
        residual[state] = right[state] + (change - at_anchor * border[state])


@compile_loop
def flow_residual(rows: Rows, right: Floats, border: Floats, guess: Floats, anchor: int, residual: Floats) -> None:
    """Write the amount by which `guess` misses each equation of the transposed system."""
    spread(rows, guess, residual)
    residual[anchor] -= _inner(border, guess)
    for state in range(len(residual)):
        residual[state] = right[state] - (guess[state] - residual[state])


@compile_loop
def solve(
    system: System, factors: Factors | None, right: Floats, goal: float, steps: int, solution: Floats, workspace: Floats
) -> bool:
    """Solve the system by plain sweeps and then by preconditioned BiCGSTAB (van der Vorst, 1992).

    `solution` must hold zeros. Return whether the residual came within `goal`, with at most `steps`
    steps in each phase. With `factors`, K is the system's rows times that Kronecker product, and there is no
    preconditioner.
    """
    rows, inverse, _, anchor, transposed, response = system
    residual = workspace[0]
    search = workspace[1]
    search_image = workspace[2]
    residual_image = workspace[3]
    scratch = workspace[4]
    if transposed or factors is not None:
        _copy(right, residual)
    else:
        residual.fill(0.0)
        sweep_values(rows, inverse, right, 1.0, residual)
        _add(-residual[anchor], response[0], residual)
    # First phase: plain steps, for as long as they converge quickly.
    previous_size = np.inf
    for _ in range(steps):
        direction = _apply(system, factors, residual, residual_image, scratch)
        size, is_within = _step(1.0, direction, residual_image, solution, residual, transposed, goal)
        if is_within:
            if factors is None and not transposed:
                _add(1.0, residual, solution)  # The residual is the next sweep's change, so that sweep is free.
            return True
        if not size < _PLAIN_SWEEP_RATE * previous_size:
            break
        previous_size = size
    # Second phase: BiCGSTAB, with the scalars named as in van der Vorst's paper.
    rho = alpha = omega = 1.0
    search.fill(0.0)
    search_image.fill(0.0)
    for _ in range(steps):
        previous_rho = rho
        rho = _dot_shadow(residual)
        beta = rho / previous_rho * alpha / omega
        for state in range(len(right)):
            search[state] = residual[state] + beta * (search[state] - omega * search_image[state])
        direction = _apply(system, factors, search, search_image, scratch)
        alpha = rho / _dot_shadow(search_image)
        if not math.isfinite(alpha):
            break
        if _step(alpha, direction, search_image, solution, residual, transposed, goal)[1]:
            return True
        direction = _apply(system, factors, residual, residual_image, scratch)
        omega = _inner(residual_image, residual) / _inner(residual_image, residual_image)
        if not math.isfinite(omega):
            break
        if _step(omega, direction, residual_image, solution, residual, transposed, goal)[1]:
            return True
    return False


@compile_loop
def _apply(system: System, factors: Factors | None, given: Floats, image: Floats, moved: Floats) -> Floats:
    """Write the preconditioned product into `image`, and return the change in the solution that corresponds to it."""
    if factors is not None:
        _multiply(system, factors, given, image, moved)
        return given
    rows, inverse, border, anchor, transposed, response = system
    _copy(given, image)
    if transposed:
        sweep_flow(rows, inverse, image, moved)
        share = _inner(border, moved)
        _add(-share, response[0], moved)
    else:
        sweep_values(rows, inverse, given, 0.0, image)
        share = image[anchor]
    through_border = response[-1]
    for state in range(len(given)):
        image[state] = given[state] - image[state] + share * through_border[state]
    return moved if transposed else given


@compile_loop
def _multiply(system: System, factors: Factors, given: Floats, image: Floats, between: Floats) -> None:
    """Write the system's product with `given` into `image`, for a Kronecker kernel. `between` is working space."""
    rows, _, border, anchor, transposed, _ = system
    if transposed:
        spread(rows, given, between)
        kronecker_product(factors, between, image)
        image[anchor] -= _inner(border, given)
    else:
        kronecker_product(factors, given, between)
        expect(rows, between, image)
    share = 0.0 if transposed else given[anchor]
    for state in range(len(given)):
        image[state] = given[state] - image[state] + share * border[state]


@_compile_vectorised
def _step(
    length: float, direction: Floats, image: Floats, solution: Floats, residual: Floats, by_sum: bool, goal: float
) -> tuple[float, bool]:
    """Move the solution along `direction`, and update the residual.

    Return the residual's absolute sum, and whether it is within the goal: in that sum if `by_sum`, and otherwise in
    every entry.
    """
    _add(length, direction, solution)
    total = 0.0
    over = 0
    for state in range(len(solution)):
        residual[state] -= length * image[state]
        total += abs(residual[state])
        over += abs(residual[state]) > goal
    is_within = total <= goal if by_sum else over == 0
    return total, is_within


@compile_loop
def _add(times: float, source: Floats, target: Floats) -> None:
    for state in range(len(source)):
        target[state] += times * source[state]


@_compile_vectorised
def _dot_shadow(vector: Floats) -> float:
    """Return the inner product with BiCGSTAB's shadow residual.

    It is pseudo-random, so a residual is unlikely to be orthogonal to it.
    """
    total = 0.0
    for state in range(len(vector)):
        total += np.int32(state * _HASH_MULTIPLIER & 0xFFFF | 1) * vector[state]
    return total


@_compile_vectorised
def _inner(left: Floats, right: Floats) -> float:
    total = 0.0
    for state in range(len(left)):
        total += left[state] * right[state]
    return total


@compile_loop
def _copy(source: Floats, target: Floats) -> None:
    for state in range(len(source)):
        target[state] = source[state]
