"""A linear program of very many bounded columns and a few rows: the continuous multidimensional knapsack.

    minimise cost·z   subject to   matrix·z = right,   0 ≤ z ≤ width

The dual simplex method takes long steps here: one pivot passes over every column whose whole width does not yet make up
the miss. So it ends in a few pivots for each row, however many columns there are.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints

_PIVOTS_A_ROW, _MISS, _PIVOT = 40, 1e-14, 1e-9


@dataclass(frozen=True, eq=False)
class Packing:
    """Each column is `full`, empty, or in the `basis` with its amount.

    Its reduced cost is cost + multipliers·matrix.
    """

    full: Bools
    basis: Ints
    amounts: Floats
    multipliers: Floats


def knapsack(cost: Floats, matrix: Floats, width: Floats, right: Floats, basis: Ints) -> Packing | None:
    """At the first `basis`, no column of infinite width may have a reduced cost under 0. None if rounding wins."""
    basis, full, finite = basis.copy(), None, np.where(np.isfinite(width), width, 0.0)
    sizes = np.abs(matrix)
    sizes += sizes.mean(axis=1, keepdims=True)
    for _ in range(_PIVOTS_A_ROW * len(right)):
        inverse = np.linalg.inv(matrix[:, basis])
        multipliers = -cost[basis] @ inverse
        reduced = cost + np.einsum("k,kj->j", multipliers, matrix)
        full = (reduced < 0) & (finite > 0) if full is None else full
        full[basis] = False
        amounts = inverse @ (right - np.einsum("kj,j->k", matrix, finite * full))
        misses = np.maximum(-amounts, amounts - width[basis]) / np.abs(inverse).sum(axis=1)
        if misses[leaving := int(misses.argmax())] <= _MISS:
            return Packing(full, basis, amounts.clip(0, width[basis]), multipliers)
        is_over = amounts[leaving] > 0
        helps = np.einsum("k,kj->j", inverse[leaving], matrix) * np.where(full == is_over, -1.0, 1.0)
        helps[basis] = 0
        able = np.flatnonzero(helps > _PIVOT * np.einsum("k,kj->j", np.abs(inverse[leaving]), sizes))
        able = able[np.argsort(np.abs(reduced[able]) / helps[able])]
        miss = misses[leaving] * np.abs(inverse[leaving]).sum()
        if (passed := int(np.searchsorted(np.cumsum(helps[able] * width[able]), miss))) == len(able):
            return None
        full[able[:passed]] ^= True
        full[basis[leaving]], basis[leaving] = is_over, able[passed]
    return None
