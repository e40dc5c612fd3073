"""Policy iteration among the proper policies, for costs of either sign.

It starts from a proper policy, and changes an action only for a strictly better one. The next policy is then proper
too, unless it closes a cycle whose expected cost is negative. So a cycle that costs nothing is never entered for good,
and a cycle that gains without end is found on the way.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.mdp.structure import closed_classes
from lpmdp.total.evaluation import Equations, Memory, NearlySingular
from lpmdp.total.graph import Graph, reached_from, steps_from
from lpmdp.total.topological import guess_policy

# An action is strictly better if it wins by this share of the terms in its Q-value, which is a few rounding errors.
_LEAST_IMPROVEMENT = 2e-15
# A cycle gains if its expected cost is negative by this share of its gross cost. Less than that is rounding.
_LEAST_GAIN = 1e-11
# A first policy that takes more steps than this to end has equations too ill-conditioned to start from.
_MAX_FIRST_STEPS = 1e10
# Each step adds this to a path's negative log probability, so that the shorter of two equally likely paths wins.
_STEP_LENGTH = 1e-3


@dataclass(frozen=True, eq=False)
class BestProper:
    """The best proper policy for one cost, with a pair for every state."""

    pairs: Ints
    values: Floats
    """They are 0 at the end, +∞ where no policy is sure to end, and −∞ where a gaining cycle can be reached."""
    on_gaining_cycle: Bools
    """The states on the gaining cycles that were found."""


def first_proper_policy(graph: Graph, states: Bools, memory: Memory) -> Ints:
    """Return a policy that is sure to end from the given states, and that does not take very long over it."""
    safe = graph.pairs_within(states)
    if graph.is_compiled:
        pairs = guess_policy(graph, safe)
        can_end = reached_from(graph.edges(pairs[states]).T, graph.terminal)
        if not can_end[states].all():
            pairs = np.where(can_end, pairs, _towards_the_end(graph, safe))
        if safe[pairs[states]].all() and _ends_soon(graph, pairs, states, memory):
            return pairs
    pairs = _towards_the_end(graph, safe)
    if _ends_soon(graph, pairs, states, memory):
        return pairs
    pairs = _along_likeliest_paths(graph, safe)
    if _ends_soon(graph, pairs, states, memory):
        return pairs
    quicker = _quickest_policy(graph, pairs, states, memory)
    can_end = reached_from(graph.edges(quicker[states]).T, graph.terminal)
    return np.where(can_end, quicker, pairs)


def _towards_the_end(graph: Graph, safe: Bools) -> Ints:
    """Return the policy that most shortens the expected distance to the end, among the pairs that can shorten it."""
    mdp = graph.mdp
    distance = steps_from(graph.edges(np.flatnonzero(safe)).T, graph.terminal)
    distance[np.isinf(distance)] = 0
    pair_of_move = np.repeat(np.arange(mdp.pair_count), np.diff(graph.moves.indptr))
    change = distance[graph.moves.indices] - distance[graph.state[pair_of_move]]
    can_get_closer = np.bincount(pair_of_move[change < 0], minlength=mdp.pair_count) > 0
    drift = np.bincount(pair_of_move, graph.moves.data * change, minlength=mdp.pair_count)
    return mdp.argmin_by_state(np.where(safe & can_get_closer, drift, np.inf))


def _along_likeliest_paths(graph: Graph, safe: Bools) -> Ints:
    """Return the policy that takes the first action of each state's likeliest path to the end."""
    mdp = graph.mdp
    state_count = mdp.state_count
    pair_of_move = np.repeat(np.arange(mdp.pair_count), np.diff(graph.moves.indptr))
    lengths = _STEP_LENGTH - np.log(graph.moves.data / graph.leaving[pair_of_move])
    pairs = np.flatnonzero(safe)
    # The search runs backwards on a graph that has a node for each state, and after those a node for each pair.
    sources = np.append(graph.moves.indices, state_count + pairs).astype(np.int32)
    targets = np.append(state_count + pair_of_move, graph.state[pairs]).astype(np.int32)
    weights = np.append(lengths, np.full(len(pairs), _STEP_LENGTH))
    edges = sparse.csr_array((weights, (sources, targets)), shape=(state_count + mdp.pair_count,) * 2)
    distance = csgraph.dijkstra(edges, indices=np.flatnonzero(graph.terminal), min_only=True)
    return mdp.argmin_by_state(np.where(safe, distance[state_count:], np.inf))


def _ends_soon(graph: Graph, pairs: Ints, states: Bools, memory: Memory) -> bool:
    try:
        steps = memory.equations(graph, graph.mix(pairs), states).estimate_steps()
    except NearlySingular:
        return False
    return bool(np.all((steps > 0) & (steps < _MAX_FIRST_STEPS)))


def _quickest_policy(graph: Graph, pairs: Ints, states: Bools, memory: Memory) -> Ints:
    """Maximise the chance of ending before a rare interruption, which keeps every policy's equations solvable."""
    stop = 1 / _MAX_FIRST_STEPS
    safe = graph.pairs_within(states)
    ending = graph.moves @ graph.terminal.astype(float)
    seen = set()
    while (key := hash(pairs.tobytes())) not in seen:
        seen.add(key)
        clock.stop_if_out_of_time("finding a policy that ends")
        chance = Equations(graph, graph.mix(pairs), states, memory, stop).values(ending[pairs])
        q = np.where(safe, (ending + graph.moves @ chance) / (graph.leaving + stop), -np.inf)
        best = graph.mdp.argmin_by_state(-q)
        pairs = np.where(states & (q[best] > q[pairs] * (1 + _LEAST_IMPROVEMENT)), best, pairs)
    return pairs


def best_proper_policy(
    graph: Graph, cost: Floats, states: Bools, pairs: Ints, memory: Memory, gross: Floats | None = None
) -> BestProper:
    """Improve a policy that is proper on the given states, until no action is strictly better.

    If `cost` is a sum of terms that may cancel, `gross` is the sum of their absolute values.
    """
    gross = np.abs(cost) if gross is None else gross
    unbounded = np.zeros(len(states), dtype=bool)
    on_gaining_cycle = unbounded.copy()
    safe = graph.pairs_within(states)
    seen = set()
    while True:
        clock.stop_if_out_of_time("improving the policy")
        seen.add(hash(pairs.tobytes()))
        values = memory.equations(graph, graph.mix(pairs), states).values(cost[pairs])
        improved = _improve(graph, cost, gross, values, pairs, safe)
        improved, gaining = _open_cycles(graph, cost, gross, pairs, improved, states)
        if gaining.any():
            on_gaining_cycle |= gaining
            unbounded |= reached_from(graph.edges(np.flatnonzero(safe)).T, gaining)
            states = states & ~unbounded
            safe = graph.pairs_within(states)
        elif hash(improved.tobytes()) in seen:
            break
        else:
            pairs = improved
    values[~states & ~graph.terminal] = np.inf
    values[unbounded] = -np.inf
    return BestProper(pairs, values, on_gaining_cycle)


def _improve(graph: Graph, cost: Floats, gross: Floats, values: Floats, pairs: Ints, safe: Bools) -> Ints:
    """Return the policy that takes the best action in each state where that is strictly better."""
    staying = graph.leaving * values[graph.state]
    reduced_cost = cost + graph.moves @ values - staying
    rounding = _LEAST_IMPROVEMENT * (gross + graph.moves @ np.abs(values) + np.abs(staying))
    is_better = safe & (reduced_cost < -rounding)
    is_better[pairs] = False
    if not is_better.any():
        return pairs
    score = np.where(is_better, reduced_cost, 0.0)
    best = graph.mdp.argmin_by_state(score)
    return np.where(is_better[best], best, pairs)


def _open_cycles(
    graph: Graph, cost: Floats, gross: Floats, pairs: Ints, improved: Ints, states: Bools
) -> tuple[Ints, Bools]:
    """Undo the changes that close a cycle only through rounding. Return the policy, and the states of any that gain."""
    gaining = np.zeros(len(states), dtype=bool)
    while not gaining.any() and not np.array_equal(improved, pairs):
        cycle = np.where(states, closed_classes(graph.edges(improved[states])), -1)
        is_closed = cycle >= 0
        if not is_closed.any():
            break
        # One round of a cycle runs from its first state until the return to that state.
        numbers, firsts = np.unique(cycle, return_index=True)
        firsts = firsts[numbers >= 0]
        others = is_closed.copy()
        others[firsts] = False
        equations = Equations(graph, graph.mix(improved), others)
        net_round, gross_round = (
            amounts[improved[firsts]] + graph.moves[improved[firsts]] @ equations.values(amounts[improved])
            for amounts in (cost, gross)
        )
        gaining = np.isin(cycle, cycle[firsts[net_round < -_LEAST_GAIN * gross_round]])
        improved = np.where(is_closed, pairs, improved)
    return improved, gaining
