"""A policy over parts as two thresholds for each part, which a fitter can follow."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class PartRules:
    """A visit is made when any part is at its `alone` level, or when so many parts have failed that `stops` the
    system. It renews every part that is at its `along` level. A threshold of the number of levels is never reached.
    """

    shape: Sequence[int]
    alone: Ints
    along: Ints
    stops: int | None = None

    @classmethod
    def on_failure(cls, shape: Sequence[int]) -> "PartRules":
        return cls(shape, np.array(shape) - 1, np.array(shape) - 1)

    @classmethod
    def near(cls, shape: Sequence[int], stops: int, actions: Ints, occupation: Floats) -> list["PartRules"]:
        """Some that agree with the policy much of the time. An action has a bit for each part that it replaces."""
        weight = occupation + 1e-9 * occupation.mean()

        def agreement(rules: PartRules) -> float:
            return float(weight[rules.actions() == actions].sum())

        def tuned(best: PartRules) -> PartRules:
            for _, is_alone, part in itertools.product(range(2), (False, True), range(len(shape))):
                tried = (best._with(is_alone, part, threshold) for threshold in range(shape[part] + 1))
                best = max([best, *tried], key=agreement)
            return best

        first = cls.on_failure(shape)
        if stops == 1:
            return [tuned(first)]
        when_stopped = replace(first, alone=np.array(shape), stops=stops)
        return [tuned(first), tuned(replace(first, stops=stops)), tuned(when_stopped), when_stopped]

    def actions(self) -> Ints:
        """For every state."""
        levels = np.indices(self.shape, sparse=True)
        is_due = functools.reduce(
            np.logical_or, (level >= least for level, least in zip(levels, self.alone, strict=True))
        )
        if self.stops:
            is_due = is_due | (
                sum(level == size - 1 for level, size in zip(levels, self.shape, strict=True)) >= self.stops
            )
        renewed = sum(
            (level >= least) * 2**part for part, (level, least) in enumerate(zip(levels, self.along, strict=True))
        )
        return np.ravel(is_due * renewed)

    def _with(self, is_alone: bool, part: int, threshold: int) -> "PartRules":
        alone, along = self.alone.copy(), self.along.copy()
        if is_alone:
            alone[part], along[part] = threshold, min(along[part], threshold)
        else:
            along[part] = min(threshold, alone[part])
        return replace(self, alone=alone, along=along)
