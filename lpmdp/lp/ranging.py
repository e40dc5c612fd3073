"""The exact range of a bound over which its shadow price holds.

A solver's own ranging follows one basis, which may change while the price does not. The price holds for as long as
some occupation measure uses only pairs with no reduced cost, and keeps the other priced rows at their bounds. So the
ends of the range are the least and the most of the row's total over those measures: two small programs.
"""

import math
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import largest
from lpmdp.lp.engine import Ray
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.limits import Row, priced_cost

_TIE = 1e-11


def price_ranges(optimum: Optimum) -> list[tuple[float, float]]:
    """For each row, in the user's units. A row with two bounds has the range of the nearer one."""
    plan, mdp, values = optimum.plan, optimum.plan.mdp, optimum.priced_values
    cost = priced_cost(mdp.cost, optimum.rows, optimum.prices)
    loss = mdp.reduced_costs(cost, values)
    tied = loss <= _TIE * (largest(values.relative) + largest(cost[plan.policy.pairs]))
    if isinstance(values.level, np.ndarray):
        tied &= mdp.kernel.expect(values.level) - mdp.per_pair(values.level) <= _TIE * largest(values.level)
    tied[plan.policy.pairs] = True
    totals = [plan.total(row.amounts) for row in optimum.rows]
    held = [
        row.among(tied).between(*_held(row, total, price))
        for row, total, price in zip(optimum.rows, totals, optimum.prices, strict=True)
    ]
    face = Optimiser(mdp.restricted(tied), held)
    return [_range(face, held, k, optimum.rows[k], totals[k], optimum.prices[k]) for k in range(len(held))]


def _held(row: Row, total: float, price: float) -> tuple[float, float]:
    return (total, total) if price else (min(row.lower, total), max(row.upper, total))


def _range(face: Optimiser, held: Sequence[Row], k: int, row: Row, total: float, price: float) -> tuple[float, float]:
    others = [other.between() if at == k else other for at, other in enumerate(held)]

    def furthest(direction: float) -> float:
        draft = face.minimise(-direction * held[k].amounts, others)
        reached = total if isinstance(draft, Ray) else draft.total(held[k].amounts)
        return direction * max(direction * reached, direction * total)

    # A row with no price keeps it however far its bound is loosened. An equality cannot be loosened.
    loosens = 0 if price or row.lower == row.upper else 1 if row.nearest_bound(total) == row.upper else -1
    ends = [direction * math.inf if direction == loosens else furthest(direction) for direction in (-1, 1)]
    low, high = sorted(map(row.shown, ends))
    return low, high
