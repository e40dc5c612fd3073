"""What the records say with no distribution assumed, to draw beside a fit."""

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Series

_MOST_CELLS, _ROUNDS = 200, 300


def observed_hazard(failures: Floats, failed: Floats, exits: Floats, entries: Floats, weight: Floats) -> Series:
    """At each age at which something failed, the failures for each unit under observation.

    `failed` counts the failures at each age, and `weight` the units with each entry and exit.
    """
    ages, place = np.unique(failures, return_inverse=True)

    def before(times: Floats) -> Floats:
        return np.bincount(np.searchsorted(ages, times, side="right"), weight, len(ages) + 1)[:-1].cumsum()

    return Series("hazard", ages, np.bincount(place, failed) / np.maximum(before(entries) - before(exits), 1))


def survival_curve(entry: Floats, good: Floats, end: Floats, weight: Floats) -> Series:
    """Each row was seen from `entry`, worked at `good`, and had failed by `end`."""
    exact = good == end
    if np.any(np.isfinite(end) & ~exact):
        return _turnbull(entry, good, end, weight)
    hazard = observed_hazard(end[exact], weight[exact], good, entry, weight)
    survival = np.cumprod(1 - np.minimum(hazard.y, 1))
    return Series("records (Kaplan-Meier)", np.append(0, hazard.x), np.append(1, survival), "step")


def _turnbull(entry: Floats, good: Floats, end: Floats, weight: Floats) -> Series:
    """The self-consistent estimate, on cells that end at the ages by which units had failed."""
    edges = np.unique(end[np.isfinite(end)])
    edges = edges[np.unique(np.linspace(0, len(edges) - 1, _MOST_CELLS).astype(int))]
    cells = len(edges) + 1
    last = np.searchsorted(edges, end)
    first = np.minimum(np.searchsorted(edges, good, side="right"), last)
    entered = np.minimum(np.searchsorted(edges, entry, side="right"), first)
    rows, place = np.unique((entered * cells + first) * cells + last, return_inverse=True)
    weight, (entered, first, last) = np.bincount(place, weight), np.unravel_index(rows, (cells,) * 3)
    mass = np.full(cells, 1 / cells)
    for _ in range(_ROUNDS):
        below = np.append(0, mass.cumsum())
        seen = weight / np.maximum(below[last + 1] - below[first], 1e-300)
        unseen = weight / np.maximum(below[-1] - below[entered], 1e-300)  # the like of it that failed before entry
        shares = np.bincount(first, seen, cells + 1) - np.bincount(last + 1, seen, cells + 1)
        mass *= (shares.cumsum() + unseen.sum() - np.bincount(entered, unseen, cells + 1).cumsum())[:-1].clip(min=0)
        mass /= mass.sum()
    return Series("records (Turnbull)", np.append(0, edges), np.append(1, 1 - mass.cumsum()[:-1]), "step")
