"""The values and the expected visits of a proper policy, from its sparse linear equations."""

import weakref
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lpmdp.base.arrays import Bools, Floats, Ints, inner, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError, SolverError
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.model import Values
from lpmdp.total.graph import Graph, reached_from
from lpmdp.total.topological import BlockFactors, factorise, find_components

# A factorisation in topological order is quick if it takes no more work than classes of this size would.
_SMALL_CLASS = 200
# GMRES restarts after this many steps, which bounds the vectors that it keeps.
_GMRES_STEPS = 30
# A chain that mixes well, whose factors would be dense, converges within this many restarts.
_GMRES_RESTARTS = 5
# Each solve by GMRES gains this factor, and iterative refinement gains the rest.
_GMRES_TOLERANCE = 1e-6
# Iterative refinement reaches the last digit in fewer steps than this, unless the equations are nearly singular.
_MAX_REFINEMENTS = 6
# After a correction that is under this share of every entry, the next one would be lost in rounding.
_LAST_CORRECTION = 1e-12

NO_RATE = (
    'under criterion = "total" a policy has no cost per time unit, and this command works with such rates. '
    "Solve each model, and read its present_value, which is the total."
)


class NearlySingular(SolverError):
    """A policy takes so long to end that floating point cannot tell it from one that never does."""


@dataclass
class Memory:
    """What the equations of earlier policies of a model have shown."""

    iteration_converges: bool = True
    _latest: "tuple[tuple[np.ndarray, ...], Equations] | None" = None

    def equations(self, graph: Graph, mix: sparse.csr_array, states: Bools) -> "Equations":
        """Return a policy's equations. If it is the same policy as last time, they keep their factors."""
        key = (mix.indices, mix.data, states)
        if self._latest is None or not all(map(np.array_equal, key, self._latest[0])):
            self._latest = (key, Equations(graph, mix, states, self))
        return self._latest[1]


class Equations:
    """The equations (I − P)·v = c of a policy on some states, where the value of every other state is 0."""

    def __init__(
        self, graph: Graph, mix: sparse.csr_array, states: Bools, memory: Memory | None = None, stop: float = 0.0
    ) -> None:
        """`mix` comes from `Graph.mix`. `stop` is a further chance of ending in each step."""
        self._states = np.flatnonzero(states)
        # The memory keeps these equations. A strong reference back to it would keep their factors from being freed.
        self._memory: Any = Memory() if memory is None else weakref.proxy(memory)
        chosen = mix[self._states]
        moves = (chosen @ graph.moves)[:, self._states]
        matrix = sparse.csr_array(sparse.diags_array(chosen @ graph.leaving + stop) - moves)
        self._component = find_components(matrix)
        self._is_compiled = graph.is_compiled
        if self._is_compiled:
            self._has_small_classes = _estimate_work(matrix, self._component) <= _SMALL_CLASS**2 * matrix.shape[0]
        else:
            self._has_small_classes = np.bincount(self._component).max(initial=0) <= _SMALL_CLASS
        if self._has_small_classes and not self._is_compiled:
            # In topological order the matrix is block triangular.
            order = np.argsort(self._component, kind="stable")
            self._states = self._states[order]
            matrix = matrix[order][:, order]
        self._matrix = matrix
        self._latest: tuple[Floats, Floats] | None = None

    def values(self, cost: Floats) -> Floats:
        """Return the expected total of a cost by state, from each state."""
        if self._latest is None or not np.array_equal(cost, self._latest[0]):
            self._latest = (cost.copy(), self._refined(cost, is_transposed=False))
        return self._latest[1].copy()

    def estimate_steps(self) -> Floats:
        """Return the expected number of steps to the end from each of the equations' states, without refinement."""
        return self._solve(np.ones(len(self._states)), is_transposed=False) if len(self._states) else np.zeros(0)

    def visits(self, start: Floats) -> Floats:
        """Return the expected number of visits to each state."""
        return self._refined(start, is_transposed=True)

    def _refined(self, by_state: Floats, is_transposed: bool) -> Floats:
        """Solve with iterative refinement, whose residuals are computed in extended precision."""
        matrix = self._extended.T if is_transposed else self._extended
        target = by_state[self._states]
        solution = np.zeros(len(target))
        residual = target
        for _ in range(_MAX_REFINEMENTS if target.any() else 0):
            correction = self._solve(residual, is_transposed)
            solution += correction
            if max_abs(correction) <= np.finfo(float).eps * max_abs(solution):
                break
            if (np.abs(correction) <= _LAST_CORRECTION * np.abs(solution)).all():
                break
            residual = (target - matrix @ solution.astype(np.longdouble)).astype(float)
        if not np.isfinite(solution).all():
            _raise_singular()
        whole = np.zeros(len(by_state))
        whole[self._states] = solution
        return whole

    def _solve(self, target: Floats, is_transposed: bool) -> Floats:
        if not self._has_small_classes and self._memory.iteration_converges:
            matrix = self._matrix.T if is_transposed else self._matrix
            scaling = sparse.diags_array(1 / matrix.diagonal())
            solution, failure = linalg.gmres(
                matrix, target, rtol=_GMRES_TOLERANCE, restart=_GMRES_STEPS, maxiter=_GMRES_RESTARTS, M=scaling
            )
            if not failure:
                return solution
            self._memory.iteration_converges = False
        return self._factors.solve(target, "T" if is_transposed else "N")

    @cached_property
    def _extended(self) -> sparse.csr_array:
        matrix = self._matrix
        return sparse.csr_array((matrix.data.astype(np.longdouble), matrix.indices, matrix.indptr), shape=matrix.shape)

    @cached_property
    def _factors(self) -> BlockFactors | linalg.SuperLU:
        # If a large class holds most of the states, separating the blocks costs more than it saves.
        has_main_class = not self._has_small_classes and 2 * np.bincount(self._component).max() > len(self._states)
        try:
            if self._is_compiled and not has_main_class:
                return BlockFactors(self._matrix, self._component)
            return factorise(self._matrix, "NATURAL" if self._has_small_classes else "COLAMD")
        except RuntimeError:
            _raise_singular()


def _estimate_work(matrix: sparse.csr_array, component: Ints) -> float:
    """Estimate the multiplications that it takes to factorise each class, if its factors turn out to be dense.

    Eliminating a state with one successor in its class adds no entries, so only the states that branch are counted.
    """
    row = np.repeat(np.arange(len(component)), np.diff(matrix.indptr))
    is_inside = (component[row] == component[matrix.indices]) & (row != matrix.indices)
    is_branching = np.bincount(row[is_inside], minlength=len(component)) > 1
    return float((np.bincount(component[is_branching]).astype(float) ** 3).sum())


def _raise_singular() -> NoReturn:
    raise NearlySingular(
        "A policy takes so long to end that rounding swamps its total. Set the tiniest probabilities to 0, or "
        "discount the costs."
    ) from None


@dataclass(frozen=True, eq=False)
class TotalPlan(EvaluatedPolicy):
    """A proper policy with its totals. Its occupation measure holds the expected number of uses of each pair.

    In a terminal state, and in one whose value is infinite, the policy holds a pair that stands for no decision.
    """

    deciding: Bools
    """The states in which the policy takes a decision."""

    @property
    def cost(self) -> float:
        starts = self.mdp.start > 0
        return inner(self.mdp.start[starts], self.values.relative[starts])

    @property
    def cost_rate(self) -> NoReturn:
        raise InputError(NO_RATE)

    @cached_property
    def measures(self) -> dict[str, float]:
        return {name: self.total(amounts) for name, amounts in self.mdp.measures.items()}


def evaluate_total(graph: Graph, policy: Policy, optimal_values: Floats, memory: Memory) -> TotalPlan:
    """Evaluate a policy that is proper wherever `optimal_values` are finite. The other states keep those values."""
    mdp = graph.mdp
    deciding = np.isfinite(optimal_values) & ~graph.terminal
    mix = graph.mix(policy.pairs, policy.probability)
    equations = memory.equations(graph, mix, deciding)
    values = np.where(deciding, equations.values(mix @ mdp.cost), optimal_values)
    is_visited = reached_from(graph.edges(policy.pairs[deciding[graph.state[policy.pairs]]]), mdp.start > 0)
    visits = np.where(is_visited, np.maximum(equations.visits(mdp.start), 0), 0.0)
    occupation = visits[graph.state[policy.pairs]] * policy.probability
    return TotalPlan(mdp, policy, occupation, Values(0.0, values), deciding)


def is_proper(graph: Graph, pairs: np.ndarray, states: Bools) -> bool:
    """Return whether a policy with these pairs stays among the given states until it ends, and is sure to end."""
    pairs = pairs[states[graph.state[pairs]]]
    can_end = reached_from(graph.edges(pairs).T, graph.terminal)
    return bool(graph.pairs_within(states)[pairs].all() and can_end[states].all())
