"""Robust policy iteration (Iyengar, 2005), which solves the robust Bellman equation

    v(s) = min over a of  max over p within the intervals of  Σ p(j)·(c(j) + β(j)·v(next state of j)).

1. Evaluation: find the policy's worst-case values. That is nature's own MDP, which policy iteration solves in turn.
2. Improvement: switch each state to the action with the least worst-case Q-value.

The first iterations improve the policy and nature's rows at once, from rough values (Pollatschek and Avi-Itzhak, 1969).
That is Newton's method, which is quick but can cycle. The later ones keep to the two steps above, which converge.

A large model with a horizon needs no iteration. Robust backward induction solves each stage once, from the last.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, max_abs
from lpmdp.dp.evaluation import FINE_ACCURACY, Chain
from lpmdp.dp.linear import MethodMemory
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP, Values
from lpmdp.robust.nature import Nature

# The error allowed in the values, as a share of the largest. It leaves the certificate a wide margin.
_ACCURACY = 100 * FINE_ACCURACY
# Rounding can move a Q-value by this share of the sizes of its terms, which is about a hundred units in the last place.
_ROUNDING = 2e-14
# Newton's method converges well within this many iterations, unless it cycles.
_MAX_JOINT_ITERATIONS = 25
# A rough evaluation shrinks the residual to this share, which is enough to show most of the switches.
_ROUGH_RESIDUAL_SHARE = 0.02
# The policy has nearly converged, and is evaluated in full, once at most one state in this many switches.
_STATES_PER_SWITCH = 2000


@dataclass(frozen=True, eq=False)
class RobustPolicy:
    """A deterministic policy with its worst-case values. If `finished` is true, no policy has a better worst case."""

    pairs: Ints
    values: Values
    probability: Floats
    """Nature's choice for every outcome of every pair, against these values."""
    finished: bool


def robust_policy_iteration(nature: Nature, policy: Ints, values: Values) -> RobustPolicy:
    """Find the policy with the least worst-case cost, from a first policy and a guess at its values.

    If the time limit comes first, return the latest policy, with its own worst-case values.
    """
    if nature.can_respond_by_stage and not clock.out_of_time():
        return _induct_backwards(nature, policy)
    steps = _Steps(nature, values)
    policy = steps.improve_jointly(policy)
    visited: set[int] = set()
    while True:
        steps.evaluate_worst_case(policy)
        visited.add(hash(policy.tobytes()))
        improved = steps.improve(policy)
        # Only tied actions, taking turns, can bring a policy back.
        finished = hash(improved.tobytes()) in visited
        if finished or clock.out_of_time():
            return RobustPolicy(policy, steps.values, nature.probability, finished)
        policy = improved


def _induct_backwards(nature: Nature, preferred: Ints) -> RobustPolicy:
    """Solve a model with a horizon. A state keeps its `preferred` pair unless another gains more than rounding."""
    mdp = nature.mdp
    assert mdp.stages is not None
    switches = np.zeros(mdp.state_count, dtype=bool)
    values = np.zeros(mdp.state_count)
    q = np.zeros(mdp.pair_count)
    for first, end in reversed(list(itertools.pairwise(mdp.stages.tolist()))):
        pairs = slice(mdp.first_pair[first], mdp.first_pair[end])
        q[pairs] = nature.respond_in_stage(pairs, values)
        least = np.minimum.reduceat(q[pairs], mdp.first_pair[first:end] - pairs.start)
        kept = q[preferred[first:end]]
        switches[first:end] = kept - least > _ROUNDING * np.abs(least)
        values[first:end] = np.where(switches[first:end], least, kept)
    policy = preferred.copy()
    policy[switches] = mdp.argmin_by_state(q, np.flatnonzero(switches))
    return RobustPolicy(policy, Values(0.0, values), nature.probability, finished=True)


def evaluate_worst_case(nature: Nature, policy: Ints, values: Values) -> RobustPolicy:
    """Find the worst-case values of one policy, from a guess at them."""
    steps = _Steps(nature, values)
    steps.evaluate_worst_case(policy)
    return RobustPolicy(policy, steps.values, nature.probability, finished=False)


class _Steps:
    """The steps of the iteration. Between any two, nature's rows and the Q-values `q` answer the current `values`."""

    def __init__(self, nature: Nature, values: Values) -> None:
        self._nature = nature
        self._mdp = nature.mdp
        self._memory = MethodMemory.first(nature.mdp.kernel)
        self.values = values
        self.q = nature.respond(values)
        self._tolerance: Floats | float = self._rounding()

    def improve_jointly(self, policy: Ints) -> Ints:
        """Improve the policy and nature's rows together, until few states switch."""
        for iteration in itertools.count(1):
            improved = self.improve(policy)
            switches = int(np.count_nonzero(improved != policy))
            clock.progress(f"robust policy iteration: round {iteration}, {switches:,} states change")
            policy = improved
            has_settled = iteration > 1 and switches <= len(policy) // _STATES_PER_SWITCH
            if has_settled or iteration > _MAX_JOINT_ITERATIONS or clock.out_of_time():
                break
            self._evaluate(policy, _ROUGH_RESIDUAL_SHARE)
        return policy

    def evaluate_worst_case(self, policy: Ints) -> None:
        """Alternate between the policy's values and nature's rows, until nature gains no more than numerical error."""
        visited: set[int] = set()
        while True:
            chain, q_before = self._evaluate(policy, 0.0)
            # The linear solver's residual can be in both Q-values, so it counts twice. In each state it is capped by
            # the accuracy of that state's value, so that a large value elsewhere cannot hide a gain.
            allowed = _ACCURACY * np.abs(chain.stop_probability * chain.state_values(self.values))
            residual = max_abs(q_before - self.values.relative)
            self._tolerance = self._rounding() + 2 * np.minimum(residual, 3 * allowed)
            if np.all(self.q.take(policy) - q_before <= self._tolerance):
                return
            # Only tied outcomes, taking turns, can bring the same Q-values back.
            key = hash(q_before.tobytes())
            if key in visited:
                return
            visited.add(key)

    def improve(self, policy: Ints) -> Ints:
        """Switch every state whose best action gains more than numerical error could explain."""
        mdp = self._mdp
        switching = np.flatnonzero(self.q.take(policy) - mdp.min_by_state(self.q) > self._tolerance)
        improved = policy.copy()
        improved[switching] = mdp.argmin_by_state(self.q, switching)
        return improved

    def _evaluate(self, policy: Ints, roughly: float) -> tuple[MDP, Floats]:
        """Solve for the policy's values at nature's rows, and let nature respond to them.

        Return the chain that was solved, and its own Q-values, which are those before the response.
        """
        chain = self._nature.markov_chain(policy)
        equations = Chain(chain, Policy.of(chain.first_pair[:-1]), self._memory)
        self.values = equations.values(chain.cost, self.values, _ACCURACY, roughly)
        self.q = self._nature.respond(self.values)
        self._tolerance = self._rounding()
        return chain, chain.q_values(chain.cost, self.values)

    def _rounding(self) -> Floats:
        """Return the rounding error of each state's best Q-value."""
        mdp = self._mdp
        level_term = self.values.level * mdp.stop_probability[mdp.first_pair[:-1]]
        return _ROUNDING * (np.abs(self.values.relative) + np.abs(level_term))
