"""The capability to build many assets of one model at once, each with its own values of the numeric keys."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.outcome import Outcomes, OutcomeSource
from lpmdp.mdp.pairs import Pairs, first_pairs, stochastic


@dataclass(frozen=True, eq=False)
class AssetArrays:
    """The undiscounted MDPs of several assets, which share their states, their pairs and their possible next states.

    The first axis of `probability`, `cost`, `measures` and `resale` is the asset. They may be read-only views.
    """

    states: Labels
    actions: Labels
    pair_state: Ints
    action: Ints
    next_state: Ints
    """By pair and branch. Two branches of a pair may lead to the same state."""
    probability: Floats
    """By asset, pair and branch."""
    cost: Floats
    measures: Mapping[str, Floats]
    """The kind's own measures, without those of the model's `measures` key."""
    resale: Floats
    """What the asset would fetch, by asset and state."""
    outcome_source: Callable[[int], OutcomeSource | None]
    """Gives the amounts by outcome of the asset at a position, or None if they do not vary."""
    is_repaired: Bools
    """By pair, whether failures are repaired, so that their number is Poisson. Otherwise it is 0 or 1."""
    unit_outcomes: Callable[[Ints, Ints], Outcomes]
    """Given assets and a pair of each, gives two rows for each pair: one with no failure, and one with one failure.

    Every amount is linear in the number of failures, so these rows determine all the outcomes. In place of a
    probability, the first has that of not losing the unit, and the second has the expected number of failures.
    """

    def pairs(self, asset: int) -> Pairs:
        """Return one asset's state-action pairs, from which `build_mdp` makes its MDP."""
        pair_count, branch_count = self.next_state.shape
        state_count = self.resale.shape[1]
        rows = np.tile(np.arange(pair_count), branch_count)
        entries = (self.probability[asset].T.ravel(), (rows, self.next_state.T.ravel()))
        matrix = sparse.csr_array(entries, shape=(pair_count, state_count))
        return Pairs(
            first_pair=first_pairs(self.pair_state, state_count),
            cost=np.array(self.cost[asset]),
            kernel=stochastic(matrix, matrix.sum(axis=1)),
            measures={name: np.array(amounts[asset]) for name, amounts in self.measures.items()},
            states=self.states,
            actions=self.actions,
            action=self.action,
            by_outcome=self.outcome_source(asset),
        )


class PerAsset(ABC):
    """A kind that builds many assets in one vectorised call."""

    @abstractmethod
    def per_asset_keys(self) -> list[str]:
        """List the dotted keys that `build_assets` takes as columns. None of them changes the states or the pairs."""

    @abstractmethod
    def risk_columns(self) -> list[str]:
        """List the covariates and exposures that the model's lifetimes were fitted with."""

    @abstractmethod
    def with_successor(self) -> Self:
        """Return the same model with separate states for the unit in place, as a `frailty` needs."""

    @abstractmethod
    def build_assets(
        self,
        count: int,
        columns: Mapping[str, Floats],
        risk: Floats | None = None,
        frailty: Floats | None = None,
        place: Callable[[int], str] = str,
        risk_values: Mapping[str, Sequence[Any]] | None = None,
    ) -> AssetArrays:
        """Build `count` assets, whose values of some dotted keys are in `columns`.

        `risk_values` holds each asset's values of the `risk_columns`. Alternatively, `risk` holds the hazard ratios
        that follow from them. `frailty` multiplies the hazard of the unit in place, and not that of its successors.
        An error names an asset as `place(position)`.
        """
