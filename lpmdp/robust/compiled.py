"""Nature's problem for large models, compiled by numba. `lpmdp.robust.nature` describes it, and decides when."""

import numba
import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.dp.compiler_cache import attach_cache

# Each gap of Shell's sort is about this many times the next, as Knuth recommends.
_GAP_RATIO = 3


@numba.njit(inline="always")
def _sort_dearest_first(amounts: Floats, order: Ints, length: int) -> None:
    """Write the order of the first `length` amounts by Shell's sort, which compiles far faster than NumPy's."""
    for outcome in range(length):
        order[outcome] = outcome
    gap = 1
    while gap < length // _GAP_RATIO**2:
        gap = _GAP_RATIO * gap + 1
    while gap > 0:
        for position in range(gap, length):
            outcome = order[position]
            place = position
            while place >= gap and amounts[order[place - gap]] < amounts[outcome]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = outcome
        gap //= _GAP_RATIO


def _respond(
    first: Ints,
    next_state: Ints,
    low: Floats,
    high: Floats,
    cost: Floats | None,
    stop_probability: Floats | None,
    level: float,
    ahead: Floats,
    no_spare: float,
    probability: Floats,
    expectation: Floats,
) -> None:
    """Make each row of `probability` the worst, and write its expected amount into `expectation`."""
    longest = 0
    for row in range(len(expectation)):
        longest = max(longest, first[row + 1] - first[row])
    amounts = np.empty(longest)
    order = np.empty(longest, np.intp)

    for row in range(len(expectation)):
        start = first[row]
        length = first[row + 1] - start
        cheapest_giver = np.inf
        dearest_taker = -np.inf
        for outcome in range(length):
            entry = start + outcome
            amount = ahead[next_state[entry]]
            if stop_probability is not None:
                amount -= stop_probability[entry] * (level + amount)
            if cost is not None:
                amount += cost[entry]
            amounts[outcome] = amount
            cheapest_giver = min(cheapest_giver, amount if probability[entry] > low[entry] else np.inf)
            dearest_taker = max(dearest_taker, amount if probability[entry] < high[entry] else -np.inf)

        if dearest_taker > cheapest_giver:
            _sort_dearest_first(amounts, order, length)
            spare = 1.0
            for entry in range(start, start + length):
                spare -= low[entry]
            for place in range(length):
                entry = start + order[place]
                probability[entry] = min(low[entry] + spare, high[entry]) if spare > no_spare else low[entry]
                spare -= high[entry] - low[entry]

        total = 0.0
        for outcome in range(length):
            total += probability[start + outcome] * amounts[outcome]
        expectation[row] = total


respond = numba.njit(nogil=True, error_model="numpy")(_respond)
attach_cache(respond, _respond)
