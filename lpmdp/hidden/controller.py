"""A plan for hidden wear: a finite-state controller (Hansen, 1998).

Each node has an action, and a next node for each reading. The manual calls a node a "step". The pair (node, true level)
follows an ordinary Markov chain, so a controller's cost and measures come exactly from one linear system.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, constant
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.dp.sweeps import UncompiledKernel
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.kernel import SparseKernel, check_size
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.pairs import stochastic
from lpmdp.mdp.pomdp import POMDP
from lpmdp.mdp.structure import reachable

# This floor on a divisor turns 0 / 0 into 0.
TINY = 1e-300
# With an empty cache, compiling the general sweeps takes up to a third of this many seconds, and cannot be interrupted.
_SECONDS_TO_COMPILE = 45.0
# A node keeps its loop if its belief has not drifted to another node in this many steps.
_MAX_DRIFT_STEPS = 50
# A belief has stopped drifting when a step changes it by no more than this, in the 1-norm.
_MIN_DRIFT = 1e-4


@dataclass(frozen=True, eq=False)
class Controller:
    """A finite-state controller. Its length is its number of nodes."""

    action: Ints
    """The action of each node."""
    successor: Ints
    """The next node, by node and reading."""
    group: Ints
    """The group of levels that each node is meant for. The planner always knows the group."""
    first: Floats
    """The probability of beginning at each node, by start and node."""

    def __len__(self) -> int:
        return len(self.action)

    @classmethod
    def for_beliefs(cls, pomdp: POMDP, beliefs: Floats, action: Ints, successor: Ints) -> "Controller":
        """Make a controller with a node for each belief. Every start begins at node 0, until one is chosen for it."""
        first = np.eye(1, len(action)).repeat(len(pomdp.starts), axis=0)
        return cls(action, successor, pomdp.group[beliefs.argmax(axis=1)], first)


def join_controllers(controllers: Sequence[Controller], probabilities: Sequence[float]) -> Controller:
    """Return one controller that draws among these at the start, and then follows the one that it drew."""
    successors = []
    firsts = []
    offset = 0
    for controller, probability in zip(controllers, probabilities, strict=True):
        successors.append(controller.successor + offset)
        firsts.append(probability * controller.first)
        offset += len(controller)
    return Controller(
        action=np.concatenate([controller.action for controller in controllers]),
        successor=np.vstack(successors),
        group=np.concatenate([controller.group for controller in controllers]),
        first=np.hstack(firsts),
    )


def break_false_loops(
    pomdp: POMDP, beliefs: Floats, action: Ints, successor: Ints, node_for: Callable[[Floats], Ints]
) -> Ints:
    """Return the table of successors, without the loops that come only from rounding a belief to a node.

    A node whose belief drifts slowly may seem to be its own best successor, and the controller would then wait there
    for ever. Such a node is sent on to the first other node that its belief drifts to, under its likeliest reading.
    `beliefs` has each node's belief, and `node_for` maps any beliefs to their nodes.
    """
    successor = successor.copy()
    all_nodes = np.arange(len(action))
    likeliest = pomdp.following_each(beliefs, action).sum(axis=2).argmax(axis=1)
    looping = np.flatnonzero(successor[all_nodes, likeliest] == all_nodes)
    drifted = beliefs[looping]
    for _ in range(_MAX_DRIFT_STEPS):
        if not len(looping):
            break
        clock.stop_if_out_of_time("building a plan")
        next_beliefs = pomdp.advance(drifted, action[looping]) * pomdp.reading[action[looping], :, likeliest[looping]]
        next_beliefs /= np.maximum(next_beliefs.sum(axis=1, keepdims=True), TINY)
        next_nodes = np.where(next_beliefs.any(axis=1), node_for(next_beliefs), looping)
        successor[looping, likeliest[looping]] = next_nodes
        still_drifts = (next_nodes == looping) & (np.abs(next_beliefs - drifted).sum(axis=1) > _MIN_DRIFT)
        looping = looping[still_drifts]
        drifted = next_beliefs[still_drifts]
    return successor


def controller_chain(pomdp: POMDP, controller: Controller) -> MDP:
    """Return the Markov chain on (node, true level), as an MDP with one action in each state."""
    level_count = len(pomdp.levels)
    state_count = len(controller) * level_count
    rows = _discounted_transitions(pomdp, controller)

    def by_state(amounts: Floats) -> Floats:
        return amounts[controller.action].ravel()

    if pomdp.continuous:
        stop_probability = by_state(pomdp.stop_probability)
    else:
        stop_probability = constant(pomdp.objective.stop_probability, state_count)
    return replace(
        pomdp.seen,
        first_pair=np.arange(state_count + 1),
        cost=by_state(pomdp.cost),
        kernel=kernel_of(rows),
        stop_probability=stop_probability,
        duration=by_state(pomdp.duration),
        measures={name: by_state(amounts) for name, amounts in pomdp.measures.items()},
        states=Labels(partial(_state_labels, len(controller), pomdp.levels)),
        action=np.repeat(controller.action, level_count),
        start=(controller.first.T @ pomdp.starts).ravel(),
        undiscounted=pomdp.undiscounted and partial(_undiscounted_chain, pomdp.undiscounted, controller),
    )


def kernel_of(discounted: sparse.csr_array) -> SparseKernel:
    """Return the kernel of these discounted rows. If time is short, it is solved without the compiled loops."""
    kernel = stochastic(discounted, discounted.sum(axis=1))
    if clock.seconds_left() < _SECONDS_TO_COMPILE:
        return UncompiledKernel(kernel.as_given)
    return kernel


def _discounted_transitions(pomdp: POMDP, controller: Controller) -> sparse.csr_array:
    """Return the product of two steps: the level moves while the node stays, and then a reading moves the node."""
    level_count = len(pomdp.levels)
    state_count = len(controller) * level_count
    clock.stop_if_out_of_time("costing a plan")
    node, next_level, probability, first_entry = _rows_by_node(pomdp.moves, controller.action)
    moving = sparse.csr_array((probability, node * level_count + next_level, first_entry), (state_count, state_count))

    node, reading, probability, first_entry = _rows_by_node(pomdp.reading, controller.action)
    level = np.repeat(np.arange(state_count) % level_count, np.diff(first_entry))
    next_state = controller.successor[node, reading] * level_count + level
    switching = sparse.csr_array((probability, next_state, first_entry), (state_count, state_count))
    switching.sum_duplicates()

    check_size(int(np.diff(switching.indptr)[moving.indices].sum()))
    clock.stop_if_out_of_time("costing a plan")
    rows = moving @ switching
    # A step so long that its discount underflows has an empty row. It may lead anywhere, so it leads to itself.
    is_empty = rows.sum(axis=1) == 0
    if is_empty.any():
        return rows + sparse.diags_array(is_empty.astype(float), format="csr")
    return rows


def _rows_by_node(matrices: Floats, action: Ints) -> tuple[Ints, Ints, Floats, Ints]:
    """Stack the matrix of each node's action, as a sparse matrix with a row for each node and level.

    Return each entry's node, column and value, and the first entry of each row.
    """
    used, position = np.unique(action, return_inverse=True)
    _, level_count, column_count = matrices.shape
    check_size(int(np.count_nonzero(matrices[used], axis=(1, 2))[position].sum()))
    rows = (position[:, None] * level_count + np.arange(level_count)).ravel()
    stacked = sparse.csr_array(matrices[used].reshape(-1, column_count))[rows]
    node = np.repeat(np.arange(len(action)), np.diff(stacked.indptr[::level_count]))
    return node, stacked.indices, stacked.data, stacked.indptr


def _undiscounted_chain(build_pomdp: Callable[[], POMDP], controller: Controller) -> MDP:
    return controller_chain(build_pomdp(), controller)


def _state_labels(node_count: int, levels: Sequence[str]) -> Columns:
    return {"node": np.repeat(np.arange(1, node_count + 1), len(levels)).tolist(), "state": list(levels) * node_count}


def reachable_states(chain: MDP, controller: Controller) -> Bools:
    """Mark the states of a controller's chain that can be reached from its start, by node and level."""
    return reachable(chain.kernel.matrix(), chain.start > 0).reshape(len(controller), -1)


def evaluate_chain(pomdp: POMDP, controller: Controller) -> EvaluatedPolicy:
    """Evaluate a controller, as the only policy of its chain."""
    chain = controller_chain(pomdp, controller)
    # This runs with the time limit suspended, and one evaluation cannot repay the compiler.
    chain = replace(chain, kernel=UncompiledKernel(chain.kernel.matrix()))
    return evaluate_policy(chain, Policy.of(np.arange(chain.state_count)))


def simplify_controller(pomdp: POMDP, controller: Controller) -> Controller:
    """Merge equivalent nodes, drop those that cannot be reached, and number the rest in breadth-first order."""
    controller = _merge_equivalent_nodes(controller)
    is_reachable = reachable_states(controller_chain(pomdp, controller), controller)
    is_possible = pomdp.possible_readings(is_reachable, controller.action)
    queue = list(dict.fromkeys(np.nonzero(controller.first)[1].tolist()))
    for node in queue:  # The queue grows while it is read.
        successors = dict.fromkeys(controller.successor[node][is_possible[node]].tolist())
        queue += [successor for successor in successors if successor not in queue]
    kept = np.array(queue)
    new_number = np.zeros(len(controller), dtype=int)
    new_number[kept] = np.arange(len(kept))
    return Controller(
        action=controller.action[kept],
        successor=new_number[controller.successor[kept]],
        group=controller.group[kept],
        first=controller.first[:, kept],
    )


def _merge_equivalent_nodes(controller: Controller) -> Controller:
    """Merge the nodes that act alike after every sequence of readings, by partition refinement (Moore, 1956).

    The nodes start in one block for each action. A block is split while its nodes lead to different blocks. A merged
    node may serve several groups of levels.
    """
    _, block = np.unique(controller.action, return_inverse=True)
    while True:
        block_count = block.max() + 1
        signatures = np.column_stack([block, block[controller.successor]])
        _, representative, block = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
        if len(representative) == block_count:
            break
    return Controller(
        action=controller.action[representative],
        successor=block[controller.successor[representative]],
        group=controller.group[representative],
        first=np.array([np.bincount(block, probabilities) for probabilities in controller.first]),
    )
