"""Policy iteration: evaluate a policy, move each state to its best action, and repeat until none moves.

A policy is a basis of the dual linear program, and this is the simplex method with many pivots at once. While many
states still move, each policy is evaluated only roughly. Under the average criterion a state first looks for a lower
gain, and then, among actions that keep its gain, for a lower relative value.
"""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, largest, pick
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.induction import is_wide
from lpmdp.dp.sweeps import rivals
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP, Values

_ROUNDING = 2e-14
_ROUGHLY = 0.04
_ROUGH_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """One pair for each state, and its values. They are optimal if `finished`."""

    pairs: Ints
    values: Values
    finished: bool = True
    occupation: Floats | None = None
    """A close guess, if one was asked for."""


def policy_iteration(
    evaluator: Evaluator,
    cost: Floats,
    start: GreedyPolicy | Ints | None = None,
    rounds: int = 0,
    with_occupation: bool = False,
) -> GreedyPolicy:
    """With `rounds`, it stops after so many, at a policy that is only better than the start.

    `with_occupation`, a second thread finds that while the last values are found.
    """
    mdp = evaluator.mdp
    if is_wide(mdp):
        return GreedyPolicy(*evaluator.induction.backward(cost))
    values = start.values if isinstance(start, GreedyPolicy) else None
    pairs = (
        start.pairs if isinstance(start, GreedyPolicy) else _first_policy(evaluator, cost) if start is None else start
    )
    roughly, seen, occupation = _ROUGHLY, set(), None
    for round_number in itertools.count(1):
        chain = evaluator.chain(Policy.of(pairs))
        solve = partial(chain.values, cost, values, evaluator.accuracy, roughly)
        if with_occupation and not roughly and chain.shares_its_work():
            values, occupation = chain.together([solve, partial(chain.flow_from_start, occupation, evaluator.accuracy)])
        else:
            values = solve()
        settled = chain.is_exact or not roughly
        ranked = evaluator.eliminator.rank(cost, values, pairs)
        current = ranked.own
        noise = _ROUNDING * (np.abs(values.relative) + np.abs(pick(cost, pairs)))
        if settled:
            # What the solver left over counts as noise, but in no state beyond the accuracy of its own value.
            own = evaluator.accuracy * np.abs(chain.sojourn_time * mdp.state_values(values))
            noise += 2 * np.minimum(largest((current - values.relative)[np.isfinite(current)]), 3 * own)
        moving = np.flatnonzero(current - ranked.least > noise)
        # Rounding can make tied actions take turns, so a policy that comes round again is as good as the rest.
        if settled and (not len(moving) or (key := hash(pairs.tobytes())) in seen):
            break
        if settled:
            seen.add(key)
        if clock.out_of_time():
            return GreedyPolicy(pairs, values, finished=False)
        clock.progress(f"policy iteration: round {round_number}, {len(moving):,} states change")
        if len(moving) <= mdp.state_count // 2000 or round_number >= _ROUGH_ROUNDS:
            roughly = 0.0
        pairs = pairs.copy()
        pairs[moving] = ranked.pairs[moving]
        if round_number == rounds:
            return GreedyPolicy(pairs, values, finished=False)
    assert values is not None
    return GreedyPolicy(pairs, values, occupation=occupation)


def _first_policy(evaluator: Evaluator, cost: Floats) -> Ints:
    """Looking one step ahead costs less than the round that it saves."""
    cheapest = evaluator.mdp.argmin_by_state(cost)
    ranked = rivals(evaluator.mdp, cost, Values(0.0, cost.take(cheapest)), cheapest, evaluator.is_compiled)
    return np.where(ranked.least < ranked.own, ranked.pairs, cheapest)


class Oracle:
    """Gives the optimal values of any cost on any MDP, and keeps its work on the last."""

    def __init__(self) -> None:
        self._evaluator: Evaluator | None = None

    def __call__(self, mdp: MDP, cost: Floats) -> Values:
        if self._evaluator is None or self._evaluator.mdp is not mdp:
            self._evaluator = Evaluator(mdp, 10 * FINE_ACCURACY)
        if mdp.width == 1:
            return self._evaluator.chain(Policy.of(mdp.first_pair[:-1])).values(cost, None, self._evaluator.accuracy)
        return policy_iteration(self._evaluator, cost, mdp.argmin_by_state(cost)).values
