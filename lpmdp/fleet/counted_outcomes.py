"""A compact store of the outcomes of pairs whose amounts are linear in a random number of failures.

A pair with Poisson repairs has dozens of outcomes, and a large fleet has millions of such pairs. So only the amounts
with no failure and the amounts for each failure are kept, and the outcomes are listed when they are asked for.
"""

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints, compact, pick, squeeze_constant
from lpmdp.mdp.outcome import Outcomes
from lpmdp.problems.common.failure_counts import count_failures


class _Linear:
    """An amount of each pair, as a linear function of the number of failures."""

    def __init__(self, unit_amounts: Floats) -> None:
        self.intercept = squeeze_constant(unit_amounts[::2].copy())
        self.slope = squeeze_constant(unit_amounts[1::2] - unit_amounts[::2])

    def at(self, pairs: Ints, failures: Floats) -> Floats:
        return pick(self.intercept, pairs) + failures * pick(self.slope, pairs)


class CountedOutcomes:
    """The source of outcomes for pairs whose `unit` outcomes are as `AssetArrays.unit_outcomes` gives them."""

    def __init__(self, unit: Outcomes, is_repaired: Bools) -> None:
        self._is_repaired = is_repaired
        self._survival = squeeze_constant(unit.probability[::2].copy())
        self._expected = unit.probability[1::2].copy()
        self._next_state = unit.next_state.reshape(-1, 2)
        self._cost = _Linear(unit.cost)
        measures = {name: _Linear(amounts) for name, amounts in unit.measures.items()}
        self._measures = {name: amounts for name, amounts in measures.items() if compact(amounts.slope).any()}

    def __call__(self, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        law = (self._is_repaired[pairs], self._expected[pairs], pick(self._survival, pairs))
        origin, failures, probability = count_failures(*law, random)
        pairs = pairs[origin]
        return Outcomes(
            origin=origin,
            probability=probability,
            next_state=self._next_state[pairs, (failures > 0).astype(int)],
            cost=self._cost.at(pairs, failures),
            measures={name: amounts.at(pairs, failures) for name, amounts in self._measures.items()},
        )
