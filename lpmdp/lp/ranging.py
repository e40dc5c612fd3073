"""The exact range of a bound over which its shadow price holds.

A solver's own ranging follows one basis, which may change while the price does not. The price holds for as long as
some occupation measure uses only pairs with no reduced cost, and keeps the other priced rows at their bounds. So the
ends of the range are the least and the most of the row's total over those measures: two small programs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.lp.engine import FarkasRay
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import HIGHS, Method, Optimum
from lpmdp.mdp.limits import Row, lagrangian_cost
from lpmdp.mdp.model import select_blocks
from lpmdp.mdp.structure import end_components

# A reduced cost within this share of its terms is zero.
_TIE = 1e-11
# A share of the occupation that is only rounding.
_NEGLIGIBLE_SHARE = 1e-13
# Tied blocks with up to this many states go to the full program, where each end is a few pivots from the last.
_MAX_FULL_LP_STATES = 100_000


def price_ranges(optimum: Optimum, solver: str = HIGHS) -> list[tuple[float, float]]:
    """Return each row's range, in the user's units. A row with two bounds gets the range of the nearer one."""
    plan = optimum.plan
    (allowed, transient) = _face(optimum)
    totals = [plan.total(row.amounts) for row in optimum.rows]
    held = [
        row.between(*_bounds_on_face(row, total, multiplier))
        for row, total, multiplier in zip(optimum.rows, totals, optimum.multipliers, strict=True)
    ]
    if plan.mdp.blocks is not None:
        return _ranges_by_block(optimum, allowed, held, totals, solver)
    held = [row.among(allowed) for row in held]
    if transient.any():
        held.append(Row(transient[allowed].astype(float), 1.0, upper=0.0))
    mdp = plan.mdp.restricted(allowed)
    face = Optimiser(mdp, held, solver=solver)
    return [_range(face, held, k, row, totals[k], optimum.multipliers[k]) for k, row in enumerate(optimum.rows)]


def _ranges_by_block(
    optimum: Optimum, allowed: Bools, held: Sequence[Row], totals: Sequence[float], solver: str
) -> list[tuple[float, float]]:
    """Only a block with a tie on its way can move. The rest add a constant to each row."""
    plan = optimum.plan
    mdp = plan.mdp
    assert mdp.blocks is not None
    tied = np.arange(mdp.blocks.max() + 1) == 0
    choices = np.add.reduceat(allowed, mdp.first_pair[:-1], dtype=np.int32)
    tied[mdp.blocks[(choices > 1) & (plan.state_occupation > 0)]] = True
    part, among = select_blocks(mdp, tied)
    part = part.restricted(allowed[among])
    among &= allowed
    moving = replace(plan, occupation=plan.occupation * tied[mdp.blocks[plan.mdp.state_of(plan.policy.pairs)]])
    moving_totals = [moving.total(row.amounts) for row in optimum.rows]
    fixed_totals = np.subtract(totals, moving_totals)
    held = [
        row.among(among).between(*np.clip([row.lower - rest, row.upper - rest], [-np.inf, total], [total, np.inf]))
        for row, rest, total in zip(held, fixed_totals, moving_totals, strict=True)
    ]
    face = Optimiser(part, held, Method.LP if part.state_count <= _MAX_FULL_LP_STATES else Method.AUTO, solver)
    rows = [
        replace(row, offset=row.shown(rest), lower=row.lower - rest, upper=row.upper - rest)
        for row, rest in zip(optimum.rows, fixed_totals, strict=True)
    ]
    return [_range(face, held, k, row, moving_totals[k], optimum.multipliers[k]) for k, row in enumerate(rows)]


def _face(optimum: Optimum) -> tuple[Bools, Bools]:
    """Return the optimal face: the pairs that are greedy at the prices, and those of them that must be transient.

    Under the average criterion, a pair that keeps the gain costs nothing on the way to a closed class, whatever its
    reduced cost. That matters where there are several classes to choose from.
    """
    plan = optimum.plan
    mdp = optimum.plan.mdp
    values = optimum.lagrangian_values
    cost = lagrangian_cost(mdp.cost, optimum.rows, optimum.multipliers)
    reduced_costs = mdp.reduced_costs(cost, values)
    # The prices may cancel the cost, and leave only its rounding.
    sizes = np.abs(values.relative)
    terms = np.abs(cost) + np.abs(mdp.cost) + mdp.kernel.expect(sizes) + mdp.per_pair(sizes)
    terms += mdp.sojourn_time * mdp.per_pair(np.abs(mdp.state_values(values)))
    if isinstance(values.level, np.ndarray):
        gain = mdp.kernel.expect(values.level)
        same = _TIE * (mdp.kernel.expect(np.abs(values.level)) + plan.gross(mdp.cost))
        reduced_costs[gain > mdp.per_pair(mdp.min_by_state(gain)) + same] = np.inf
    tied = reduced_costs <= _TIE * (terms + plan.gross(mdp.cost) / float(plan.occupation.sum()))
    tied[mdp.argmin_by_state(reduced_costs)] = True
    tied[plan.policy.pairs[plan.occupation > _NEGLIGIBLE_SHARE * plan.occupation.sum()]] = True
    if not mdp.average or end_components(mdp.restricted(tied)).count == 1:
        return tied, np.zeros_like(tied)
    allowed = tied | np.isfinite(reduced_costs)
    return allowed, allowed & ~tied


def _bounds_on_face(row: Row, total: float, multiplier: float) -> tuple[float, float]:
    """Hold a priced row at its total. Any other row keeps its bounds, widened to allow for rounding."""
    return (total, total) if multiplier else (min(row.lower, total), max(row.upper, total))


def _range(
    face: Optimiser, held: Sequence[Row], k: int, row: Row, total: float, multiplier: float
) -> tuple[float, float]:
    others = [other.between() if index == k else other for index, other in enumerate(held)]

    def furthest(direction: float) -> float:
        raw = face.minimise(-direction * held[k].amounts, others)
        reached = total if isinstance(raw, FarkasRay) else raw.total(held[k].amounts)
        return direction * max(direction * reached, direction * total)

    # A row with no price keeps it however far its bound is loosened. An equality cannot be loosened.
    loosens = 0
    if not multiplier and row.lower != row.upper:
        loosens = 1 if row.nearest_bound(total) == row.upper else -1
    ends = [direction * math.inf if direction == loosens else furthest(direction) for direction in (-1, 1)]
    low, high = sorted(map(row.shown, ends))
    return low, high
