"""The checks' own Bellman operator and Lagrangian, as the textbook writes them. No solver uses these."""

import functools
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats, compact
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP, Values

UNIT = 2.0**-53
"""The most that one rounding changes a number by, as a share of it."""


def lagrangian(cost: Floats, rows: Sequence[Row], multipliers: Floats) -> tuple[Floats, float]:
    """c + Σ λ·d, and Σ λ·b, where b is the upper bound if λ > 0 and the lower if λ < 0."""
    offset = 0.0
    for row, multiplier in zip(rows, multipliers.tolist(), strict=True):
        if multiplier:
            cost = cost + multiplier * row.amounts
            offset += multiplier * (row.upper if multiplier > 0 else row.lower)
    return cost, offset


def lagrangian_below(cost: Floats, rows: Sequence[Row], multipliers: Floats) -> tuple[Floats, float]:
    """The same with the cost rounded down and the offset up, so that the bound that they give is rigorous."""
    priced, offset = lagrangian(cost, rows, multipliers)
    if not multipliers.any():
        return priced, offset
    sizes, worth = np.abs(cost), 0.0
    for row, multiplier in zip(rows, multipliers.tolist(), strict=True):
        if multiplier:
            sizes += abs(multiplier) * np.abs(row.amounts)
            worth += abs(multiplier * row.active_bound(multiplier))
    share = (np.count_nonzero(multipliers) + 4) * UNIT
    sizes *= share
    return np.subtract(priced, sizes, out=sizes), offset + share * worth


def q_values(mdp: MDP, cost: Floats, values: Values) -> Floats:
    """Q(s, a) − level = c + β·P·h − τ·level, for values = level + h."""
    level = np.repeat(values.level, mdp.choices) if isinstance(values.level, np.ndarray) else values.level
    q = mdp.kernel.expect(values.relative)
    q *= 1 - compact(mdp.stop_probability)
    q -= compact(mdp.sojourn_time) * level
    q += cost
    return q


def minimum_by_state(mdp: MDP, by_pair: Floats) -> Floats:
    if mdp.width and mdp.width <= 8:  # NumPy is slow to reduce along short rows
        return functools.reduce(np.minimum, by_pair.reshape(-1, mdp.width).T)
    return np.minimum.reduceat(by_pair, mdp.first_pair[:-1])


def bellman_residual(mdp: MDP, cost: Floats, values: Values, weights: Floats) -> Floats:
    """(T v − v)(s) in the weighted norm: the least, over the actions of s, of (Q(s, a) − v(s)) / weight(s, a)."""
    q = q_values(mdp, cost, values)
    if len(weights) == 1:
        return (minimum_by_state(mdp, q) - values.relative) / weights
    return minimum_by_state(mdp, (q - np.repeat(values.relative, mdp.choices)) / weights)
