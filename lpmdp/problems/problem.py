"""`Problem`, the base class of every kind of model, and the keys that all kinds share."""

import inspect
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, ValidationInfo, field_validator, model_validator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import Count, Keys, Label, Real, Share, validate_keys
from lpmdp.base.units import Units
from lpmdp.mdp.chance import Chance
from lpmdp.mdp.exact_pairs import ExactPairs
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Step
from lpmdp.mdp.policy_table import POLICY_ROLES
from lpmdp.mdp.rules import Forbid, Force, Rule
from lpmdp.problems.common.capabilities import Choice, ChoiceValues, Rational, SearchContext
from lpmdp.problems.common.own_measures import OwnMeasure, require_actions, with_measures
from lpmdp.problems.common.quantities import in_time_unit, read_growth
from lpmdp.problems.inputs.origin import Origin
from lpmdp.problems.inputs.settings import find_record_keys, value_at
from lpmdp.problems.presenter import Presenter, ReleasedHooks
from lpmdp.tables.roles import Role


class LimitKeys(Keys):
    """One entry of a model's `constraints`."""

    measure: str
    """The measure whose rate is limited."""
    max: Real | None = None
    """Its most, per time unit."""
    min: Real | None = None
    """Its least, per time unit."""
    name: Label | None = None
    """What results call the limit; by default, the measure."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.limit()
        return self

    def limit(self) -> Limit:
        return Limit(self.measure, max=self.max, min=self.min, name=self.name)


class ChanceKeys(Keys):
    """One entry of a model's `chances`."""

    measure: str | None = None
    """The event is that this measure is above 0 in a period."""
    states: tuple[Label, ...] | None = None
    """In place of a measure: the event is that a period begins in one of these states."""
    within: Count
    """The number of periods, from the start."""
    max: Share
    """The greatest probability that the event happens in any of them."""
    name: Label | None = None
    """What results call the limit."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.chance()
        return self

    def chance(self) -> Chance:
        return Chance(self.measure, states=self.states, within=self.within, max=self.max, name=self.name)


def read_limit(keys: Mapping[str, Any]) -> Limit:
    """Return the limit or the chance whose `to_keys` gave these keys."""
    return ChanceKeys(**keys).chance() if "within" in keys else LimitKeys(**keys).limit()


class RuleKeys(Keys):
    """One entry of a model's `rules`."""

    forbid: Label | tuple[Label, ...] | None = None
    """An action that is never taken, or a list of full labels."""
    force: Label | tuple[Label, ...] | None = None
    """An action that is always taken, or a list of full labels to choose among."""
    states: tuple[Label, ...] | None = None
    """Where the rule holds; by default, everywhere."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("forbid", "force")
        return self

    def rule(self) -> Rule:
        action = self.forbid if self.forbid is not None else self.force
        kind = Forbid if self.forbid is not None else Force
        return kind(list(action) if isinstance(action, tuple) else action, self.states)


class Problem(Keys, ReleasedHooks):
    """The base of every kind.

    A kind declares its keys as fields, and writes `build`. It may also return a `Presenter` of its own from
    `presenter`, and inherit any of the classes in `common.capabilities`.
    """

    kind: str
    """The kind of model, whose page has its own keys."""
    name: Label | None = None
    """A label for reports."""
    time_unit: str | None = None
    """The unit of plain numbers, and the period of a per-period kind."""
    currency: str | None = None
    """A label for money."""
    objective: Objective
    """What is minimised."""
    constraints: tuple[LimitKeys, ...] = ()
    """A table for each limit."""
    chances: tuple[ChanceKeys, ...] = ()
    """A table for each limit on a probability."""
    rules: tuple[RuleKeys, ...] = ()
    """A table for each rule."""
    measures: dict[str, OwnMeasure] = Field(default_factory=dict)
    """A table for each measure of your own, such as carbon."""
    purchase_cost: Real = 0.0
    """Paid at time 0. Only `compare` uses it."""

    state_noun: ClassVar[str] = "state"
    default_time_unit: ClassVar[str] = "period"
    counts_own_measures: ClassVar[bool] = False
    """Whether `build` adds the user's measures itself. A kind must do so if its search depends on them."""
    is_compared_from_new: ClassVar[bool] = False
    """Whether `compare` counts the cost from the purchase of a new unit, whatever `objective.start` says."""
    is_built_from_keys: ClassVar[bool] = True
    """Whether the MDP follows from the keys. An MDP object that the user built has no keys to change or to save."""
    policy_roles: ClassVar[tuple[Role, ...]] = POLICY_ROLES
    """The columns that a user's policy table may have."""
    _origin: Origin = PrivateAttr(default_factory=Origin)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        """Append the keys and their descriptions to the subclass's docstring, so that `help` shows them."""
        head, examples, rest = inspect.cleandoc(cls.__doc__ or "").partition("Examples\n--------")
        keys = (f"{name}\n{textwrap.indent(key.description or '', '    ')}" for name, key in cls.model_fields.items())
        cls.__doc__ = "\n".join([head, "Parameters\n----------", *keys, "", examples + rest])

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, keys: object, validate: ModelWrapValidatorHandler[Self], info: ValidationInfo) -> Self:
        """Validate the keys in the model's time unit, after fitting those that name records, and record their
        origin.
        """
        if not isinstance(keys, Mapping):
            return validate(keys)
        origin = info.context or Origin(keys)
        with in_time_unit(keys.get("time_unit")):
            named = find_record_keys(keys)
            if named:
                # The fitting package is slow to import, and only a model that names records needs it.
                from lpmdp.problems.inputs.records import substitute_fitted_values

                keys = substitute_fitted_values(keys, named, cls.model_fields["kind"].default, origin)
            problem = validate(keys)
        problem._origin = origin
        return problem

    @field_validator("constraints", "rules", mode="before")
    @classmethod
    def _convert_objects_to_keys(cls, given: object) -> object:
        if isinstance(given, list | tuple):
            for item in given:
                if isinstance(item, Limit):
                    item.require_standard_row("a model's keys hold only a limit's bounds")
            return [item.to_keys() if isinstance(item, Limit | Rule) else item for item in given]
        return given

    @field_validator("chances", mode="before")
    @classmethod
    def _convert_chances_to_keys(cls, given: object) -> object:
        if isinstance(given, list | tuple):
            return [item.to_keys() if isinstance(item, Chance) else item for item in given]
        return given

    @field_validator("objective", mode="before")
    @classmethod
    def _read_rates_with_units(cls, given: object) -> object:
        return {key: read_growth(key, value) for key, value in given.items()} if isinstance(given, Mapping) else given

    @classmethod
    def _from(cls, origin: Origin) -> Self:
        """Make a problem from an origin's keys. Errors name the origin's file."""
        return validate_keys(cls, origin.keys, origin.path.name if origin.path else cls.__name__, context=origin)

    def changed(self, settings: Mapping[str, object]) -> Self:
        """A copy with some keys changed, as `--set` does.

        Parameters
        ----------
        settings : mapping
            New values by dotted key. The entries of a list are numbered from 1.

        Examples
        --------
        >>> lpmdp.load("forklift").changed({"inspection.cost": 150}).inspection.cost
        150.0
        """
        return self._from(self._origin.changed(settings))

    def _value_of(self, key: str) -> object:
        """Return the value of a dotted key, as `changed` names it, or None if it is absent."""
        return value_at(self, key)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.title}>"

    @property
    def title(self) -> str:
        if self.name:
            return self.name
        return self._origin.path.stem if self._origin.path else f"{self.kind} model"

    @property
    def units(self) -> Units:
        # The unit is made singular, which leaves nothing of "s", the symbol for seconds.
        time = (self.time_unit or self.default_time_unit).removesuffix("s") or "second"
        measure_units = {name: measure.unit for name, measure in self.measures.items() if measure.unit}
        return Units(time, self.currency or "", measure_units)

    def doubts(self) -> list[str]:
        """Return warnings about the input."""
        notes = [note for sheet in self._origin.all_sheets().values() for note in sheet.notes]
        for key, fitted in self._origin.all_fitted().items():
            notes += [f"{key}: {text}" for text in (*fitted.fit.warnings, *fitted.doubts) if text not in notes]
        return list(dict.fromkeys([*self.objective.doubts(self.units), *notes]))

    def _variations(self) -> Iterator[tuple[Self, Self]]:
        """Yield two problems for each independent direction of uncertainty in a fit, one at each end of it."""
        for fitted in self._origin.fitted.values():
            yield from ((self.changed(low), self.changed(high)) for low, high in fitted.ends())

    def _parts(self) -> "list[tuple[str, str, Problem]]":
        """List the models that this one is made of. Each comes after its dotted key and its name."""
        return []

    def build(self, choice: ChoiceValues = None) -> MDP:
        """Build the MDP. If the kind searches, `choice` is the `values` of the `Choice` that `choose` returned."""
        raise InputError(f"the kind {self.kind} builds no MDP.")

    @property
    def is_hidden(self) -> bool:
        """Whether the planner sees only noisy readings of the state. Such a kind must be `Hideable`."""
        return False

    def measured(self, mdp: MDP) -> MDP:
        """Complete an MDP that `build` returned, with the user's own measures and a scenario's drawn probabilities."""
        mdp = self._origin.at_probabilities(mdp)
        if self.counts_own_measures or not self.measures:
            return mdp
        require_actions(self.measures, mdp.actions.texts)
        return with_measures(mdp, self.measures)

    def stated_averaging_rate(self) -> float | None:
        """Return the discount rate at which the costs were averaged, if the model states one."""
        return None

    def typed_pairs(self) -> ExactPairs | None:
        """Return the model in exact fractions, as the user typed it, or None if that is not possible."""
        return self.exact_pairs() if isinstance(self, Rational) and not self.measures else None

    # A kind overrides the next members if it searches for continuous values, or simulates its physical process.

    @property
    def searches(self) -> bool:
        """Whether the MDP's actions come from a search, and so depend on the limits."""
        return False

    def choose(self, context: SearchContext) -> Choice | None:
        """Search for the values that the MDP cannot choose, such as intervals. Return None if none meet the limits."""
        return Choice()

    def admits(self, choice: ChoiceValues) -> bool:
        """Return whether a saved choice is one that the search is allowed to make."""
        return choice is None

    def simulator(self, mdp: MDP, choice: ChoiceValues) -> Step | None:
        """Return a simulator of the physical process, or None to simulate from the MDP's transition matrix."""
        return None

    def presenter(self) -> Presenter:
        """Return the object that describes the answer in the kind's own terms. The default suits any MDP."""
        return Presenter(self)
