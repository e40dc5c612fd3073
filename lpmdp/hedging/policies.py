"""A policy that is shared by several MDPs, and its checked cost in each of them.

Scenarios may number their states differently, or have different states, so a shared policy is kept by label.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted
from lpmdp.checks.certificate import certify_cost
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.structure import closure, reachable

NamedPolicy = dict[str, str]
"""A deterministic stationary policy: the label of the action to take in the state with each label."""

# Up to this many states, reachability by repeated products is quicker than setting up a graph search.
_FEW_STATES = 30


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    """One scenario's MDP after its rules, with the rows of its limits."""

    mdp: MDP
    rows: Sequence[Row] = ()
    optimum: float | None = None
    """The scenario's own optimal cost rate, in the user's sign, or None if its limits cannot be met."""


@dataclass(frozen=True, eq=False)
class PolicyCost:
    """What a shared policy does in one scenario."""

    plan: EvaluatedPolicy
    cost_rate: float
    broken: tuple[str, ...]
    """The names of the limits that the policy breaks."""
    check: Check
    """The certificate that the policy costs what is reported."""


def pair_labels(mdp: MDP) -> list[tuple[str, str]]:
    """Return the label of each pair's state and action."""
    pairs = np.arange(mdp.pair_count)
    states = mdp.states.texts
    actions = mdp.actions.texts
    positions = zip(mdp.state_of(pairs).tolist(), mdp.action_of(pairs).tolist(), strict=True)
    return [(str(states[state]), str(actions[action])) for state, action in positions]


def reached_states(mdp: MDP, pairs: Ints) -> Bools:
    """Mark the states that can be reached from the start by the policy that takes these pairs."""
    kernel = mdp.kernel.take(pairs)
    continues = (mdp.stop_probability[pairs] < 1).astype(float)
    if mdp.state_count <= _FEW_STATES or kernel.nonzeros > kernel.work:
        return closure(lambda sources: kernel.spread(continues * sources), mdp.start > 0)
    moves = sparse.csr_array(sparse.diags_array(continues) @ kernel.matrix())
    moves.eliminate_zeros()
    return reachable(moves, mdp.start > 0)


def policy_in(mdp: MDP, named: Mapping[str, str]) -> Policy:
    """Return a shared policy as a policy of one MDP. A state that it never reaches need not have an allowed action."""
    is_taken = np.array([named.get(state) == action for state, action in pair_labels(mdp)])
    pairs = mdp.argmin_by_state(np.where(is_taken, 0.0, 1.0))
    has_no_action = ~is_taken[pairs]
    if has_no_action.any():
        has_no_action &= reached_states(mdp, pairs)
    if has_no_action.any():
        state = str(mdp.states.texts[int(has_no_action.argmax())])
        if state in named:
            raise InputError(
                f"the policy takes the action {quoted(named[state])} in state {quoted(state)}, "
                "which this scenario does not allow."
            )
        raise InputError(f"the policy has no action for state {quoted(state)}, which it reaches in this scenario.")
    return Policy.of(pairs)


def evaluate_named(mdp: MDP, rows: Sequence[Row], named: Mapping[str, str]) -> EvaluatedPolicy:
    """Evaluate a shared policy in one scenario, without checking the figures."""
    plan = Evaluator(mdp, FINE_ACCURACY, rows).evaluate(policy_in(mdp, named))
    if not rows:
        return plan
    # Rounding may leave a trace of flow in a state that is never reached, which would break a limit of 0.
    return replace(plan, occupation=plan.occupation * reached_states(mdp, plan.policy.pairs))


def cost_policy(mdp: MDP, rows: Sequence[Row], named: Mapping[str, str]) -> PolicyCost:
    """Evaluate a shared policy in one scenario, certify its cost, and list the limits that it breaks."""
    plan = evaluate_named(mdp, rows, named)
    broken = tuple(row.name for row in rows if plan.excess(row) > TOLERANCE)
    return PolicyCost(plan, plan.cost_rate, broken, certify_cost(plan, Oracle()))
