"""The result of a solve whose limits cannot be met."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lpmdp.base.errors import InfeasibleError
from lpmdp.base.outline import Json, Outline, Section, Table
from lpmdp.mdp.answer import Method, Status
from lpmdp.mdp.check import Check, as_dicts, checks_section
from lpmdp.solving.results.base import ModelResult


@dataclass(frozen=True, eq=False, repr=False)
class Infeasible(ModelResult):
    """`conflict` names a least set of limits that cannot all be met; `nearest` gives the bound of each that could."""

    explanation: Sequence[str]
    conflict: Sequence[str]
    nearest: Mapping[str, float | None] = field(default_factory=dict)
    _method: Method = Method.LP
    _checks: Mapping[str, Check] = field(default_factory=dict)
    decisions: Mapping[str, object] = field(default_factory=dict)
    status = Status.INFEASIBLE.value

    def __repr__(self) -> str:
        return f"<Infeasible: {', '.join(self.conflict)}>"

    @property
    def method(self) -> str:
        return self._method.value

    def as_error(self) -> InfeasibleError:
        return InfeasibleError(" ".join(self.explanation), self)

    def _limits(self) -> list[Json]:
        return [
            {**limit.to_keys(), "in_conflict": limit.label in self.conflict, "nearest": self.nearest.get(limit.label)}
            for limit in self._context.limits
        ]

    def _content(self) -> Json:
        return self._members(
            *("status", "method", "decisions", "conflict", "explanation"),
            **{"cost_rate": None, "present_value": None, "values": {}, "policy": [], "measures": {}, "long_run": {}},
            constraints=self._limits(),
            checks=as_dicts(self._checks),
            warnings=self._context.problem.doubts(),
        )

    def _outline(self) -> Outline:
        sections = [Section("Limits", table=self._tables()[0], detail=True), checks_section(self._checks)]
        problem = self._context.problem
        return Outline(problem.title, self.explanation, [*sections, *self._context.sections()], problem.doubts())

    def _tables(self) -> list[Table]:
        return [Table.of_rows("limits", self._limits())]
