"""Measures that a user defines from those that a model has, from its actions and from its states."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Label, Real
from lpmdp.base.words import quoted, suggestion
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Outcomes
from lpmdp.mdp.pairs import RESERVED_NAMES, by_state

Amounts = dict[str, Any]
"""The `cost` and each measure, as arrays of one shape or as numbers."""


class OwnMeasure(Keys):
    unit: str | None = None
    """A label, such as `"kg"`."""
    per: dict[str, Real] = Field(default_factory=dict)
    """The amount for each unit of other measures, by name."""
    actions: dict[Label, Real] = Field(default_factory=dict)
    """The amount each time, by action."""
    states: tuple[Real, ...] | dict[Label, Real] | None = None
    """The amount per time unit in each state, as a list or a table."""
    price: Real = 0.0
    """Price × amount joins the cost."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.per or self.actions or self.states):
            raise InputError("it counts nothing. Give per, actions or states.")
        return self

    def of_action(self, label: str) -> float:
        """Return the amount for an action. A label such as `seal+shaft` or `minimal/0.75` counts for each of its
        names.
        """
        return sum(self.actions.get(name, 0.0) for name in _action_names(label))

    def by_state(self, names: Sequence[str], name: str) -> Floats:
        """Return the amount per time unit in each of the states in `names`. `name` is the measure's, for errors."""
        if not isinstance(self.states, tuple):
            return by_state(self.states or {}, Labels({"state": names}), f"measures.{name}.states")
        if len(self.states) != len(names):
            raise InputError(f"measures.{name}.states has {len(self.states)} entries. Give {len(names)}, one a state.")
        return np.array(self.states)


OwnMeasures = Mapping[str, OwnMeasure]


def extend_amounts(measures: OwnMeasures, amounts: Amounts, direct: Callable[[str, OwnMeasure], Any]) -> Amounts:
    """Return `amounts` with each of the user's measures added, and with their prices added to the cost.

    `direct(name, measure)` gives the amount that comes from the measure's `actions` and `states`.
    """
    amounts = dict(amounts)
    for name, measure in measures.items():
        if name in (*amounts, *RESERVED_NAMES, "length", "end", "share"):
            raise InputError(f"measures.{name}: this model has a figure of that name. Rename it.")
        known = [other for other in amounts if other not in ("cost", "length", "end")]
        unknown = next((other for other in measure.per if other not in known), None)
        if unknown:
            raise InputError(f"measures.{name}.per: unknown measure {quoted(unknown)}. {suggestion(unknown, known)}")
        derived = sum((factor * amounts[other] for other, factor in measure.per.items()), 0 * amounts["cost"])
        amounts[name] = derived + direct(name, measure)
        if measure.price:
            amounts["cost"] = amounts["cost"] + measure.price * amounts[name]
    return amounts


def _action_names(label: str) -> list[str]:
    """Return the names that match an action's label: the part before any "/", its "+" parts, and the whole label."""
    name = label.partition("/")[0]
    return list(dict.fromkeys([name, *name.split("+"), label]))


def require_actions(measures: OwnMeasures, labels: Collection[str], states: bool = True) -> None:
    """Refuse a measure that names an action which is not among the `labels`.

    If `states` is false, the kind has no states in which an asset spends time, so amounts by state are refused too.
    """
    known = dict.fromkeys(name for label in labels for name in _action_names(label))
    for name, measure in measures.items():
        unknown = next((action for action in measure.actions if action not in known), None)
        if unknown:
            raise InputError(f"measures.{name}.actions: unknown action {quoted(unknown)}. {suggestion(unknown, known)}")
        if measure.states and not states:
            raise InputError(f"measures.{name}.states: this kind has no levels of wear. Use per and actions.")


def with_measures(mdp: MDP, measures: OwnMeasures) -> MDP:
    """Add the user's measures to each pair, and to each outcome."""
    names = (
        list(dict.fromkeys(mdp.states.columns["state"])) if any(measure.states for measure in measures.values()) else []
    )
    by_action = {name: np.array([*map(measure.of_action, mdp.actions.texts)]) for name, measure in measures.items()}
    rates = {name: measure.by_state(names, name) for name, measure in measures.items() if measure.states}
    adder = _MeasureAdder(mdp, measures, by_action, rates)
    amounts = adder.extend(np.arange(mdp.pair_count), {"cost": mdp.cost, **mdp.measures}, None)
    uncertain = adder.uncertain_rows(amounts)
    return replace(
        mdp,
        uncertain=uncertain,
        cost=amounts.pop("cost"),
        measures=amounts,
        undiscounted=mdp.undiscounted and partial(_rebuild_with_measures, mdp.undiscounted, measures),
        by_outcome=None if mdp.by_outcome is None else adder.outcomes,
    )


@dataclass(frozen=True, eq=False)
class _MeasureAdder:
    """Adds the user's measures to the amounts of an `mdp` that lacks them.

    Each measure has an amount `by_action`, and may have `rates` by state.
    """

    mdp: MDP
    measures: OwnMeasures
    by_action: Mapping[str, Floats]
    rates: Mapping[str, Floats]

    def extend(self, pairs: Ints, amounts: Amounts, duration: Floats | None) -> Amounts:
        """Extend the amounts of some pairs, or those of one outcome of each, which may have its own `duration`."""
        mdp = self.mdp
        rate = mdp.objective.rate
        # Amounts by state accrue over the pair's duration, which is discounted in a continuous-time model.
        if not mdp.continuous or mdp.average:
            time = mdp.duration[pairs] if duration is None else duration
        else:
            time = (mdp.stop_probability[pairs] if duration is None else -np.expm1(-rate * duration)) / rate

        def direct(name: str, measure: OwnMeasure) -> Floats:
            per_action = self.by_action[name][mdp.action_of(pairs)]
            if name not in self.rates:
                return per_action
            # With a horizon, the states repeat in each period.
            return per_action + time * self.rates[name][mdp.state_of(pairs) % len(self.rates[name])]

        return extend_amounts(self.measures, amounts, direct)

    def uncertain_rows(self, expected: Amounts) -> UncertainRows | None:
        """Extend the amounts of the uncertain transitions. `expected` holds the extended amounts of the pairs."""
        rows = self.mdp.uncertain
        if rows is None or (rows.cost_deviation is None and rows.duration is None and not rows.measure_deviations):
            return rows
        pair = rows.pair_of_entry
        own = {"cost": rows.outcome_costs(self.mdp), **rows.outcome_measures(self.mdp)}
        amounts = self.extend(pair, own, rows.duration)
        deviations = {name: by_entry - expected[name][pair] for name, by_entry in amounts.items()}
        cost_deviation = deviations.pop("cost")
        varying = {name: deviation for name, deviation in deviations.items() if deviation.any()}
        return replace(rows, cost_deviation=cost_deviation, measure_deviations=varying)

    def outcomes(self, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        outcomes = self.mdp.outcomes(pairs, random)
        amounts = self.extend(pairs[outcomes.origin], {"cost": outcomes.cost, **outcomes.measures}, outcomes.duration)
        return replace(outcomes, cost=amounts.pop("cost"), measures=amounts)


def _rebuild_with_measures(build: Callable[[], MDP], measures: OwnMeasures) -> MDP:
    return with_measures(build(), measures)


def charges(measures: OwnMeasures, mdp: MDP) -> Floats:
    """Return the part of each pair's cost that comes from the prices of the user's measures."""
    return sum(
        (measure.price * mdp.measures[name] for name, measure in measures.items() if measure.price),
        np.zeros(mdp.pair_count),
    )
