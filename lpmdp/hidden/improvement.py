"""Evaluating, improving and shrinking finite-state controllers.

A node's alpha vector holds the expected cost of starting at that node, from each true level. The cost from a belief b
is then the inner product b·α. A backup at b takes one step of dynamic programming from a set of such vectors:

    α[a] = cost[a] + Σ over readings o of  moves[a] · (reading[a, :, o] ∘ α[a, o]),

where α[a, o] is the vector of the set that costs least at the belief after a and o. The backup keeps the action a with
the least b·α[a]. This is point-based value iteration (Pineau, Gordon and Thrun, 2003). We depart from it by turning the
last vectors into the nodes of a controller, which is then evaluated exactly, so no claim rests on the backups.

Throughout this module, `cost` is an array by action and level. Under limits it is the Lagrangian cost.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, inner
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.hidden.controller import Controller, break_false_loops, controller_chain, reachable_states
from lpmdp.hidden.rows import group_rows
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP
from lpmdp.mdp.pomdp import POMDP

# This stands for a node's cost at a level outside its group. It is finite, so that 0 times it is still 0.
_BARRED = 1e200
# An improvement makes about this many backups in all, so a small set of beliefs gets more sweeps.
_BACKUP_BUDGET = 1500
# However many beliefs there are, it makes this many sweeps, so that new vectors can build on each other.
_MIN_SWEEPS = 2
# It makes at most this many, since the exact evaluation that follows does the work of further sweeps.
_MAX_SWEEPS = 10
# After the first sweep, each belief tries only this many actions.
_SHORTLISTED_ACTIONS = 4
# A batch of readings has about this many costs, which fit in the processor's cache.
_BATCH_CELLS = 100_000
# Alpha vectors at new prices only seed the backups, so their evaluator and their solve use these looser accuracies.
_SEED_EVALUATOR_ACCURACY = 1e-7
_SEED_VALUE_ACCURACY = 1e-8
# This weight is added at every level of a node's group, so that a node which is never visited still has a belief.
_WEIGHT_FLOOR = 1e-12
# The occupation measure of a node with fewer visits than this is too inaccurate to give a belief.
_MIN_VISITS = 1e-10
# A shrunken controller is rebuilt up to this many times from its occupation measure. The cheapest version is kept.
_SHRINK_PASSES = 4


@dataclass(frozen=True, eq=False)
class EvaluatedController:
    """A controller, with the solution of its Markov chain."""

    controller: Controller
    cost: Floats
    """The cost that the controller was built and evaluated for."""
    alphas: Floats
    """The expected total of that cost, by starting node and level."""
    chain: MDP
    occupation: Floats
    """The discounted occupation measure, by node and level."""
    seconds: float
    """How long the evaluation took."""

    def total(self, amounts: Floats) -> float:
        """Return the expected discounted total of some amounts, which are given for each state of the chain."""
        return inner(amounts, self.occupation.ravel())

    def expected_cost(self, cost: Floats) -> float:
        """Return the expected discounted total of a cost that is given by action and level."""
        return self.total(cost[self.controller.action].ravel())


def evaluate_controller(pomdp: POMDP, controller: Controller, cost: Floats) -> EvaluatedController:
    """Solve a controller's chain, and let each start begin at the node that costs least for it."""
    began = time.monotonic()
    chain = controller_chain(pomdp, controller)
    clock.stop_if_out_of_time("costing a plan")
    evaluator = Evaluator(chain)
    policy = Policy.of(np.arange(chain.state_count))
    values = chain.state_values(evaluator.chain(policy).values(cost[controller.action].ravel()))
    alphas = _bar_other_groups(pomdp, controller.group, values.reshape(len(controller), -1))

    best_nodes = (pomdp.starts @ alphas.T).argmin(axis=1)
    first = (np.arange(len(controller)) == best_nodes[:, None]).astype(float)
    controller = replace(controller, first=first)
    chain = replace(chain, start=(first.T @ pomdp.starts).ravel())
    clock.stop_if_out_of_time("costing a plan")
    occupation = evaluator.chain(policy).flow(chain.start, 1.0, accuracy=FINE_ACCURACY).clip(min=0)
    occupation = occupation.reshape(alphas.shape) * reachable_states(chain, controller)
    return EvaluatedController(controller, cost, alphas, chain, occupation, time.monotonic() - began)


def evaluate_alphas(pomdp: POMDP, evaluated: EvaluatedController, cost: Floats) -> Floats:
    """Return a controller's alpha vectors for another cost."""
    clock.stop_if_out_of_time("costing a plan")
    chain = evaluated.chain
    controller = evaluated.controller
    system = Evaluator(chain, _SEED_EVALUATOR_ACCURACY).chain(Policy.of(np.arange(chain.state_count)))
    values = chain.state_values(system.values(cost[controller.action].ravel(), accuracy=_SEED_VALUE_ACCURACY))
    return _bar_other_groups(pomdp, controller.group, values.reshape(evaluated.alphas.shape))


def _bar_other_groups(pomdp: POMDP, group: Ints, alphas: Floats) -> Floats:
    """Make each vector prohibitive outside its node's group of levels, where the node's action may not be allowed."""
    return np.where(pomdp.group == group[:, None], alphas, _BARRED)


def back_up(pomdp: POMDP, cost: Floats, beliefs: Floats, alphas: Floats) -> tuple[Ints, Floats]:
    """Make one backup at each belief. Return the best actions, and their new alpha vectors."""
    actions = action_values(pomdp, cost, beliefs, alphas, pomdp.allows(beliefs)).argmin(axis=1)
    return actions, _vectors_of_actions(pomdp, cost, beliefs, alphas, actions)


def action_values(pomdp: POMDP, cost: Floats, beliefs: Floats, alphas: Floats, is_tried: Bools) -> Floats:
    """Return b·α[a] by belief and action. It is infinite for the pairs that `is_tried` does not mark."""
    values = np.where(is_tried, beliefs @ cost.T, np.inf)
    least_by_level = alphas.min(axis=0)
    for action in np.flatnonzero(is_tried.any(axis=0)).tolist():
        rows = np.flatnonzero(is_tried[:, action])
        predicted = beliefs[rows] @ pomdp.moves[action]
        # After a reading that only one level can give, the best vector is the same for every belief.
        level_counts = np.count_nonzero(pomdp.reading[action], axis=0)
        future = predicted @ (least_by_level * pomdp.reading[action][:, level_counts == 1].sum(axis=1))
        for _, levels, joint in _joint_probabilities(predicted, pomdp.reading[action], level_counts > 1, len(alphas)):
            least_costs = (alphas.take(levels, axis=1) @ joint.T).min(axis=0)
            future += least_costs.reshape(len(rows), -1).sum(axis=1)
        values[rows, action] += future
    return values


def _vectors_of_actions(pomdp: POMDP, cost: Floats, beliefs: Floats, alphas: Floats, actions: Ints) -> Floats:
    """Return α[a] for each belief and its own action."""
    vectors = np.empty(beliefs.shape)
    for action in np.unique(actions):
        rows = np.flatnonzero(actions == action)
        readings = np.flatnonzero(pomdp.reading[action].any(axis=0))
        successor = _best_successors(pomdp, beliefs[rows], action, alphas)[:, readings]
        cost_from_next_level = np.einsum("boj,oj->bj", alphas[successor], pomdp.reading[action].T[readings])
        vectors[rows] = cost[action] + cost_from_next_level @ pomdp.moves[action].T
    return _bar_other_groups(pomdp, pomdp.group[beliefs.argmax(axis=1)], vectors)


def _joint_probabilities(
    predicted: Floats, reading: Floats, is_wanted: Bools, vector_count: int
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yield the wanted readings in batches, with the levels that can give them and the unnormalised next beliefs.

    `predicted` has the distribution of the next level for each belief. The next beliefs have a row for each belief and
    reading, and a column for each of those levels, so that one matrix product values a whole batch.
    """
    wanted = np.flatnonzero(is_wanted)
    batch_size = max(1, _BATCH_CELLS // (len(predicted) * max(vector_count, len(reading))))
    for first in range(0, len(wanted), batch_size):
        clock.stop_if_out_of_time("improving a plan")
        readings = wanted[first : first + batch_size]
        likelihood = reading.T[readings]
        levels = np.flatnonzero(likelihood.any(axis=0))
        joint = predicted.take(levels, axis=1)[:, None, :] * likelihood.take(levels, axis=1)
        yield readings, levels, joint.reshape(-1, len(levels))


def _best_successors(pomdp: POMDP, beliefs: Floats, action: int, alphas: Floats) -> Ints:
    """Return the index of the cheapest alpha vector after the action, by belief and reading.

    If a belief rules a reading out, the vector is chosen by the reading's likelihood alone.
    """
    reading = pomdp.reading[action]
    # A vector that is barred at any level which can give a reading must not follow that reading.
    is_unusable = (reading.T > 0).astype(float) @ (alphas >= _BARRED).T > 0
    by_likelihood = np.where(is_unusable, np.inf, reading.T @ alphas.T).argmin(axis=1)
    successor = np.tile(by_likelihood, (len(beliefs), 1))
    predicted = beliefs @ pomdp.moves[action]
    is_ambiguous = np.count_nonzero(reading, axis=0) > 1
    for readings, levels, joint in _joint_probabilities(predicted, reading, is_ambiguous, len(alphas)):
        cheapest = (joint @ alphas.take(levels, axis=1).T).argmin(axis=1).reshape(len(beliefs), -1)
        is_valid = joint.any(axis=1).reshape(cheapest.shape) & ~is_unusable[readings, cheapest]
        successor[:, readings] = np.where(is_valid, cheapest, by_likelihood[readings])
    return successor


def improve_controller(pomdp: POMDP, cost: Floats, beliefs: Floats, alphas: Floats) -> EvaluatedController:
    """Run sweeps of backups from these alpha vectors, and return the controller that the last sweep defines.

    `beliefs` must include the corners. Where several beliefs give the same vector, the first becomes the node's
    belief, so the most important should come first. Only the first sweep tries every action. The later sweeps try the
    few that were best at each belief, in the manner of modified policy iteration.
    """
    sweeps = int(np.clip(_BACKUP_BUDGET / len(beliefs), _MIN_SWEEPS, _MAX_SWEEPS))
    is_tried = pomdp.allows(beliefs)
    alphas = alphas[_distinct_rows(alphas)]
    for _ in range(sweeps):
        values = action_values(pomdp, cost, beliefs, alphas, is_tried)
        is_tried &= values.argsort(axis=1, kind="stable").argsort(axis=1) < _SHORTLISTED_ACTIONS
        actions = values.argmin(axis=1)
        vectors = _vectors_of_actions(pomdp, cost, beliefs, alphas, actions)
        # Keep one copy of each vector that is the cheapest at some belief.
        distinct = _distinct_rows(vectors)
        kept = distinct[np.unique((beliefs @ vectors[distinct].T).argmin(axis=1))]
        alphas = vectors[kept]

    def cheapest_node(next_beliefs: Floats) -> Ints:
        return (next_beliefs @ alphas.T).argmin(axis=1)

    controller = _link_nodes(pomdp, beliefs[kept], actions[kept], alphas)
    successor = break_false_loops(pomdp, beliefs[kept], controller.action, controller.successor, cheapest_node)
    versions = [evaluate_controller(pomdp, controller, cost)]
    if not np.array_equal(successor, controller.successor):
        versions.append(evaluate_controller(pomdp, replace(controller, successor=successor), cost))
    return min(versions, key=lambda version: version.expected_cost(cost))


def grow_controller(pomdp: POMDP, original: EvaluatedController, size: int) -> EvaluatedController:
    """Improve a controller by backups at up to `size` of the beliefs that it meets itself.

    A node's occupation measure is the average belief of those who visit it, so a backup there improves the node in
    place. A backup at one of the likeliest next beliefs adds a node, which serves that belief better than the average
    does. These are the two steps of bounded policy iteration (Poupart and Boutilier, 2003), made by backups.
    """
    visits = original.occupation.sum(axis=1)
    nodes = np.argsort(-visits, kind="stable")[: np.count_nonzero(visits > _MIN_VISITS)]
    node_beliefs = original.occupation[nodes] / visits[nodes, None]
    row, _, probability, next_beliefs = pomdp.next_beliefs(node_beliefs, original.controller.action[nodes])
    likeliest = np.argsort(-visits[nodes][row] * probability, kind="stable")[:size]
    met = np.vstack([node_beliefs, next_beliefs[likeliest]])[:size]
    beliefs = np.vstack([met, np.eye(len(pomdp.levels))])
    return improve_controller(pomdp, original.cost, beliefs, original.alphas)


def follow_actions(pomdp: POMDP, cost: Floats, beliefs: Floats, actions: Ints, sweeps: int) -> EvaluatedController:
    """Build a controller that takes the given action at each belief. Backups with those actions link its nodes."""
    alphas = np.zeros((1, len(pomdp.levels)))
    for _ in range(sweeps):
        vectors = _vectors_of_actions(pomdp, cost, beliefs, alphas, actions)
        distinct = _distinct_rows(vectors)
        alphas = vectors[distinct]
    kept = distinct[np.unique((beliefs @ alphas.T).argmin(axis=1))]
    return evaluate_controller(pomdp, _link_nodes(pomdp, beliefs[kept], actions[kept], vectors[kept]), cost)


def _distinct_rows(vectors: Floats) -> Ints:
    """Return the index of the first copy of each vector, in order."""
    return np.sort(group_rows(vectors)[0])


def _link_nodes(pomdp: POMDP, beliefs: Floats, node_action: Ints, alphas: Floats) -> Controller:
    """Make a node of each belief, action and vector. After a reading, it goes to the node whose vector costs least."""
    successor = np.zeros((len(node_action), len(pomdp.readings)), dtype=int)
    for action in np.unique(node_action):
        nodes = node_action == action
        successor[nodes] = _best_successors(pomdp, beliefs[nodes], action, alphas)
    return Controller.for_beliefs(pomdp, beliefs, node_action, successor)


def _weights_within_groups(pomdp: POMDP, group: Ints, occupation: Floats) -> Floats:
    """Return an unnormalised belief for each node: the occupation measure on the levels of the node's group."""
    return (occupation + _WEIGHT_FLOOR) * (pomdp.group == group[:, None])


def build_memoryless_controller(pomdp: POMDP, cost: Floats, occupation: Floats, values: Floats) -> EvaluatedController:
    """Build a controller with one node for each group of levels, which takes almost no time.

    `occupation` and `values` are by level, for a planner who sees the level. Each node takes the action that is best
    by those values, for the belief that the occupation gives within its group.
    """
    groups = np.unique(pomdp.group)
    beliefs = _weights_within_groups(pomdp, groups, occupation)
    action_values = beliefs @ (cost + pomdp.moves @ values).T
    actions = np.where(pomdp.allows(beliefs), action_values, np.inf).argmin(axis=1)
    alphas = _bar_other_groups(pomdp, groups, np.zeros(beliefs.shape))
    return evaluate_controller(pomdp, _link_nodes(pomdp, beliefs, actions, alphas), cost)


def shrink_controller(pomdp: POMDP, original: EvaluatedController, size: int) -> EvaluatedController:
    """Approximate a controller by one with at most `size` nodes, or with one for each group of levels if that is more.

    Each node that is dropped hands its occupation measure to the kept node that would serve it best. The kept nodes
    are then linked, evaluated and backed up a few times.
    """
    cost = original.cost
    visited = np.flatnonzero(original.occupation.sum(axis=1) > 0)
    substitution_costs = original.occupation[visited] @ original.alphas.T
    kept = _select_nodes(pomdp, original, visited, substitution_costs, size)
    occupation = np.zeros((len(kept), len(pomdp.levels)))
    np.add.at(occupation, substitution_costs[:, kept].argmin(axis=1), original.occupation[visited])

    group = original.controller.group[kept]
    actions = original.controller.action[kept]
    alphas = original.alphas[kept]
    beliefs = _weights_within_groups(pomdp, group, occupation)
    versions: list[EvaluatedController] = []
    for _ in range(_SHRINK_PASSES):
        controller = _link_nodes(pomdp, beliefs, actions, alphas)
        if any(_have_same_nodes(controller, earlier.controller) for earlier in versions):
            break
        version = evaluate_controller(pomdp, controller, cost)
        versions.append(version)
        alphas = version.alphas
        beliefs = _weights_within_groups(pomdp, group, version.occupation)
        actions = action_values(pomdp, cost, beliefs, alphas, pomdp.allows(beliefs)).argmin(axis=1)
    return min(versions, key=lambda version: version.expected_cost(cost))


def _have_same_nodes(one: Controller, other: Controller) -> bool:
    return np.array_equal(one.action, other.action) and np.array_equal(one.successor, other.successor)


def _select_nodes(
    pomdp: POMDP, original: EvaluatedController, visited: Ints, substitution_costs: Floats, size: int
) -> list[int]:
    """Choose the nodes to keep, greedily.

    `substitution_costs[i, j]` is the cost of using node j wherever the original is at the node `visited[i]`. The best
    single node of each group is kept first. Each further node is the one that lowers the total of those costs most.
    """
    node_group = original.controller.group
    kept = []
    for group in np.unique(pomdp.group):
        members = np.flatnonzero(node_group == group)
        totals = substitution_costs[node_group[visited] == group].sum(axis=0)
        tie_break = _WEIGHT_FLOOR * original.alphas[:, pomdp.group == group].sum(axis=1)
        kept.append(int(members[(totals + tie_break)[members].argmin()]))
    least_costs = substitution_costs[:, kept].min(axis=1)
    while len(kept) < size:
        savings = (least_costs[:, None] - substitution_costs).clip(min=0).sum(axis=0)
        if not savings.max() > 0:
            break
        kept.append(int(savings.argmax()))
        least_costs = np.minimum(least_costs, substitution_costs[:, kept[-1]])
    return kept
