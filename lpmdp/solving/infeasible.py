"""The result of a solve whose limits cannot be met."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lpmdp.base.errors import InfeasibleError
from lpmdp.base.outline import Outline, Section, Table
from lpmdp.base.result import Result
from lpmdp.mdp.check import Check, checks_section
from lpmdp.solving.request import Request


@dataclass(frozen=True, repr=False)
class Infeasible(Result):
    """`conflict` names a least set of limits that cannot all be met; `nearest` gives the bound of each that could."""

    _request: Request
    explanation: Sequence[str]
    conflict: Sequence[str]
    nearest: Mapping[str, float | None] = field(default_factory=dict)
    method: str = "lp"
    _checks: Mapping[str, Check] = field(default_factory=dict)
    decisions: Mapping[str, Any] = field(default_factory=dict)
    status = "infeasible"

    def __repr__(self) -> str:
        return f"<Infeasible: {', '.join(self.conflict)}>"

    def as_error(self) -> InfeasibleError:
        return InfeasibleError(" ".join(self.explanation), self)

    def _limits(self) -> list[dict[str, Any]]:
        return [
            {**limit.to_keys(), "in_conflict": limit.label in self.conflict, "nearest": self.nearest.get(limit.label)}
            for limit in self._request.limits
        ]

    def _content(self) -> dict[str, Any]:
        return {
            "kind": self._request.problem.kind,
            "name": self._request.problem.title,
            "status": self.status,
            "method": self.method,
            "cost_rate": None,
            "present_value": None,
            "values": {},
            "policy": [],
            "decisions": self.decisions,
            "measures": {},
            "long_run": {},
            "constraints": self._limits(),
            "conflict": list(self.conflict),
            "explanation": list(self.explanation),
            "checks": {name: check.to_dict() for name, check in self._checks.items()},
            "warnings": self._request.problem.doubts(),
            **self._request.record(),
        }

    def _outline(self) -> Outline:
        sections = [Section("Limits", table=self._tables()[0], detail=True), checks_section(self._checks)]
        problem = self._request.problem
        return Outline(problem.title, self.explanation, [*sections, *self._request.sections()], problem.doubts())

    def _tables(self) -> list[Table]:
        return [Table.of_rows("limits", self._limits())]

    def _inputs(self) -> list[Path]:
        return self._request.problem.inputs()
