"""What every kind has: the common keys, and the questions that the rest of the package asks of it."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import PrivateAttr, ValidationError, ValidationInfo, field_validator, model_validator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Label, Real, explain
from lpmdp.base.outline import Chart, Section
from lpmdp.base.units import Units
from lpmdp.mdp.answer import Optimum, Plan, Policy
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Step
from lpmdp.mdp.policy_table import policy_from_table
from lpmdp.mdp.rules import Forbid, Force, Rule
from lpmdp.mdp.typed import TypedPairs
from lpmdp.problems.reading import Origin, in_time_unit, naming_records, read_growth
from lpmdp.problems.settings import as_data
from lpmdp.problems.state_charts import policy_chart, time_chart
from lpmdp.problems.task import Choice, Task
from lpmdp.tables.conversion import Wanted
from lpmdp.tables.sheet import Sheet

Decisions = dict[str, Any]


class LimitKeys(Keys):
    measure: str
    max: Real | None = None
    min: Real | None = None
    name: Label | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.limit()
        return self

    def limit(self) -> Limit:
        return Limit(self.measure, max=self.max, min=self.min, name=self.name)


class RuleKeys(Keys):
    forbid: Label | None = None
    force: Label | None = None
    states: tuple[Label, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("forbid", "force")
        return self

    def rule(self) -> Rule:
        return Forbid(self.forbid, self.states) if self.forbid is not None else Force(str(self.force), self.states)


class Problem(Keys):
    """A kind must write `build`. The other methods have answers that suit any MDP, for it to improve on."""

    kind: str
    name: Label | None = None
    time_unit: str | None = None
    currency: str | None = None
    objective: Objective
    constraints: tuple[LimitKeys, ...] = ()
    rules: tuple[RuleKeys, ...] = ()

    state_noun: ClassVar[str] = "state"
    default_time_unit: ClassVar[str] = "period"
    _origin: Origin = PrivateAttr(default_factory=Origin)

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, keys: Any, validate: Any, info: ValidationInfo) -> Self:
        if not isinstance(keys, Mapping):
            return validate(keys)
        origin = (info.context or {}).get("origin") or Origin(keys)
        with in_time_unit(keys.get("time_unit")):
            if named := naming_records(keys):
                from lpmdp.problems.records import with_fitted_values

                keys = with_fitted_values(keys, named, cls.model_fields["kind"].default, origin)
            problem = validate(keys)
        problem._origin = origin
        return problem

    @field_validator("constraints", "rules", mode="before")
    @classmethod
    def _as_keys(cls, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [item.to_keys() if isinstance(item, Limit | Rule) else item for item in given]
        return given

    @field_validator("objective", mode="before")
    @classmethod
    def _with_units(cls, given: Any) -> Any:
        return {key: read_growth(key, value) for key, value in given.items()} if isinstance(given, Mapping) else given

    @classmethod
    def _from(cls, origin: Origin) -> Self:
        try:
            return cls.model_validate(origin.keys, context={"origin": origin})
        except ValidationError as error:
            raise InputError(
                explain(error, cls, origin.keys, origin.path.name if origin.path else cls.__name__)
            ) from None

    def changed(self, settings: Mapping[str, Any]) -> Self:
        """A copy with some keys changed, as `--set` does: `problem.changed({"inspection.cost": 150})`."""
        return self._from(self._origin.changed(settings))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.title}>"

    @property
    def title(self) -> str:
        return self.name or (self._origin.path.stem if self._origin.path else f"{self.kind} model")

    @property
    def units(self) -> Units:
        return Units((self.time_unit or self.default_time_unit).removesuffix("s") or "second", self.currency or "")

    @property
    def wanted(self) -> Wanted:
        """The units into which its tables are converted."""
        return Wanted(self.time_unit, self.currency)

    def sheets(self) -> dict[str, Sheet]:
        """The tables that have been read, by key. All have been once `build` has run."""
        return self._origin.sheets

    def fitted(self) -> dict[str, Any]:
        """The fit behind each key that names records."""
        return self._origin.fitted

    def inputs(self) -> list[Path]:
        return [*filter(None, [self._origin.path]), *(path for sheet in self.sheets().values() for path in sheet.paths)]

    def record(self) -> dict[str, Any]:
        """The keys as they were given, and a fingerprint of each table, which show whether the model has changed."""
        tables = {key: sheet.digest() for key, sheet in self.sheets().items()}
        return {"keys": as_data(self._origin.keys), "tables": tables}

    def doubts(self) -> list[str]:
        """Warnings about the input."""
        notes = [note for sheet in self.sheets().values() for note in sheet.notes]
        notes += [
            f"{key}: {text}"
            for key, fitted in self.fitted().items()
            for text in (*fitted.fit.warnings, *fitted.doubts)
            if text not in notes
        ]
        return list(dict.fromkeys([*self.objective.doubts(self.units), *notes]))

    def variations(self) -> Iterator[tuple[Self, Self]]:
        """Pairs of problems, at the two ends of each independent direction in which a fitted value is uncertain."""
        for fitted in self._origin.fitted.values():
            for low, high in fitted.ends():
                yield self.changed(low), self.changed(high)

    # From the problem to an MDP.

    @property
    def searches(self) -> bool:
        """Whether the MDP's actions come from a search, and so depend on the limits."""
        return False

    def choose(self, task: Task) -> Choice | None:
        """Make the choices that the MDP cannot. None means that no choice meets the limits."""
        return Choice()

    def build(self, choice: Any = None) -> MDP:
        """The MDP, given the `values` of a `Choice`."""
        raise InputError(f"the kind {self.kind} builds no MDP.")

    def admits(self, choice: Any) -> bool:
        """Whether a saved choice is one that the search may make."""
        return choice is None

    def all_limits(self, given: Sequence[Limit]) -> list[Limit]:
        """The limits to impose, from those that the file and the caller give."""
        return list(given)

    def typed_pairs(self) -> TypedPairs | None:
        """The figures as fractions, if they can be had without rounding."""
        return None

    def simulator(self, mdp: MDP, choice: Any) -> Step | None:
        """The physical process, event by event. With None, a simulation draws from the MDP's own matrix."""
        return None

    def read_policy(self, sheet: Sheet) -> tuple[Any, MDP, Policy]:
        """A user's policy, with the choice and the MDP that it needs."""
        mdp = self.build()
        return None, mdp, policy_from_table(mdp, sheet, sheet.labels("action", mdp.actions.texts))

    # From the answer back to the kind's own words.

    def follow_up(self, optimum: Optimum, task: Task) -> Decisions:
        """Decisions that take further solves."""
        return {}

    def remedy(self, task: Task) -> tuple[Decisions, list[str]]:
        """What would make infeasible limits feasible, as figures and as sentences."""
        return {}, []

    def decisions(self, plan: Plan, choice: Any) -> Decisions:
        return {}

    def advice(self, plan: Plan, decisions: Decisions) -> list[str]:
        """The decisions as sentences."""
        return []

    def cautions(self, plan: Plan, decisions: Decisions) -> list[str]:
        """Warnings about the answer."""
        return []

    def phrase(self, action: Mapping[str, Any]) -> str:
        """One row of the MDP's action labels, in words."""
        return str(action["action"])

    def sections(self, plan: Plan, decisions: Decisions) -> list[Section] | None:
        """The kind's own account of the policy, in place of runs of states."""
        return None

    def breakdown(self, plan: Plan) -> dict[str, float]:
        """The cost rate, in parts that add up to it."""
        mdp, pairs = plan.mdp, plan.policy.pairs
        totals = np.bincount(mdp.action_of(pairs), plan.occupation * mdp.cost[pairs])
        return {mdp.actions.texts[code]: mdp.to_rate * total for code, total in enumerate(totals) if total}

    def charts(self, plan: Plan, choice: Any, decisions: Decisions) -> list[Chart]:
        return [policy_chart(plan, self.state_noun), time_chart(plan, self.state_noun)]
