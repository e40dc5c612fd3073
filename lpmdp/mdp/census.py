"""The assets that an MDP stands for, where they are many and of different sizes."""

from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, Ints

MONEY = ("spend", "upkeep")
"""The measures that grow with an asset's size. The others count assets."""


@dataclass(frozen=True, eq=False)
class Census:
    """Lots of like assets: each one's first `state`, its `count`, and its size as a share of its block's mean.

    The MDP's start is in assets of the mean size, so it weighs money rightly, but not a measure that counts assets.
    """

    state: Ints
    count: Ints
    weight: Floats
    periods: int

    def heads(self, state_count: int) -> Floats:
        return np.bincount(self.state, self.count, state_count)

    def miscounts(self, measure: str) -> bool:
        return measure not in MONEY and bool(np.any(np.abs(self.weight - 1) > 1e-12))
