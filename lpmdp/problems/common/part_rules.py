"""A policy over parts as two thresholds for each part, which a fitter can follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class PartRules:
    """A visit is made when any part is at its `alone` level, and renews every part that is at its `along` level.

    A threshold of the number of levels is never reached.
    """

    alone: Ints
    along: Ints

    @classmethod
    def nearest(cls, shape: Sequence[int], actions: Ints, occupation: Floats) -> "PartRules":
        """Those that agree with the policy most of the time. An action has a bit for each part that it replaces."""
        level, weight = np.indices(shape).reshape(len(shape), -1), occupation + 1e-9 * occupation.mean()

        def agreement(rules: PartRules) -> float:
            return float(weight[rules.actions(level) == actions].sum())

        best = cls(np.array(shape) - 1, np.array(shape) - 1)
        for which, part in 2 * [(which, part) for which in ("along", "alone") for part in range(len(shape))]:
            tried = (best._with(which, part, threshold) for threshold in range(shape[part] + 1))
            best = max([best, *tried], key=agreement)
        return best

    def actions(self, level: Ints) -> Ints:
        is_visited = (level >= self.alone[:, None]).any(axis=0)
        return is_visited * ((1 << np.arange(len(level))) @ (level >= self.along[:, None]))

    def _with(self, which: str, part: int, threshold: int) -> "PartRules":
        alone, along = self.alone.copy(), self.along.copy()
        if which == "alone":
            alone[part], along[part] = threshold, min(along[part], threshold)
        else:
            along[part] = min(threshold, alone[part])
        return PartRules(alone, along)
