"""The best mix of some controllers within the limits: the master program, whose columns are their exact totals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, largest
from lpmdp.hidden.improvement import Costed
from lpmdp.lp.engine import with_valid_signs
from lpmdp.lp.matrices import Matrices
from lpmdp.lp.solvers import solver_named
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.pomdp import POMDP

# What a miss of a whole bound costs, as a multiple of the cost.
_PENALTY = 1e5


@dataclass(frozen=True)
class Mix:
    """Controllers, of which one is drawn at the start. `cost` is infinite if no mix of those known keeps the limits."""

    parts: Sequence[tuple[float, Costed]]
    cost: float
    prices: Floats


def mixed(
    pomdp: POMDP, limits: Sequence[Limit], pool: Sequence[Costed], solver: str, box: tuple[Floats, Floats] | None = None
) -> Mix:
    """The limits may be missed at a price, so that the prices point to what is needed.

    That price is great, or else it keeps the prices within a `box`: a centre, and a reach to each side.
    """
    costs = np.array([each.total(each.chain.cost) for each in pool])
    if not limits:
        return Mix([(1.0, pool[int(costs.argmin())])], float(costs.min()), np.zeros(0))
    rows = [limit.row(pomdp.seen) for limit in limits]
    totals = np.array([[each.total(limit.row(each.chain).amounts) for each in pool] for limit in limits])
    scales, unit = np.array([row.scale(float(pool[0].occupation.sum())) for row in rows]), largest(costs) or 1.0
    # A hair inside, so that rounding cannot put the plan's exact totals outside.
    room = 1e-10 * np.array([row.lower < row.upper for row in rows])
    lower, upper = (np.array([getattr(row, end) for row in rows]) / scales for end in ("lower", "upper"))
    misses, penalties = np.kron([-1.0, 1.0], np.eye(len(rows))), np.full(2 * len(rows), _PENALTY)
    if box is not None:
        centre, reach = box
        penalties = np.append(reach + centre, reach - centre) * np.tile(scales / unit, 2)
    within = np.hstack([totals / scales[:, None], misses]), lower + room * (upper != 0), upper - room * (upper != 0)
    whole = np.append(np.ones(len(pool)), np.zeros(2 * len(rows)))[None], 1.0, 1.0
    run = solver_named(solver).master(Matrices.of(np.append(costs / unit, penalties), [within, whole]))
    weights = np.where(run.x[: len(pool)] > 1e-12, run.x[: len(pool)], 0.0)
    weights /= weights.sum()
    is_within = all(row.excess(total) <= TOLERANCE / 2 for row, total in zip(rows, totals @ weights, strict=True))
    prices = with_valid_signs(rows, -run.duals[:-1] * unit / scales)
    parts = [(float(weight), each) for weight, each in zip(weights, pool, strict=True) if weight]
    return Mix(parts, float(costs @ weights) if is_within else np.inf, prices)
