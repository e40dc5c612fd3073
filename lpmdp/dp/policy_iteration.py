"""Policy iteration (Howard, 1960), which alternates two steps until the policy no longer changes.

1. Evaluation: find the values v of the current policy.
2. Improvement: switch each state to the action with the least Q(s, a) = c(s, a) + β·P(s, a)·v.

A policy is a basis of the dual linear program, so this is the simplex method with many pivots at once. Under the
average criterion it is the multichain version (Puterman, 1994): a state first looks for a lower gain, and then, among
the actions that keep its gain, for a lower relative value.

There are three departures from the textbook. While many states still switch, each policy is evaluated only roughly, as
in modified policy iteration; the last policy is always evaluated in full. A state switches only if it gains more than
the numerical error. A finite horizon with large stages is solved by backward induction instead.

On a large model the improvement step passes over states that cannot switch: see `lpmdp.dp.action_elimination`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, max_abs, pick
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.induction import has_large_stages
from lpmdp.dp.sweeps import Improvement, bellman_sweep
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP, Values

# Rounding can move a Q-value by this share of the sizes of its terms, which is about a hundred units in the last place.
_ROUNDING = 2e-14
# A rough evaluation shrinks the residual to this share, which is enough to show most of the switches.
_ROUGH_RESIDUAL_SHARE = 0.04
# Rough evaluations do not guarantee progress, so they end after this many iterations.
_MAX_ROUGH_ITERATIONS = 40
# The policy has nearly converged once at most one state in this many switches.
_STATES_PER_SWITCH = 2000
# Its residual is then shrunk to this share, which shows the last close calls, so that one full evaluation is enough.
_CLOSE_RESIDUAL_SHARE = 1e-3
# An oracle's values only start a check, so they need one digit less than shadow prices do.
_ORACLE_ACCURACY = 10 * FINE_ACCURACY


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """A deterministic policy, as one pair for each state.

    If `finished` is true, the policy is optimal and `values` are its values. Otherwise `values` are those of the last
    policy that was evaluated, and may be rough.
    """

    pairs: Ints
    values: Values
    finished: bool = True
    occupation: Floats | None = None
    """An unrefined occupation measure, if one was asked for and could be computed in a second thread."""


def policy_iteration(
    evaluator: Evaluator,
    cost: Floats,
    start: GreedyPolicy | Ints | None = None,
    rounds: int = 0,
    with_occupation: bool = False,
) -> GreedyPolicy:
    """Find the deterministic policy that minimises `cost`, an amount for each pair of the evaluator's MDP.

    `start` is the first policy: an earlier result, or one pair for each state. If `rounds` is above 0, stop after that
    many improvements. If `with_occupation` is true, also compute the occupation measure where a second thread can.
    """
    if has_large_stages(evaluator.mdp):
        return GreedyPolicy(*evaluator.induction.backward(cost))
    policy, guess = _initial_policy(evaluator, cost, start)
    steps = _Steps(evaluator, cost, guess, with_occupation)
    if with_occupation and isinstance(start, GreedyPolicy):
        steps.occupation = start.occupation
    iteration = 0
    while True:
        iteration += 1
        values = steps.evaluate(policy)
        improved = steps.improve(policy, values, iteration)
        if improved is None:
            return GreedyPolicy(policy, values, occupation=steps.occupation)
        if clock.out_of_time():
            return GreedyPolicy(policy, values, finished=False)
        if iteration == rounds:
            return GreedyPolicy(improved, values, finished=False)
        policy = improved


class _Steps:
    """The two steps of policy iteration, with the guesses and the accuracy that pass from one iteration to the next."""

    def __init__(self, evaluator: Evaluator, cost: Floats, guess: Values | None, with_occupation: bool) -> None:
        self.occupation: Floats | None = None
        self._evaluator = evaluator
        self._screen = evaluator.new_screen()
        self._cost = cost
        self._guess = guess
        self._with_occupation = with_occupation
        # A share of 0 asks for a full evaluation.
        self._residual_share = _ROUGH_RESIDUAL_SHARE
        self._visited_policies: set[int] = set()

    def evaluate(self, policy: Ints) -> Values:
        """Compute the policy's values, starting from those of the previous policy."""
        accuracy = self._evaluator.accuracy
        chain = self._chain = self._evaluator.chain(Policy.of(policy))
        solve_values = partial(chain.values, self._cost, self._guess, accuracy, self._residual_share)
        if self._with_occupation and not self._residual_share and chain.can_solve_in_parallel():
            solve_occupation = partial(chain.flow_from_start, self.occupation, accuracy)
            values, self.occupation = chain.solve_all([solve_values, solve_occupation])
        else:
            values = solve_values()
        self._guess = values
        return values

    def improve(self, policy: Ints, values: Values, iteration: int) -> Ints | None:
        """Switch every state that has a better action. Return None if the policy, just evaluated, is optimal."""
        is_accurate = self._chain.is_exact or not self._residual_share
        states, q = self._screen.rank(self._cost, values, policy)
        gaining = np.flatnonzero(q.least < q.own)
        tolerance = self._rounding_error(policy, values, states[gaining])
        if is_accurate and len(gaining):
            tolerance += self._evaluation_error(values, states, q)[gaining]
        switching = gaining[q.own[gaining] - q.least[gaining] > tolerance]
        if is_accurate and (not len(switching) or self._is_revisited(policy)):
            return None
        clock.progress(f"policy iteration: round {iteration}, {len(switching):,} states change")
        if not len(switching) or iteration >= _MAX_ROUGH_ITERATIONS:
            self._residual_share = 0.0
        elif len(switching) <= len(policy) // _STATES_PER_SWITCH:
            self._residual_share = min(self._residual_share, _CLOSE_RESIDUAL_SHARE)
        improved = policy.copy()
        improved[states[switching]] = q.pairs[switching]
        return improved

    def _rounding_error(self, policy: Ints, values: Values, states: Ints) -> Floats:
        """Return, for each of these states, the gain in Q-value that rounding alone could explain."""
        return _ROUNDING * (np.abs(values.relative[states]) + np.abs(pick(self._cost, policy[states])))

    def _evaluation_error(self, values: Values, states: Ints, q: Improvement) -> Floats:
        """Return, for each of the states that `q` ranks, the gain that the linear solver's residual could explain.

        The residual can be in both Q-values, so it counts twice. In each state it is capped at a few times the accuracy
        of that state's value, so that a large value elsewhere cannot hide a switch.
        """
        evaluator = self._evaluator
        step_costs = pick(self._chain.sojourn_time, states) * evaluator.mdp.state_values(values)[states]
        residual = max_abs((q.own - values.relative[states])[np.isfinite(q.own)])
        return 2 * np.minimum(residual, 3 * evaluator.accuracy * np.abs(step_costs))

    def _is_revisited(self, policy: Ints) -> bool:
        """Record the policy, and say whether it came up before. Only tied actions, taking turns, can cause that."""
        key = hash(policy.tobytes())
        is_revisited = key in self._visited_policies
        self._visited_policies.add(key)
        return is_revisited


def _initial_policy(
    evaluator: Evaluator, cost: Floats, start: GreedyPolicy | Ints | None
) -> tuple[Ints, Values | None]:
    """Return the first policy, and a guess at its values if there is one."""
    if isinstance(start, GreedyPolicy):
        return start.pairs, start.values
    if start is not None:
        return start, None
    # Looking one step beyond the cheapest action costs less than the iteration that it saves.
    cheapest = evaluator.mdp.argmin_by_state(cost)
    q = bellman_sweep(evaluator.mdp, cost, Values(0.0, cost.take(cheapest)), cheapest, evaluator.is_compiled)
    return np.where(q.least < q.own, q.pairs, cheapest), None


class Oracle:
    """A function that returns the optimal values of any cost on any MDP. It reuses its work on the last MDP."""

    def __init__(self) -> None:
        self._evaluator: Evaluator | None = None

    def __call__(self, mdp: MDP, cost: Floats) -> Values:
        if self._evaluator is None or self._evaluator.mdp is not mdp:
            self._evaluator = Evaluator(mdp, _ORACLE_ACCURACY)
        if mdp.width == 1:
            return self._evaluator.chain(Policy.of(mdp.first_pair[:-1])).values(cost, None, self._evaluator.accuracy)
        return policy_iteration(self._evaluator, cost, mdp.argmin_by_state(cost)).values
