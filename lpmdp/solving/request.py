"""What is asked: a problem, with the limits and rules of its file and of the caller."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lpmdp.base.errors import InputError
from lpmdp.base.outline import Section, Table, versions_section
from lpmdp.base.version import versions
from lpmdp.mdp.limits import Limit, Row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import Rule, apply_rules
from lpmdp.problems.kinds import Model, as_problem
from lpmdp.problems.problem import Problem
from lpmdp.problems.settings import as_data, flattened

Constraints = Iterable[Limit | Rule | str]


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    added: Sequence[Limit | Rule] = ()

    @classmethod
    def of(cls, model: Model, constraints: Constraints = ()) -> "Request":
        given = [constraints] if isinstance(constraints, str | Limit | Rule) else constraints
        added = [Limit.parse(item) if isinstance(item, str) else item for item in given]
        if wrong := [item for item in added if not isinstance(item, Limit | Rule)]:
            raise InputError(f"{wrong[0]!r} is not a constraint. Give a Limit, Budget, Availability, Forbid or Force.")
        return cls(as_problem(model), added)

    @cached_property
    def limits(self) -> list[Limit]:
        given = [keys.limit() for keys in self.problem.constraints] + [c for c in self.added if isinstance(c, Limit)]
        named: dict[str, Limit] = {}
        for limit in given:
            names = (limit.label + f" {count}" * (count > 1) for count in range(1, len(given) + 2))
            name = next(name for name in names if name not in named)
            named[name] = limit.renamed(name)
        return self.problem.all_limits(list(named.values()))

    @cached_property
    def rules(self) -> list[Rule]:
        return [keys.rule() for keys in self.problem.rules] + [c for c in self.added if isinstance(c, Rule)]

    def mdp(self, choice: Any = None) -> MDP:
        return apply_rules(self.problem.build(choice), self.rules)

    def rows(self, mdp: MDP) -> list[Row]:
        return [limit.row(mdp) for limit in self.limits]

    def record(self) -> dict[str, Any]:
        """What a result keeps, so that it can be repeated and verified."""
        settings = {
            "set": as_data(self.problem._origin.settings),
            "constraints": [item.to_keys() for item in self.added if isinstance(item, Limit)],
            "rules": [item.to_keys() for item in self.added if isinstance(item, Rule)],
        }
        tables = {key: {"name": sheet.name, **sheet.account()} for key, sheet in self.problem.sheets().items()}
        return {"settings": settings, "model": self.problem.record(), "tables": tables, "versions": versions()}

    def sections(self) -> list[Section]:
        record = self.problem.record()
        inputs = {**flattened(record["keys"]), **{f"SHA-256 of {key}": d for key, d in record["tables"].items()}}
        inputs |= {f"added constraint {count}": str(item) for count, item in enumerate(self.added, 1)}
        table = Table("inputs", {"key": list(inputs), "value": [str(value) for value in inputs.values()]})
        read = dict.fromkeys(line for sheet in self.problem.sheets().values() for line in sheet.account_lines())
        return [Section("Inputs", list(read), table if inputs else None, detail=True), versions_section()]
