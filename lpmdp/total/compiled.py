"""The inner loops for large total-cost models, compiled by numba. `lpmdp.total.topological` describes them.

Each takes the states in `order`, in which component k occupies the places from `starts[k]` up to `starts[k + 1]`, and
comes after every component that it can reach.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.dp.compiler_cache import attach_cache

Loop = TypeVar("Loop", bound=Callable[..., object])
Rows = tuple[Floats, Ints, Ints]
"""A sparse matrix's `data`, `indices` and `indptr`."""

# A sweep has changed a value if it moves by more than this share of itself, which is a few rounding errors.
_LEAST_CHANGE = 1e-15


def compile_loop(loop: Loop) -> Loop:
    dispatcher = numba.njit(nogil=True, error_model="numpy")(loop)
    attach_cache(dispatcher, loop)
    return cast(Loop, dispatcher)


@compile_loop
def iterate_values(
    order: Ints,
    starts: Ints,
    first_pair: Ints,
    is_allowed: Bools,
    cost: Floats,
    moves: Rows,
    leaving: Floats,
    max_sweeps: int,
    policy: Ints,
) -> None:
    """Run Gauss-Seidel value iteration from 0 on each component in turn, and write the greedy pairs into `policy`."""
    data, indices, first = moves
    values = np.zeros(len(policy))
    for component in range(len(starts) - 1):
        begin = starts[component]
        end = starts[component + 1]
        for _ in range(max_sweeps if end - begin > 1 else 1):
            has_changed = False
            for place in range(begin, end):
                state = order[place]
                least = np.inf
                for pair in range(first_pair[state], first_pair[state + 1]):
                    if not is_allowed[pair]:
                        continue
                    q = cost[pair]
                    for entry in range(first[pair], first[pair + 1]):
                        q += data[entry] * values[indices[entry]]
                    q /= leaving[pair]
                    if q < least:
                        least = q
                        policy[state] = pair
                if least < np.inf:
                    has_changed |= abs(least - values[state]) > _LEAST_CHANGE * abs(least)
                    values[state] = least
            if not has_changed:
                break


@compile_loop
def substitute(order: Ints, starts: Ints, lower: Rows, pivots: Floats, upper: Rows, vector: Floats) -> None:
    """Overwrite b with the solution of A·x = b, by a forward and a backward substitution in each component."""
    lower_data, lower_indices, lower_first = lower
    upper_data, upper_indices, upper_first = upper
    for component in range(len(starts) - 1):
        for place in range(starts[component], starts[component + 1]):
            state = order[place]
            total = vector[state]
            for entry in range(lower_first[state], lower_first[state + 1]):
                total -= lower_data[entry] * vector[lower_indices[entry]]
            vector[state] = total
        for place in range(starts[component + 1] - 1, starts[component] - 1, -1):
            state = order[place]
            total = vector[state]
            for entry in range(upper_first[state], upper_first[state + 1]):
                total -= upper_data[entry] * vector[upper_indices[entry]]
            vector[state] = total / pivots[state]


@compile_loop
def substitute_transposed(order: Ints, starts: Ints, lower: Rows, pivots: Floats, upper: Rows, vector: Floats) -> None:
    """Overwrite b with the solution of Aᵀ·x = b, by the steps of `substitute`, transposed and in reverse order."""
    lower_data, lower_indices, lower_first = lower
    upper_data, upper_indices, upper_first = upper
    for component in range(len(starts) - 2, -1, -1):
        for place in range(starts[component], starts[component + 1]):
            state = order[place]
            vector[state] /= pivots[state]
            for entry in range(upper_first[state], upper_first[state + 1]):
                vector[upper_indices[entry]] -= upper_data[entry] * vector[state]
        for place in range(starts[component + 1] - 1, starts[component] - 1, -1):
            state = order[place]
            for entry in range(lower_first[state], lower_first[state + 1]):
                vector[lower_indices[entry]] -= lower_data[entry] * vector[state]
