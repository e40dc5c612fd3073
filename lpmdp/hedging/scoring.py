"""The two criteria by which a policy's costs in many scenarios become one figure to minimise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, quoted

MEAN = "mean"
REGRET = "regret"

# A product such as 0.7 × 10 may exceed a whole number by rounding, which must not demand one more scenario.
_COUNT_ROUNDING = 1e-9


def required_count(scenarios: int, confidence: float | None) -> int:
    """Return the number of scenarios in which the limits must all hold."""
    if confidence is None:
        return scenarios
    if not 0 < confidence <= 1:
        raise InputError(f"confidence is {figure(confidence)}, but it is a share above 0, up to 1. For 90%, write 0.9.")
    return max(1, math.ceil(confidence * scenarios - _COUNT_ROUNDING))


@dataclass(frozen=True, eq=False)
class Scoring:
    """A criterion, on cost rates that are to be minimised. A model's rewards are negated first."""

    optima: Floats | None
    """Each scenario's own optimum for the worst regret, or None for the mean. It is infinite if there is none."""
    required: int
    """The number of scenarios in which the limits must all hold."""
    sign: float
    """−1 if the user's figures are rewards."""

    @classmethod
    def of(cls, criterion: str, optima: Sequence[float | None], confidence: float | None, sign: float) -> "Scoring":
        """Read a criterion's name, and the scenarios' optimal cost rates in the user's sign."""
        if criterion not in (MEAN, REGRET):
            raise InputError(f'unknown criterion {quoted(criterion)}. Give "{MEAN}" or "{REGRET}".')
        minimised = np.array([math.inf if optimum is None else sign * optimum for optimum in optima])
        return cls(minimised if criterion == REGRET else None, required_count(len(optima), confidence), sign)

    @property
    def is_undefined(self) -> bool:
        """Whether regret is wanted although no scenario can meet its limits."""
        return self.optima is not None and not np.isfinite(self.optima).any()

    def score(self, costs: Floats) -> float:
        """Return the mean or the worst regret of a cost rate for each scenario."""
        return float(self.score_columns(costs[:, None])[0])

    def score_columns(self, costs: Floats) -> Floats:
        """Score each column of a matrix that has a row for each scenario."""
        return self.terms(costs).max(axis=0)

    def terms(self, costs: Floats) -> Floats:
        """Return the rows whose maximum is each column's score: the one mean, or each scenario's regret."""
        if self.optima is None:
            return costs.mean(axis=0, keepdims=True)
        has_regret = np.isfinite(self.optima)
        return costs[has_regret] - self.optima[has_regret, None]

    def bound(self, free: Floats, limited: Floats) -> float:
        """Bound the score of any policy that meets the limits in enough scenarios. It is infinite if none does.

        In each scenario such a policy costs at least `free`, and at least `limited` if it meets the limits there.
        The least score arises if it meets them in the scenarios in which that adds the least.
        """
        if np.isfinite(limited).sum() < self.required:
            return math.inf
        if self.optima is None:
            return float(free.mean() + np.sort(limited - free)[: self.required].sum() / len(free))
        is_possible = np.isfinite(limited)
        regrets = np.sort(limited[is_possible] - self.optima[is_possible])
        return max(self.score(free), float(regrets[self.required - 1]))

    def shown(self, score: float) -> float:
        """Convert a score to the user's sign. A regret is a loss in either sign."""
        return self.sign * score if self.optima is None else score
