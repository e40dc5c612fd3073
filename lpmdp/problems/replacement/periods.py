"""The arithmetic of one period of a `replacement` model, for one asset or for many, in floats or in fractions.

A planned replacement pays the next unit's price less the old unit's resale value, and the new unit runs the period.
If the unit that runs the period fails and is not repaired, it is replaced in the same way, and the period's upkeep is
that of a new unit. A new unit's resale value is its price, so its failure adds only the cost of the failure.

Given the pair, every amount is a linear function of the number of failures. One function therefore gives both the
expected amounts and those of each outcome.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.outcome import Outcomes, OutcomeSource, store_outcomes
from lpmdp.problems.common.failure_counts import count_failures
from lpmdp.problems.common.per_asset import AssetArrays
from lpmdp.problems.replacement.ages import ACTIONS, KEEP, REPLACE, SUCCESSOR_LABEL, Ages
from lpmdp.problems.replacement.generations import join_ages


@dataclass(frozen=True)
class Choices:
    """Some state-action pairs. A slot numbers a generation and an age from 0 to its `max_age`."""

    held: Ints
    """The slot of the unit at the start of the period."""
    action: Ints
    running: Ints
    """The slot of the unit that runs the period."""
    asset: Ints | None = None
    """The asset of each pair, or None if the pairs are those of every asset."""

    def take(self, pairs: Ints, asset: Ints | None = None) -> "Choices":
        return Choices(self.held[pairs], self.action[pairs], self.running[pairs], asset)

    def look_up(self, figure: np.ndarray, places: Ints) -> np.ndarray:
        """Return the entries of a figure, which may have a leading axis of assets, at one place for each pair."""
        return figure[..., places] if self.asset is None or figure.ndim == 1 else figure[self.asset, places]


class Periods:
    """The pairs of a model with one generation, or with two: the unit in place, and then its successors."""

    def __init__(self, generations: Sequence[Ages]) -> None:
        self.generations = generations
        max_ages = np.array([ages.max_age for ages in generations])
        self.generation = np.repeat(np.arange(len(generations)), max_ages + 1)
        self.age = np.concatenate([np.arange(max_age + 1) for max_age in max_ages])
        self.new_slot = int(np.flatnonzero(self.age == 0)[-1])
        self.slot_of_state = np.flatnonzero(self.age > 0)
        # This is the state of the slot that is one period older.
        self.older_state = np.arange(len(self.age)) - self.generation
        self.renewed_state = int(self.older_state[self.new_slot])

        held = np.repeat(self.slot_of_state, 2)
        action = np.tile([KEEP, REPLACE], len(self.slot_of_state))
        allowed = (self.age[held] < max_ages[self.generation[held]]) | (action == REPLACE)
        self.pairs = Choices(held, action, np.where(action == REPLACE, self.new_slot, held)).take(allowed.nonzero()[0])
        self.pair_state = self.older_state[self.pairs.held] - 1

        self.resale = join_ages([ages.resale for ages in generations])
        self.survival = self._by_slot(lambda ages: ages.survival)
        self.failures = self._by_slot(lambda ages: ages.failures)
        self.is_repaired = np.array([ages.is_repaired for ages in generations])[self.generation]

    def _by_slot(self, figure: Callable[[Ages], np.ndarray]) -> np.ndarray:
        """Lay out a figure by age over the slots. No unit runs at `max_age`, so that slot only repeats the last."""
        return join_ages([part for ages in self.generations for part in (figure(ages), figure(ages)[..., -1:])])

    def per_event(self, key: str, slots: Ints) -> np.ndarray:
        """Return a figure that depends on the generation alone, such as `failure_cost`, for each of the slots."""
        return self._by_generation(key)[..., self.generation[slots]]

    def _by_generation(self, key: str) -> np.ndarray:
        return join_ages([getattr(ages, key) for ages in self.generations])

    def labels(self) -> Labels:
        return Labels(partial(_state_columns, [ages.max_age for ages in self.generations]))

    def next_states(self, choices: Choices) -> Ints:
        """Return each pair's next state if the unit that runs the period lasts it, and if it is lost to a failure."""
        older = self.older_state[choices.running]
        return np.column_stack([older, np.full_like(older, self.renewed_state)])

    def amounts(self, choices: Choices, failures: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return the `cost` and the measures of each pair with this many `failures`, by default the expected number."""
        running = choices.running
        look_up = choices.look_up
        if failures is None:
            failures = look_up(self.failures, running)
        planned = choices.action.astype(self.resale.dtype)
        is_lost = (~self.is_repaired[running]).astype(int)
        renewals = failures * is_lost
        net_price = self.resale[..., [self.new_slot]] - self.resale
        new_slot = np.array([self.new_slot])

        def accrue(by_slot: np.ndarray) -> np.ndarray:
            return (1 - renewals) * look_up(by_slot, running) + renewals * look_up(by_slot, new_slot)

        def per_event(key: str, slots: Ints) -> np.ndarray:
            return look_up(self._by_generation(key), self.generation[slots])

        spend_per_failure = is_lost * look_up(net_price, running) + per_event("failure_cost", running)
        spend = planned * look_up(net_price, choices.held) + failures * spend_per_failure
        upkeep = accrue(self._by_slot(lambda ages: ages.upkeep))
        planned_downtime = planned * per_event("replacement_downtime", choices.held)
        amounts = {
            "cost": spend + upkeep + failures * per_event("consequence", running),
            "spend": spend,
            "upkeep": upkeep,
            "failures": failures,
            "replacements": planned + renewals,
            "downtime": planned_downtime + failures * per_event("failure_downtime", running),
        }
        for name in self.generations[0].measures:
            amounts[name] = accrue(self._by_slot(partial(_measure_of, name)))
        return amounts

    def asset_arrays(self, count: int) -> AssetArrays:
        """Return the MDPs of `count` assets. A figure that is the same for all of them is stored once."""

        def by_asset(values: np.ndarray) -> Floats:
            return np.broadcast_to(values, (count, values.shape[-1]))

        amounts = {name: by_asset(values) for name, values in self.amounts(self.pairs).items()}
        survival = self.survival[..., self.pairs.running]
        probability = np.stack([survival, 1 - survival], axis=-1)
        return AssetArrays(
            states=self.labels(),
            actions=Labels({"action": ACTIONS}),
            pair_state=self.pair_state,
            action=self.pairs.action,
            next_state=self.next_states(self.pairs),
            probability=np.broadcast_to(probability, (count, *probability.shape[-2:])),
            cost=amounts.pop("cost"),
            measures=amounts,
            resale=by_asset(self.resale[..., self.slot_of_state]),
            outcome_source=self._outcome_source,
            is_repaired=self.is_repaired[self.pairs.running],
            unit_outcomes=self._unit_outcomes,
        )

    def _unit_outcomes(self, asset: Ints, pairs: Ints) -> Outcomes:
        """Give two rows for each pair of its asset, as `AssetArrays.unit_outcomes` describes."""
        origin = np.repeat(np.arange(len(pairs)), 2)
        choices = self.pairs.take(pairs[origin], asset[origin])
        failures = np.tile([0.0, 1.0], len(pairs))
        survival = choices.look_up(self.survival, choices.running)
        expected = choices.look_up(self.failures, choices.running)
        return self._tabulate(choices, origin, failures, np.where(failures > 0, expected, survival))

    def _outcome_source(self, asset: int) -> OutcomeSource | None:
        own = Periods([ages.of_asset(asset) for ages in self.generations])
        if not own.failures.any():
            return None
        if own.is_repaired.any():
            # A period may have very many repairs, so its outcomes are listed only when they are asked for.
            return own.outcomes
        return store_outcomes(own.outcomes(np.arange(len(own.pair_state)), None))

    def outcomes(self, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        """List the outcomes of some pairs of a single asset, one for each number of failures, or draw one for each."""
        running = self.pairs.running[pairs]
        law = (self.is_repaired[running], self.failures[running], self.survival[running])
        origin, failures, probability = count_failures(*law, random)
        return self._tabulate(self.pairs.take(pairs[origin]), origin, failures, probability)

    def _tabulate(self, choices: Choices, origin: Ints, failures: Floats, probability: Floats) -> Outcomes:
        """Complete a table that has one of the `choices`, with its number of `failures`, in each row."""
        is_lost = (failures > 0) & ~self.is_repaired[choices.running]
        next_state = np.where(is_lost, self.renewed_state, self.older_state[choices.running])
        amounts = self.amounts(choices, failures)
        return Outcomes(origin, probability, next_state, amounts.pop("cost"), amounts)


def _measure_of(name: str, ages: Ages) -> np.ndarray:
    return ages.measures[name]


def _state_columns(max_ages: Sequence[int]) -> dict[str, list[str]]:
    prefixes = zip(("", SUCCESSOR_LABEL), max_ages, strict=False)
    return {"state": [f"{prefix}{age}" for prefix, max_age in prefixes for age in range(1, max_age + 1)]}
