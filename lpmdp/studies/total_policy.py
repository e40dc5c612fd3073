"""A given policy under the total criterion: whether it is sure to end, and what it costs until then.

Let Q be the policy's transition matrix among the states that it reaches before the end. If each of those can reach a
terminal state, then I − Q is invertible. The values are v = (I − Q)⁻¹·c, and the visits are x = start·(I − Q)⁻¹.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.model import Values
from lpmdp.mdp.own_policy import policy_from_objects
from lpmdp.mdp.policy_table import policy_from_table, require_rows
from lpmdp.solving.context import Context
from lpmdp.solving.given_policy import GivenPolicy, PolicySource, table_of
from lpmdp.tables.reading import read_table
from lpmdp.total.evaluation import Equations
from lpmdp.total.graph import Graph, reached_from


def given_total_policy(context: Context, source: PolicySource) -> GivenPolicy:
    """Read a policy, and evaluate it until the end. A table may leave out the states that the policy never visits."""
    mdp = context.built()
    graph = Graph.of(mdp)
    if isinstance(source, Mapping) or callable(source):
        return GivenPolicy(None, _evaluate_until_end(graph, policy_from_objects(mdp, source)))
    table = table_of(source)
    sheet = read_table(table, context.problem.policy_roles, name="the policy")
    policy = policy_from_table(mdp, sheet, sheet.labels("action", mdp.actions.texts), may_omit=True)
    present = {mdp.states.find(label) for label in sheet.labels("state", mdp.states.texts)}
    needed = _find_visited(graph, policy) & (mdp.choices > 1)
    require_rows(mdp, sheet, present, np.flatnonzero(needed).tolist())
    unused = [name for name in sheet.cast if name not in ("state", "action", "probability")]
    notes = [f"{sheet.name}: this model has no use for the column {sheet.column(name)}." for name in unused]
    return GivenPolicy(None, _evaluate_until_end(graph, policy), sheet.not_using(*unused).noting(*notes))


def visited_values(plan: EvaluatedPolicy) -> dict[str, float]:
    """Return the value of each state that the policy can visit before the end, by its label."""
    is_visited = _find_visited(Graph.of(plan.mdp), plan.policy)
    values = zip(plan.labelled_values.items(), is_visited, strict=True)
    return {label: value for (label, value), is_listed in values if is_listed}


def _edges_before_end(graph: Graph, policy: Policy) -> sparse.csr_array:
    return graph.edges(policy.pairs[~graph.terminal[graph.state[policy.pairs]]])


def _find_visited(graph: Graph, policy: Policy) -> Bools:
    return reached_from(_edges_before_end(graph, policy), graph.mdp.start > 0) & ~graph.terminal


def _evaluate_until_end(graph: Graph, policy: Policy) -> EvaluatedPolicy:
    """Return the policy with its expected visits and its values. A state that it never visits is given the value 0."""
    mdp = graph.mdp
    is_visited = _find_visited(graph, policy)
    is_trapped = is_visited & ~reached_from(_edges_before_end(graph, policy).T, graph.terminal)
    if is_trapped.any():
        raise InputError(
            f"this policy can reach state {quoted(mdp.states.texts[int(is_trapped.argmax())])} and never ends from "
            "there, so it has no total. Give a policy that reaches a terminal state from every state that it visits."
        )
    weights = graph.mix(policy.pairs, policy.probability)
    equations = Equations(graph, weights, is_visited)
    occupation = equations.visits(mdp.start)[graph.state[policy.pairs]] * policy.probability
    return EvaluatedPolicy(mdp, policy, occupation, Values(0.0, equations.values(weights @ mdp.cost)))


def certify_given_total(plan: EvaluatedPolicy) -> Check:
    """Bound the error of the policy's total by the residuals of its equations, taken from the MDP's own rows.

    If t ≥ 0 and t − Q·t ≥ m > 0 in every state, then the policy ends, and its expected number of steps is at most
    t / m. The error of the total is at most that number times the largest residual.
    """
    mdp = plan.mdp
    graph = Graph.of(mdp)
    is_visited = _find_visited(graph, plan.policy)
    visited = np.flatnonzero(is_visited)
    weights = graph.mix(plan.policy.pairs, plan.policy.probability)
    chain = (weights[visited] @ mdp.kernel.matrix())[:, visited]
    cost = weights[visited] @ mdp.cost
    values = plan.values.relative[visited]
    steps = np.abs(Equations(graph, weights, is_visited).values(np.ones(mdp.state_count))[visited])
    margin = (steps - chain @ steps).min(initial=1.0)
    if not margin > 0:
        return Check(False, "the policy takes so long to end that its total cannot be checked")
    rounding = np.finfo(float).eps * (np.abs(cost) + chain @ np.abs(values) + np.abs(values))
    residual = (np.abs(cost + chain @ values - values) + rounding).max(initial=0.0)
    error = float(residual * (mdp.start[visited] @ steps) / margin)
    if error <= TOLERANCE * plan.gross(mdp.cost):
        return Check(True, f"the policy ends with probability 1, and the error of its total is at most {error:.2g}")
    return Check(False, f"the policy ends, but the error of its total could be as much as {error:.2g}")
