"""The figures of a hedge, computed from what each plan costs in each scenario.

Scenarios have equal weights. A plan's regret in a scenario is its cost rate less that scenario's own optimum, with the
sign turned where the model maximises. A scenario whose limits cannot be met has no optimum, and so no regret, but the
plans' costs there still count towards their means. A scenario that could not be solved counts towards no figure.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from statistics import fmean, stdev

import numpy as np

from lpmdp.base.outline import Json
from lpmdp.hedging.base import Costing

# The report gives the cost that is exceeded in one draw out of ten, or the reward that is missed as often.
BAD_CASE = 0.9
NO_PLAN = Costing(None)
"""The costing in a scenario that was not solved, or of a nominal plan that does not exist."""


class RowStatus(StrEnum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    """No policy meets the limits in this scenario."""
    FAILED = "failed"
    STOPPED = "stopped"
    """The time limit came first."""


@dataclass(frozen=True)
class ScenarioRow:
    """One scenario, with its own optimum and the costs of both plans. A fresh draw has no optimum."""

    values: Json
    status: RowStatus
    optimum: float | None = None
    hedged: Costing = NO_PLAN
    nominal: Costing = NO_PLAN
    reason: str | None = None

    @property
    def is_used(self) -> bool:
        return self.status in (RowStatus.SOLVED, RowStatus.INFEASIBLE)

    def regret(self, costing: Costing, sign: float) -> float | None:
        if self.optimum is None or costing.cost_rate is None:
            return None
        return sign * (costing.cost_rate - self.optimum)

    def record(self, sign: float, with_optimum: bool = True) -> Json:
        record: Json = {"values": self.values, "status": self.status.value}
        if with_optimum:
            record["optimal_cost_rate"] = self.optimum
        for name, costing in (("hedged", self.hedged), ("nominal", self.nominal)):
            record[f"{name}_cost_rate"] = costing.cost_rate
            if with_optimum:
                record[f"{name}_regret"] = self.regret(costing, sign)
            record[f"{name}_breaks"] = list(costing.broken)
        return record | {"reason": self.reason or self.hedged.reason or self.nominal.reason}


def plan_figures(rows: Sequence[ScenarioRow], costings: Sequence[Costing], limits: Sequence[str], sign: float) -> Json:
    """Summarise one plan over the scenarios in use. If it cannot be followed in all of them, it has no mean."""
    costs = [costing.cost_rate for costing in costings if costing.cost_rate is not None]
    regrets = [row.regret(costing, sign) for row, costing in zip(rows, costings, strict=True)]
    known_regrets = [regret for regret in regrets if regret is not None]
    is_complete = len(costs) == len(rows)
    has_regrets = is_complete and bool(known_regrets)
    return {
        "mean_cost_rate": fmean(costs) if is_complete else None,
        "worst_regret": max(known_regrets) if has_regrets else None,
        "mean_regret": fmean(known_regrets) if has_regrets else None,
        **_limit_figures(costings, limits),
        "cannot_be_followed": len(rows) - len(costs),
    }


def _limit_figures(costings: Sequence[Costing], limits: Sequence[str]) -> Json:
    breaches = Counter(label for costing in costings for label in costing.broken)
    keeping = sum(costing.cost_rate is not None and not costing.broken for costing in costings)
    return {
        "breaks": {label: breaches[label] / len(costings) for label in dict.fromkeys([*limits, *breaches])},
        "keeps_limits": keeping / len(costings),
    }


def fresh_figures(rows: Sequence[ScenarioRow], limits: Sequence[str], sign: float, has_nominal: bool) -> Json:
    """Compare the plans on the fresh draws in which both could be costed.

    The two plans meet the same draws, so the standard error of the saving is that of the paired differences.
    """
    paired = [
        row
        for row in rows
        if row.hedged.cost_rate is not None and (row.nominal.cost_rate is not None or not has_nominal)
    ]
    figures: Json = {"draws": len(rows), "costed": len(paired)}
    figures |= dict.fromkeys(("hedged", "nominal", "saving", "standard_error"))
    if paired:
        figures["hedged"] = _sample_figures([row.hedged for row in paired], limits, sign)
    if paired and has_nominal:
        figures["nominal"] = _sample_figures([row.nominal for row in paired], limits, sign)
        savings = sign * (_costs([row.nominal for row in paired]) - _costs([row.hedged for row in paired]))
        figures["saving"] = fmean(savings)
        if len(paired) > 1:
            figures["standard_error"] = stdev(savings.tolist()) / math.sqrt(len(paired))
    return figures | {"scenarios": [row.record(sign, with_optimum=False) for row in rows]}


def _costs(costings: Sequence[Costing]) -> np.ndarray:
    return np.array([costing.cost_rate for costing in costings], dtype=float)


def _sample_figures(costings: Sequence[Costing], limits: Sequence[str], sign: float) -> Json:
    costs = _costs(costings)
    return {
        "mean_cost_rate": fmean(costs),
        "bad_case_cost_rate": sign * float(np.quantile(sign * costs, BAD_CASE)),
        **_limit_figures(costings, limits),
    }
