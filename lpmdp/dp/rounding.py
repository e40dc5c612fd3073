"""A short search for a good deterministic policy near a randomised optimum.

The search evaluates a fixed number of policies at most, so its answer never depends on the machine's speed. If the
MDP has no more policies than that, all are tried, and the answer is proved. Otherwise it starts from the *roundings*
of the optimum, which each keep one of the actions of every mix, and changes their actions one state at a time.
`lp/deterministic.py` has the complete search, which can take far longer.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.dp.evaluation import Evaluator
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum, Policy
from lpmdp.mdp.check import TOLERANCE

# This many evaluations of a small model take a few per cent of the time of a whole command.
_MAX_EVALUATIONS = 64
# A large model gets fewer, so that the entries of the transition matrix times the evaluations stay under this.
_MAX_WORK = 200_000
# Any model gets both roundings of one mix.
_MIN_EVALUATIONS = 2


@dataclass(frozen=True)
class Rounding:
    """The best deterministic policy within the limits that the search found, or None if it found none."""

    plan: EvaluatedPolicy | None
    is_complete: bool
    """Whether every deterministic policy of the MDP was tried."""


def round_optimum(optimum: Optimum, regret: Floats) -> Rounding:
    """Search near `optimum`. `regret` is each pair's reduced cost, which says which changes to try first."""
    search = _Search(optimum)
    mdp = optimum.plan.mdp
    has_choice = np.flatnonzero(mdp.choices > 1)
    # The first test keeps the product, which is at least 2 for each state with a choice, from overflowing.
    if len(has_choice) < search.allowance and np.prod(mdp.choices[has_choice], dtype=float) <= search.allowance:
        options = [range(mdp.first_pair[state], mdp.first_pair[state + 1]) for state in range(mdp.state_count)]
        for chosen in itertools.product(*options):
            search.consider(np.array(chosen))
        return Rounding(search.best, is_complete=True)

    for pairs in search.candidates(regret):
        search.consider(pairs)
        if len(search.tried) >= search.allowance:
            break
    return Rounding(search.best, is_complete=False)


class _Search:
    """The policies tried so far, with the best one within the limits and the nearest one outside them."""

    def __init__(self, optimum: Optimum) -> None:
        self._optimum = optimum
        self._mdp = optimum.plan.mdp
        self._evaluator = Evaluator(self._mdp, rows=optimum.rows)
        self.allowance = int(np.clip(_MAX_WORK // self._mdp.kernel.nonzeros, _MIN_EVALUATIONS, _MAX_EVALUATIONS))
        self.tried: set[bytes] = set()
        self.best: EvaluatedPolicy | None = None
        self._nearest: EvaluatedPolicy | None = None
        self._least_excess = np.inf

    def consider(self, pairs: Ints) -> None:
        key = pairs.astype(np.int64).tobytes()
        if key in self.tried:
            return
        clock.stop_if_out_of_time("looking for a deterministic policy")
        self.tried.add(key)
        plan = self._evaluator.evaluate(Policy.of(pairs))
        excess = max(plan.excess(row) for row in self._optimum.rows)
        if excess <= TOLERANCE:
            # A change that gains only rounding error would lengthen the report for nothing.
            if self.best is None or plan.cost < self.best.cost - TOLERANCE * abs(self.best.cost):
                self.best = plan
        elif excess < self._least_excess - TOLERANCE:
            self._nearest = plan
            self._least_excess = excess

    def candidates(self, regret: Floats) -> Iterator[Ints]:
        """Yield the roundings, and then single changes to the best policies so far, the least harmful first."""
        mdp = self._mdp
        policy = self._optimum.plan.policy
        main = policy.main_pairs(mdp)
        mixed_pairs = policy.pairs[policy.probability < 1]
        mixed_states = mdp.state_of(mixed_pairs)
        states = np.unique(mixed_states)
        for chosen in itertools.product(*(mixed_pairs[mixed_states == state] for state in states)):
            pairs = main.copy()
            pairs[states] = chosen
            yield pairs

        # To first order, a change costs its regret on each visit to its state. An unvisited state changes nothing.
        visits = mdp.per_pair(self._optimum.plan.state_occupation)
        is_useful = (visits > 0) & np.isfinite(regret)
        is_useful[policy.pairs[policy.probability == 1]] = False
        changes = np.flatnonzero(is_useful)
        for pair in changes[np.argsort(visits[changes] * regret[changes], kind="stable")]:
            for base in (self.best, self._nearest):
                if base is not None:
                    pairs = base.policy.pairs.copy()
                    pairs[mdp.state_of(np.array([pair]))] = pair
                    yield pairs
