"""The labelled solution. Labels, data frames and side figures are built only when they are asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpmdp.base.arrays import largest
from lpmdp.base.outline import Chart, Outline, Table
from lpmdp.base.result import Result
from lpmdp.base.words import figure, listed, quoted
from lpmdp.mdp.answer import Optimum, Plan
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.limits import Row
from lpmdp.problems.problem import Decisions
from lpmdp.problems.task import Choice
from lpmdp.solving import summary
from lpmdp.solving.long_run import LongRun
from lpmdp.solving.request import Request
from lpmdp.solving.saved import proof_of, sealed

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sidelights:
    """Figures that take further solves. None stands for one that does not apply."""

    ranges: Callable[[], Sequence[Sequence[float] | None]] | None = None
    free_cost_rate: Callable[[], float | None] | None = None
    decisions: Callable[[], Decisions] | None = None
    uncertainty: Callable[["Solution"], dict[str, Any] | None] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The attributes are the members of the JSON result, with `values` and `policy` as pandas tables."""

    _request: Request
    _optimum: Optimum
    _choice: Choice
    _checks: Mapping[str, Check]
    _sidelights: Sidelights = field(default_factory=Sidelights)
    _extras: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        cost = self._request.problem.units.rate(self.cost_rate, 9)
        return f"<Solution of {self._request.problem.title}: {self.status}, {cost}>"

    @property
    def status(self) -> str:
        return "optimal" if not self._optimum.stopped and all(c.passed for c in self._checks.values()) else "stopped"

    @property
    def method(self) -> str:
        return self._optimum.method

    @property
    def cost_rate(self) -> float:
        return self._plan.cost_rate

    @property
    def present_value(self) -> float | None:
        return self._plan.present_value

    @property
    def bound(self) -> float | None:
        """A cost rate that no policy within the limits can beat. It matters when the status is `stopped`."""
        if self._request.problem.searches and self._optimum.stopped:
            return None
        if self.method == "milp" and "deterministic" in self._extras:
            return self._extras["deterministic"]["bound"]
        if self.own_model and self.own_model["variables"]:
            return None
        return self._checks["certificate"].figures["bound"]

    @cached_property
    def values(self) -> "pd.Series":
        import pandas as pd

        return pd.Series(self._plan.labelled_values, name="value").rename_axis("state")

    @cached_property
    def policy(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._policy.columns)

    @cached_property
    def decisions(self) -> Decisions:
        return self._own_decisions | self._further_decisions

    @property
    def measures(self) -> dict[str, float]:
        return self._plan.measures

    @property
    def long_run(self) -> dict[str, float]:
        return self._long_run.figures

    @cached_property
    def constraints(self) -> list[dict[str, Any]]:
        rows, find = self._optimum.rows, self._sidelights.ranges
        ranges = find() if find and rows else [None] * len(rows)
        return [self._constraint(k, row, span) for k, (row, span) in enumerate(zip(rows, ranges, strict=True))]

    @cached_property
    def free_cost_rate(self) -> float | None:
        """The optimum with no limits, if there are any."""
        return self._sidelights.free_cost_rate() if self._sidelights.free_cost_rate else None

    @cached_property
    def uncertainty(self) -> dict[str, Any] | None:
        """For a model fitted from records, how far the cost and the decisions move within the fit's uncertainty."""
        return self._sidelights.uncertainty(self) if self._sidelights.uncertainty else None

    @property
    def exact(self) -> dict[str, Any] | None:
        return self._extras.get("exact")

    @property
    def deterministic(self) -> dict[str, float] | None:
        return self._extras.get("deterministic")

    @property
    def own_model(self) -> dict[str, Any] | None:
        """From `Program.solve`: the `objective` and its `bound`, the user's `variables`, and the `duals` of rows."""
        return self._extras.get("own_model")

    @property
    def checks(self) -> dict[str, dict[str, Any]]:
        return {name: check.to_dict() for name, check in self._checks.items()}

    @cached_property
    def warnings(self) -> list[str]:
        problem, optimum = self._request.problem, self._optimum
        warnings = [*problem.doubts(), *self._choice.warnings, *problem.cautions(self._plan, self.decisions)]
        if optimum.stopped:
            broken = listed(quoted(row.name) for row in optimum.rows if self._plan.excess(row) > TOLERANCE)
            return [optimum.stopped + f" This policy breaks {broken}." * bool(broken), *warnings]
        gains = (self._plan.values.level, optimum.priced_values.level)
        if any(np.ptp(gain) > TOLERANCE * largest(gain) for gain in gains):
            low, high = sorted(self._plan.mdp.sign * end(gains[0]) for end in (np.min, np.max))
            warnings.append(
                "The model has several closed classes, so the long-run average depends on the start. This is the "
                f"answer for the start; from other states it runs from {figure(low)} to {figure(high)}."
            )
        limits = [row.limit for row in optimum.rows if row.limit and row.limit.measure in self.measures]
        idle = dict.fromkeys(row.limit.measure for row in optimum.rows if row.limit and not row.amounts.any())
        warnings += [f"No action of this model changes {name}, so a limit on it does nothing." for name in idle]
        if limits:
            warnings += self._long_run.warnings(limits, among_all=not problem.searches)
        return warnings

    @property
    def _plan(self) -> Plan:
        return self._optimum.plan

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self._plan)

    @cached_property
    def _own_decisions(self) -> Decisions:
        return self._request.problem.decisions(self._plan, self._choice.values)

    @cached_property
    def _further_decisions(self) -> Decisions:
        return self._sidelights.decisions() if self._sidelights.decisions else {}

    @cached_property
    def _policy(self) -> Table:
        columns = self._plan.policy.columns(self._plan.mdp)
        return Table("policy", columns, {"interval": self._request.problem.units.times})

    def _action_names(self) -> list[str]:
        """Each state's likeliest action, without any continuous part."""
        mdp, searches = self._plan.mdp, self._request.problem.searches
        names = mdp.actions.columns["action"] if searches else mdp.actions.texts
        return [names[code] for code in mdp.action_of(self._plan.policy.main_pairs(mdp)).tolist()]

    def _constraint(self, k: int, row: Row, span: Sequence[float] | None) -> dict[str, Any]:
        assert row.limit is not None
        mdp, price = self._plan.mdp, None
        if self._choice.slopes is not None:
            price = self._choice.slopes[k]
        elif not self._optimum.stopped and self.method != "milp":
            price = (
                -mdp.sign
                * float(self._optimum.prices[k])
                * (1 if row.in_present_value else mdp.rate_factor)
                / row.factor
            )
        return {
            **row.limit.to_keys(),
            "value": self._plan.shown(row),
            "binding": bool(abs(self._plan.excess(row)) <= 10 * TOLERANCE),
            "shadow_price": None if price is None else price + 0.0,
            "range": None if span is None else list(span),
        }

    def _content(self) -> dict[str, Any]:
        problem = self._request.problem
        return {
            "kind": problem.kind,
            "name": problem.title,
            "status": self.status,
            "method": self.method,
            "time_unit": problem.time_unit,
            "currency": problem.currency,
            "cost_rate": self.cost_rate,
            "present_value": self.present_value,
            "bound": self.bound,
            "values": self._plan.labelled_values,
            "policy": self._policy.records(),
            "decisions": self.decisions,
            "measures": self.measures,
            "long_run": self.long_run,
            "constraints": self.constraints,
            "free_cost_rate": self.free_cost_rate,
            "uncertainty": self.uncertainty,
            **self._extras,
            "checks": self.checks,
            "warnings": self.warnings,
            **self._request.record(),
            "proof": proof_of(self._optimum, self._choice, list(self._further_decisions)),
        }

    def to_dict(self) -> dict[str, Any]:
        return sealed(super().to_dict())

    def _outline(self) -> Outline:
        return summary.outline(self)

    def _tables(self) -> list[Table]:
        return summary.tables(self)

    def _charts(self) -> list[Chart]:
        return summary.charts(self)

    def _inputs(self) -> list[Path]:
        return self._request.problem.inputs()

    def _succeeded(self) -> bool:
        return self.status == "optimal"
