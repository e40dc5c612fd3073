"""The MDPs of all the scenarios, joined into one block-diagonal MDP so that they are solved together.

A *decision* is a state's label with an action's label. A shared policy takes one decision for each state label, and so
selects one pair in each scenario that has the state. Costs and limits are scaled to rates per time unit.

Small scenarios share one sparse factorisation for each step of policy iteration, which avoids the overhead of hundreds
of tiny solves. Large scenarios are solved one at a time, by the methods that suit their structure.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.hedging.policies import NamedPolicy, ScenarioModel, pair_labels
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.equations import norm_weights
from lpmdp.mdp.kernel import SparseKernel, check_size
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP

# With more states than this in a scenario, the fill-in of a factorisation may cost more than an iterative solve.
_MAX_BATCHED_STATES = 400
# Values grow as 1 / (1 − β), so below this stop probability a plain factorisation loses digits that the gap needs.
_MIN_BATCHED_STOP = 1e-5
# A state switches its action only if it gains this share of the size of its terms, which is more than rounding.
_SWITCHING_TOLERANCE = 1e-14
# Policy iteration ends after this many steps beyond one for each stage. The residual keeps the bound valid anyway.
_MAX_ITERATIONS = 100
# Work is counted in matrix entries. One step on any matrix has a fixed overhead of about this many,
_STEP_OVERHEAD = 4000
# each state costs a factorisation as much as this many,
_WORK_PER_STATE = 5
# and a call of the general policy iteration takes about this many steps.
_STEPS_PER_GENERAL_SOLVE = 6


@dataclass(frozen=True, eq=False)
class Solved:
    """A policy for each scenario, which may differ between them, and that minimises some cost."""

    pairs: Ints
    bounds: Floats
    """For each scenario, a lower bound on the least cost. It equals that cost but for rounding."""
    reduced_costs: Floats
    """Q(s, a) − v(s) for every pair, including those that were not allowed."""


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a limit in every scenario, written as amounts·x ≤ bound."""

    amounts: Floats
    bounds: Floats


class Stack:
    """The joined MDP, with the map from its pairs to the decisions that the scenarios share."""

    def __init__(self, models: Sequence[ScenarioModel]) -> None:
        mdps = [model.mdp for model in models]
        if any(mdp.objective.total for mdp in mdps):
            raise InputError('hedge does not cover criterion = "total". Use sweep, or discount the costs.')
        try:
            check_size(sum(mdp.kernel.nonzeros for mdp in mdps))
        except InputError as error:
            raise InputError(f"use fewer scenarios. With all {len(mdps):,} of them together, {error}") from None
        self.count = len(mdps)
        self.mdp = _join(mdps)
        self.scenario_of_state = np.repeat(np.arange(self.count), [mdp.state_count for mdp in mdps])
        self.scenario_of_pair = self.mdp.per_pair(self.scenario_of_state)
        self.first_state = np.searchsorted(self.scenario_of_state, np.arange(self.count))
        self.work = 0.0
        """A count of the arithmetic done so far, which does not depend on the computer."""

        self.rate_factors = np.array([mdp.rate_factor for mdp in mdps])
        self.cost = self.mdp.cost * self.rate_factors[self.scenario_of_pair]
        self.sides = self._read_sides(models, self.rate_factors)
        self._index_decisions(mdps)

        self.moves = sparse.csr_array(sparse.diags_array(1 - self.mdp.stop_probability) @ self.mdp.kernel.matrix())
        """The discounted kernel β·P."""
        self.moves.eliminate_zeros()
        self._step_work = _STEP_OVERHEAD + self.moves.nnz + _WORK_PER_STATE * self.mdp.state_count
        self._engine = self._choose_engine(mdps)

    def _choose_engine(self, mdps: Sequence[MDP]) -> "_Batched | _General":
        is_small = max(mdp.state_count for mdp in mdps) <= _MAX_BATCHED_STATES
        if is_small and all(mdp.average for mdp in mdps):
            # To the multichain method, each scenario is simply one or more closed classes.
            return _General(self, [self.mdp])
        if all(mdp.stages is not None for mdp in mdps):
            return _Batched(self, mdps)
        if is_small and all(not mdp.average and mdp.stop_probability.max() >= _MIN_BATCHED_STOP for mdp in mdps):
            return _Batched(self, mdps)
        return _General(self, mdps)

    def _read_sides(self, models: Sequence[ScenarioModel], rate_factors: Floats) -> list[Side]:
        if len({len(model.rows) for model in models}) > 1:
            raise InputError("the scenarios have different numbers of limits. Vary only the limits' bounds.")
        sides = []
        for rows in zip(*(model.rows for model in models), strict=True):
            amounts = np.concatenate([row.amounts for row in rows]) * rate_factors[self.scenario_of_pair]
            sides.append(Side(amounts, rate_factors * [row.upper for row in rows]))
            sides.append(Side(-amounts, -rate_factors * [row.lower for row in rows]))
        return [side for side in sides if np.isfinite(side.bounds).any()]

    def _index_decisions(self, mdps: Sequence[MDP]) -> None:
        """Number the decisions so that those of one state label are consecutive."""
        labels = [label for mdp in mdps for label in pair_labels(mdp)]
        actions_by_state: dict[str, list[str]] = {}
        for state, action in dict.fromkeys(labels):
            actions_by_state.setdefault(state, []).append(action)
        self.decisions = [(state, action) for state, actions in actions_by_state.items() for action in actions]
        numbers = {decision: number for number, decision in enumerate(self.decisions)}
        counts = [len(actions) for actions in actions_by_state.values()]

        self.decision_of_pair = np.array([numbers[label] for label in labels])
        self.first_decision = np.append(0, np.cumsum(counts))
        self.label_of_decision = np.repeat(np.arange(len(counts)), counts)
        self.label_of_state = self.label_of_decision[self.decision_of_pair[self.mdp.first_pair[:-1]]]

    @property
    def label_count(self) -> int:
        return len(self.first_decision) - 1

    def best_decisions(self, scores: Floats, is_open: Bools) -> Ints:
        """Return the open decision with the least score for each state label."""
        order = np.lexsort((scores, ~is_open, self.label_of_decision))
        return order[self.first_decision[:-1]]

    def only(self, decisions: Ints) -> Bools:
        """Return the mask in which only these decisions are open."""
        is_open = np.zeros(len(self.decisions), dtype=bool)
        is_open[decisions] = True
        return is_open

    def name(self, decisions: Ints) -> NamedPolicy:
        return dict(self.decisions[decision] for decision in decisions.tolist())

    def allowed_pairs(self, is_open: Bools) -> Bools | None:
        """Return the pairs that the open decisions allow, or None if some scenario cannot be run with them.

        A scenario may lack every open action of a state. It must then avoid that state, so the pairs that can lead
        there are barred. The state keeps its own pairs, only so that the equations stay complete.
        """
        mdp = self.mdp
        allowed = is_open[self.decision_of_pair]
        is_dead_end = np.zeros(mdp.state_count, dtype=bool)
        while True:
            has_no_action = ~np.logical_or.reduceat(allowed, mdp.first_pair[:-1])
            if np.array_equal(has_no_action, is_dead_end):
                return allowed | mdp.per_pair(is_dead_end)
            if mdp.start[has_no_action].any():
                return None
            is_dead_end = has_no_action
            allowed &= self.moves @ is_dead_end.astype(float) == 0

    def minimise(self, cost: Floats, allowed: Bools, guess: Ints | None = None) -> Solved:
        """Minimise a cost in each scenario separately, over the allowed pairs. `guess` has a pair for each state."""
        pairs = self.mdp.argmin_by_state(np.where(allowed, cost, np.inf))
        if guess is not None:
            pairs = np.where(allowed[guess], guess, pairs)
        return self._engine.minimise(cost, allowed, pairs)

    def visit(self, pairs: Ints) -> tuple[Floats, Bools]:
        """Return each state's occupation measure under these pairs, and whether the state can be reached at all."""
        self.count_steps(1)
        sources = np.flatnonzero(self.mdp.start)
        distance = csgraph.dijkstra(self.moves[pairs], indices=sources, unweighted=True, min_only=True)
        is_reached = np.isfinite(distance)
        return np.maximum(self._engine.occupation(pairs), 0) * is_reached, is_reached

    def totals(self, by_state: Floats) -> Floats:
        """Add up an amount for each state, within each scenario."""
        return np.add.reduceat(by_state, self.first_state)

    def count_steps(self, steps: float, calls: int = 1) -> None:
        """Add to the work, for steps on the whole stack that are each made in this many calls."""
        self.work += steps * (self._step_work + (calls - 1) * _STEP_OVERHEAD)


def _join(mdps: Sequence[MDP]) -> MDP:
    """Return the block-diagonal MDP, in which every scenario starts with its own whole weight."""
    choices = np.concatenate([mdp.choices for mdp in mdps])
    return replace(
        MDP(**mdps[0].own_fields()),
        first_pair=np.append(0, np.cumsum(choices)),
        cost=np.concatenate([mdp.cost for mdp in mdps]),
        kernel=SparseKernel(sparse.csr_array(sparse.block_diag([mdp.kernel.matrix() for mdp in mdps], format="csr"))),
        stop_probability=np.concatenate([mdp.stop_probability for mdp in mdps]),
        duration=np.concatenate([mdp.duration for mdp in mdps]),
        start=np.concatenate([mdp.start for mdp in mdps]),
        measures={},
        states=Labels.numbered("state", len(choices)),
        action=None,
        stages=None,
        blocks=None,
        undiscounted=None,
        by_outcome=None,
    )


class _Batched:
    """Discounted policy iteration on all the scenarios at once, with one sparse factorisation for each step."""

    def __init__(self, stack: Stack, mdps: Sequence[MDP]) -> None:
        self._stack = stack
        self._identity = sparse.eye_array(stack.mdp.state_count, format="csr")
        self._last: tuple[Ints, SuperLU] | None = None
        self._max_iterations = _MAX_ITERATIONS + max(0 if mdp.stages is None else len(mdp.stages) for mdp in mdps)
        # Over a horizon the equations are already triangular.
        self._ordering = "NATURAL" if all(mdp.stages is not None for mdp in mdps) else "COLAMD"
        weights = [norm_weights(mdp) for mdp in mdps]
        by_pair = [np.broadcast_to(weight.by_pair, mdp.pair_count) for mdp, weight in zip(mdps, weights, strict=True)]
        self._pair_weights = np.concatenate(by_pair)
        self._start_weights = np.array(
            [np.sum(mdp.start * (1 + weight.by_state)) for mdp, weight in zip(mdps, weights, strict=True)]
        )

    def _factors(self, pairs: Ints) -> SuperLU:
        """Factorise the transpose of I − β·P for a policy."""
        if self._last is None or not np.array_equal(self._last[0], pairs):
            self._stack.count_steps(1)
            equations = self._identity - self._stack.moves[pairs]
            self._last = (pairs, splu(equations.T, permc_spec=self._ordering, relax=1, panel_size=1))
        return self._last[1]

    def minimise(self, cost: Floats, allowed: Bools, pairs: Ints) -> Solved:
        stack = self._stack
        mdp = stack.mdp
        for _ in range(self._max_iterations):
            values = self._factors(pairs).solve(cost[pairs], "T")
            reduced_costs = cost + stack.moves @ values - mdp.per_pair(values)
            candidates = np.where(allowed, reduced_costs, np.inf)
            best = mdp.argmin_by_state(candidates)
            tolerance = _SWITCHING_TOLERANCE * (np.abs(values) + np.abs(cost[pairs]))
            switches = candidates[best] < candidates[pairs] - tolerance
            if not switches.any():
                break
            pairs = np.where(switches, best, pairs)
        # MacQueen's bound turns any values into a lower bound, whatever error is left in them.
        residuals = np.minimum.reduceat(candidates / self._pair_weights, mdp.first_pair[stack.first_state])
        bounds = stack.totals(mdp.start * values) + np.minimum(residuals, 0) * self._start_weights
        return Solved(pairs, bounds, reduced_costs)

    def occupation(self, pairs: Ints) -> Floats:
        return self._factors(pairs).solve(self._stack.mdp.start)


class _General:
    """The general policy iteration, on consecutive parts of the stack. It covers every criterion and size."""

    def __init__(self, stack: Stack, parts: Sequence[MDP]) -> None:
        self._stack = stack
        self._evaluators = [Evaluator(part, FINE_ACCURACY) for part in parts]
        self._first_states = np.cumsum([0, *(part.state_count for part in parts)])

    def _parts(self) -> list[tuple[Evaluator, slice, slice]]:
        """Return each part's evaluator, with its states and its pairs in the stack."""
        first_pair = self._stack.mdp.first_pair
        parts = zip(self._evaluators, self._first_states[:-1], self._first_states[1:], strict=True)
        return [(part, slice(first, end), slice(first_pair[first], first_pair[end])) for part, first, end in parts]

    def minimise(self, cost: Floats, allowed: Bools, pairs: Ints) -> Solved:
        stack = self._stack
        stack.count_steps(_STEPS_PER_GENERAL_SOLVE, len(self._evaluators))
        best = np.empty_like(pairs)
        state_values = np.empty(len(pairs))
        reduced_costs = np.empty(len(cost))
        for evaluator, states, span in self._parts():
            part = evaluator.mdp
            kept = np.flatnonzero(allowed[span])
            restricted = Evaluator(part.restricted(allowed[span]), FINE_ACCURACY)
            guess = np.searchsorted(kept, pairs[states] - span.start)
            greedy = policy_iteration(restricted, cost[span][kept], guess)
            best[states] = span.start + kept[greedy.pairs]
            state_values[states] = part.state_values(greedy.values)
            reduced_costs[span] = part.reduced_costs(cost[span], greedy.values)
        return Solved(best, stack.totals(stack.mdp.start * state_values), reduced_costs)

    def occupation(self, pairs: Ints) -> Floats:
        self._stack.count_steps(2, len(self._evaluators))
        return np.concatenate(
            [
                evaluator.chain(Policy.of(pairs[states] - span.start)).occupation(None, FINE_ACCURACY)
                for evaluator, states, span in self._parts()
            ]
        )
