"""The context of a solve: a problem, with the limits and rules of its file and of the caller.

A kind's search and its further decisions reach the solvers only through the methods of the context.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from enum import Enum, auto
from typing import TYPE_CHECKING, cast

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json, Section, Table, versions_section
from lpmdp.base.version import versions
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import HIGHS, FarkasCertificate, Method, Optimum
from lpmdp.mdp.chance import Chance
from lpmdp.mdp.equations import LinearRows
from lpmdp.mdp.fingerprint import fingerprints
from lpmdp.mdp.limits import Limit, Row, measure_row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import Rule, apply_rules
from lpmdp.problems.common.capabilities import ChoiceValues, Goal
from lpmdp.problems.inputs.settings import as_data, flattened
from lpmdp.problems.kinds import Model, as_problem
from lpmdp.problems.problem import Problem
from lpmdp.solving.reductions.table import reductions_for

if TYPE_CHECKING:
    from lpmdp.solving.reductions.base import ModelReduction, Reduction

Constraints = Iterable[Limit | Rule | str]


class Use(Enum):
    """A use of a problem that one of its reductions may refuse."""

    MDP = auto()
    """Working on the problem's own MDP."""
    PROGRAM = auto()
    """Writing the linear program, or the MDP as tables."""
    STORM = auto()
    """Writing the MDP for the Storm model checker."""
    POLICY_TABLE = auto()
    """Reading a user's policy as a table by state."""
    FRONTIER = auto()
    COMPARE = auto()
    CHECK_VALUES = auto()
    VERIFY_EXACTLY = auto()
    RULE_WITH_OBJECTS = auto()
    """A rule that names its states or its action by a function or by Python objects."""
    CUSTOM_LIMIT = auto()
    """A subclass of `Limit` that builds its own row. The reason is a clause, which a longer message quotes."""


@dataclass(frozen=True)
class Options:
    """How to solve. `lpmdp.solve` describes each option."""

    method: Method = Method.AUTO
    deterministic: bool = False
    exact: bool = False
    cross_check: bool = True
    solver: str = HIGHS
    gap: float = 1e-3
    needs_decisions: bool = True
    """Whether the further decisions may be read. If not, a reduction need not make sure that they exist."""


@dataclass(frozen=True)
class Request:
    """A sort of answer that the caller asks for in place of the plain optimum. The table of reductions reads it."""

    name: str
    settings: Json
    """Plain data. A result saves it, so that `verify` can make the same request."""


def _parse_limit(text: str) -> Limit:
    """Read a limit from text. A word `within` after the bound makes it a chance."""
    return Chance.parse(text) if re.search(r"[=≤≥].*\swithin\b", text) else Limit.parse(text)


@dataclass(frozen=True, eq=False)
class Context:
    problem: Problem
    added: Sequence[Limit | Rule] = ()
    """The caller's limits and rules, beside those of the problem's own keys."""
    goal: Goal | None = None
    """A measure to minimise in place of the cost."""
    only: Sequence[Limit] | None = None
    """If given, these limits replace all others."""
    solver: str = HIGHS
    is_checked: bool = True
    """Whether the check of a search will be read. If it will not, the search may skip it."""
    request: Request | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        constraints: Constraints = (),
        confidence: float | None = None,
        request: Request | None = None,
    ) -> "Context":
        """Read the model, the constraints and the confidence as the public functions take them."""
        given = [constraints] if isinstance(constraints, str | Limit | Rule) else constraints
        added = [_parse_limit(item) if isinstance(item, str) else item for item in given]
        for item in added:
            if not isinstance(item, Limit | Rule):
                raise InputError(f"{item!r} is not a constraint. Give a Limit, Budget, Chance, Forbid or Force.")
        context = cls(as_problem(model), added, request=request)
        if confidence is not None:
            context = cls(context.model.with_confidence(confidence), added, request=request)
        if context.chances:
            context.require(Use.MDP)  # A problem that cannot keep a limit on a probability is refused at once.
        for item in added:
            if isinstance(item, Rule) and not item.is_text:
                context.require(Use.RULE_WITH_OBJECTS)
            if isinstance(item, Limit) and (reason := context.refusal(Use.CUSTOM_LIMIT)):
                item.require_standard_row(reason)
        return context

    def asks_for(self, name: str) -> bool:
        return self.request is not None and self.request.name == name

    @cached_property
    def _reductions(self) -> "tuple[Reduction, ...]":
        """These instances only answer questions. Each run of the pipeline makes its own."""
        return reductions_for(self)

    @property
    def model(self) -> "ModelReduction":
        """The reduction that builds the problem's MDP."""
        return cast("ModelReduction", self._reductions[0])

    def refusal(self, use: Use) -> str | None:
        """Return the reason why one of the problem's reductions does not support a use, if there is one."""
        return next((reduction.refusals[use] for reduction in self._reductions if use in reduction.refusals), None)

    def require(self, use: Use) -> None:
        if reason := self.refusal(use):
            raise InputError(reason)

    def __getstate__(self) -> Json:
        """A rule may hold a function that cannot be pickled, so it is replaced by the states that it selects."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        state["added"] = [self._in_text(item) for item in self.added]
        return state

    def _in_text(self, item: Limit | Rule) -> Limit | Rule:
        return item.in_text(self.built()) if isinstance(item, Rule | Chance) and not item.is_text else item

    @cached_property
    def limits(self) -> Sequence[Limit]:
        """The limits on the reduced MDP, each of which is one row of the linear program."""
        if self.only is not None:
            return self.only
        limits: Sequence[Limit] = self.given
        for reduction in self._reductions:
            limits = reduction.limits(limits)
        return limits

    @cached_property
    def given(self) -> list[Limit]:
        """The limits as they were written. A repeated name gets a number, so that each name is unique."""
        limits = [keys.limit() for keys in self.problem.constraints]
        limits += [keys.chance() for keys in self.problem.chances]
        limits += [item for item in self.added if isinstance(item, Limit)]
        by_name: dict[str, Limit] = {}
        for limit in limits:
            name = limit.label
            count = 1
            while name in by_name:
                count += 1
                name = f"{limit.label} {count}"
            by_name[name] = limit.renamed(name)
        return list(by_name.values())

    @property
    def chances(self) -> list[Chance]:
        """The limits on probabilities, among those that were given."""
        return [limit for limit in self.given if isinstance(limit, Chance)]

    @cached_property
    def rules(self) -> list[Rule]:
        return [keys.rule() for keys in self.problem.rules] + [item for item in self.added if isinstance(item, Rule)]

    @property
    def has_rules(self) -> bool:
        return bool(self.rules)

    def built(self, choice: ChoiceValues = None) -> MDP:
        """Build the MDP without applying the Forbid and Force rules."""
        self.require(Use.MDP)
        return self.model.mdp(choice)

    def mdp(self, choice: ChoiceValues = None) -> MDP:
        return apply_rules(self.built(choice), self.rules)

    def rows(self, mdp: MDP) -> list[Row]:
        return [limit.row(mdp) for limit in self.limits]

    def record(self) -> Json:
        """Return the members of a result's JSON that let it be repeated and verified."""
        origin = self.problem._origin
        settings = {
            "set": as_data(origin.settings),
            "constraints": [self._in_text(item).to_keys() for item in self.added if isinstance(item, Limit)],
            "rules": [
                (item if item.is_text else item.in_text(self.built())).to_keys()
                for item in self.added
                if isinstance(item, Rule)
            ],
        }
        tables = {key: {"name": sheet.name, **sheet.account()} for key, sheet in origin.all_sheets().items()}
        if custom := [item.label for item in self.added if isinstance(item, Limit) and item.has_own_row]:
            settings["custom_limits"] = custom
        if self.request is not None:
            settings["request"] = asdict(self.request)
        record = {"settings": settings, "model": origin.record(), "tables": tables, "versions": versions()}
        if fitted := origin.all_fitted():
            record["fitted"] = {key: fit.parameters for key, fit in fitted.items()}
        if not self.problem.is_built_from_keys:
            record["fingerprints"] = fingerprints(self.problem.build(), self.rules)
        return record

    def sections(self) -> list[Section]:
        """Return the sections of a report that list the inputs and the versions."""
        origin = self.problem._origin
        record = origin.record()
        inputs = flattened(record["keys"]) | {f"SHA-256 of {key}": digest for key, digest in record["tables"].items()}
        inputs |= {f"added constraint {count}": str(item) for count, item in enumerate(self.added, 1)}
        table = Table("inputs", {"key": list(inputs), "value": [_describe_input(value) for value in inputs.values()]})
        read = dict.fromkeys(line for sheet in origin.all_sheets().values() for line in sheet.account_lines())
        return [Section("Inputs", list(read), table if inputs else None, detail=True), versions_section()]

    def optimiser(self, built: MDP, method: Method = Method.AUTO) -> Optimiser:
        """Return an optimiser for an MDP that the kind built, with the rules, the limits and any goal applied."""
        mdp = apply_rules(built, self.rules)
        if self.goal:
            row = measure_row(mdp, self.goal.measure)
            mdp = replace(mdp, cost=self.goal.direction * np.sign(row.factor) * row.amounts)
        return Optimiser(mdp, self.rows(mdp), method, self.solver)

    def trial(self, mdp: MDP, limits: Sequence[Limit] | None = None) -> Optimum | FarkasCertificate:
        """Solve a kind's candidate MDP, without certifying it. If `limits` is given, it replaces all others."""
        within = self if limits is None else replace(self, only=limits)
        mdp = mdp if self.problem.measures.keys() <= mdp.measures.keys() else self.problem.measured(mdp)
        return within.optimiser(mdp, Method.AUTO if within.limits else Method.DECOMPOSITION).solve()

    def optimum(self) -> Optimum | None:
        """Search afresh and solve, without certifying the answer. Return None if the limits cannot be met."""
        choice = self.problem.choose(replace(self, is_checked=False))
        answer = choice and self.trial(self.built(choice.values))
        return answer if isinstance(answer, Optimum) else None

    def furthest(self, measure: str, direction: float) -> float | None:
        """Return the least rate of a measure within the limits, or the greatest if `direction` is −1."""
        optimum = replace(self, goal=Goal(measure, direction)).optimum()
        return optimum.plan.rate(measure) if optimum else None

    def within(self, mdp: MDP, rows: Sequence[Row], prices: Floats) -> Optimum | FarkasCertificate:
        """Solve an MDP under `rows` alone. `prices` is a first guess at their Lagrange multipliers."""
        optimiser = Optimiser(mdp, rows, solver=self.solver)
        optimiser.prices = prices
        return optimiser.solve()

    def whole_numbers(
        self, cost: Floats, count: int, rows: Sequence[LinearRows], gap: float
    ) -> tuple[Floats | None, float]:
        from lpmdp.lp.drivers import solve_milp

        return solve_milp(cost, count, rows, gap)

    def least_common_bound(self, mdp: MDP, sharing: Sequence[Limit], others: Sequence[Limit]) -> float | None:
        from lpmdp.lp.common_bound import least_common_bound

        mdp = apply_rules(mdp, self.rules)
        return least_common_bound(mdp, [limit.row(mdp) for limit in sharing], [limit.row(mdp) for limit in others])


def _describe_input(value: object, is_item: bool = False) -> str:
    """Write a key's value as a model file would, except that text is quoted only within a list."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_describe_input(item, is_item=True) for item in value)}]"
    return f'"{value}"' if is_item and isinstance(value, str) else str(value)
