"""Policy evaluation: a policy's values, and its occupation measure.

With K the policy's discounted kernel, the values solve (I − K)·v = c, and the occupation measure solves
(I − K)ᵀ·x = start. Under the average criterion x is the stationary flow, scaled so that Σ duration·x = 1.

A `Chain` solves these equations in one of three ways. Over a finite horizon they are triangular. Under the average
criterion with several closed classes they are the multichain equations (Puterman, 1994). Otherwise they are the
bordered system of `lpmdp.dp.linear`, whose solution is refined where that is needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from lpmdp.base.arrays import Floats, Ints, compact, constant, inner, max_abs
from lpmdp.base.concurrency import cached_property, run_in_two_threads
from lpmdp.base.errors import InputError, SolverError
from lpmdp.dp.action_elimination import ActionEliminator, StateScreen
from lpmdp.dp.gauss_seidel import factorise_triangle
from lpmdp.dp.induction import Induction, StagedSystem, has_large_stages
from lpmdp.dp.linear import MethodMemory, System, factorise
from lpmdp.dp.refinement import MAX_VALUE_RATIO, has_small_total, needs_refining, refine_occupation, refine_values
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.limits import Row
from lpmdp.mdp.markov_chain import PolicyKernel, markov_chain
from lpmdp.mdp.model import MDP, Values
from lpmdp.mdp.structure import closed_classes

ACCURACY = 1e-10
"""The error allowed in an iterative solution, as a share of the largest value."""
FINE_ACCURACY = 1e-13
"""The error allowed where limits have shadow prices, which are ratios of differences and so lose digits."""
# The error allowed as a share of the smallest value, which keeps every value within the checks' tolerance.
_SMALLEST_VALUE_ACCURACY = 3e-10
# The error allowed in a refined total is never more than this share of it.
_REFINED_TOTAL_ACCURACY = 1e-11
# With fewer states, a second thread costs more than it saves.
_MIN_STATES_FOR_THREADS = 5000
# A sojourn time counts as at least this share of the mean, so that an instant action cannot demand a residual of 0.
_MIN_SOJOURN_SHARE = 1e-3
# The occupation measure is solved more accurately once the relative values exceed this multiple of the cost,
_HARMLESS_SPREAD = 5
# but its accuracy is tightened by no more than this factor, beyond which only rounding is left.
_MAX_TIGHTENING = 1e-6


class Chain:
    """The linear equations of one policy. `memory` holds the method that worked for earlier policies of the MDP."""

    def __init__(self, mdp: MDP, policy: Policy, memory: MethodMemory) -> None:
        self.mdp = mdp
        self.policy = policy
        self.kernel = PolicyKernel(mdp, policy)
        self.sojourn_time = self.kernel.per_state(mdp.sojourn_time)
        self._mean_sojourn = float(compact(self.sojourn_time).mean())
        uniform = len(compact(self.sojourn_time)) == 1
        border = constant(1, mdp.state_count) if uniform else self.sojourn_time / self._mean_sojourn
        self._system = System(self.kernel, border, int(mdp.start.argmax()), memory)
        # The values of the MDP's own cost, with their accuracy, once they have been solved in full.
        self._solved: tuple[Values, float] | None = None

    @cached_property
    def classes(self) -> Ints | None:
        """Each state's closed class, or −1 if it is transient.

        It is None unless the criterion is the average and there are several classes.
        """
        if not self.mdp.average:
            return None
        classes = closed_classes(self.kernel.matrix())
        return classes if classes.max() > 0 else None

    @property
    def is_exact(self) -> bool:
        """Whether a direct method solves the equations, so that even a rough solve is accurate."""
        return self.mdp.stages is not None or self.classes is not None or self._system.is_direct

    def can_solve_in_parallel(self) -> bool:
        """Whether two solves at once are safe and quicker.

        Under the average criterion they are not safe, because a solve may move the anchor.
        """
        is_large = self.mdp.state_count >= _MIN_STATES_FOR_THREADS and self.mdp.stages is None
        return is_large and not self.mdp.average and self._system.compiled_solver is not None

    def solve_all(self, solves: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run several solves of these equations, in parallel if possible, and return their results in order."""
        return run_in_two_threads(solves) if self.can_solve_in_parallel() else [solve() for solve in solves]

    def values(
        self, cost: Floats, guess: Values | None = None, accuracy: float = ACCURACY, roughly: float = 0.0
    ) -> Values:
        """Return the policy's values for `cost`, an amount for each pair of the MDP.

        If `roughly` is above 0, an iterative solve may stop once the residual of `guess` has shrunk to that share.
        """
        if roughly or cost is not self.mdp.cost:
            return self._find_values(cost, guess, accuracy, roughly)
        if self._solved is None or self._solved[0] is not guess or self._solved[1] > accuracy:
            self._solved = (self._find_values(cost, guess, accuracy, roughly), accuracy)
        return self._solved[0]

    def _find_values(self, cost: Floats, guess: Values | None, accuracy: float, roughly: float) -> Values:
        state_cost = self.kernel.per_state(cost)
        if self.mdp.stages is not None:
            return Values(0.0, self._staged_system.solve(np.array(state_cost), "T"))
        values = self._solve_values(state_cost, guess, accuracy, roughly)
        if (roughly and not self.is_exact) or not needs_refining(self.mdp, values):
            return values
        if self.mdp.average and self.classes is None:
            self._anchor_at(self.occupation())
            values = self._solve_values(state_cost, None, accuracy)
        return refine_values(self._as_mdp, state_cost, values, self._solve_values, accuracy)

    def value_solves(
        self, costs: Sequence[Floats], guesses: Sequence[Values], accuracy: float, roughly: float = 0.0
    ) -> list[Callable[[], list[Values]]]:
        """Divide the work of `values` for several costs into tasks for `solve_all`. Each returns some of the values."""
        return [
            partial(self._values_of_group, costs[first : first + 2], guesses[first : first + 2], accuracy, roughly)
            for first in range(0, len(costs), 2)
        ]

    def _values_of_group(
        self, costs: Sequence[Floats], guesses: Sequence[Values], accuracy: float, roughly: float
    ) -> list[Values]:
        """Return the values of one or two costs. Two share their sweeps where those are compiled."""
        if len(costs) == 2 and not self.is_exact and self._system.can_solve_twins:
            state_costs = [self.kernel.per_state(cost) for cost in costs]
            starts = [self._to_solution(guess) for guess in guesses]
            tolerances = list(map(partial(self._allowed_residual, accuracy), state_costs, starts))
            solutions, converged = self._system.solve_twins(state_costs, starts, tolerances, roughly)
            guesses = [self._to_values(solution) for solution in solutions]
            if converged and roughly:
                return guesses
        return [self.values(cost, guess, accuracy, roughly) for cost, guess in zip(costs, guesses, strict=True)]

    def _solve_values(
        self, state_cost: Floats, guess: Values | None = None, accuracy: float = ACCURACY, roughly: float = 0.0
    ) -> Values:
        """Solve for the values of a cost in each state, without refinement."""
        if self.classes is not None:
            return self._multichain.values(state_cost)

        def tolerance(solution: Floats, first_residual: float) -> float:
            return max(self._allowed_residual(accuracy, state_cost, solution), roughly * first_residual)

        start = None
        if guess is not None and np.ndim(guess.level) == 0:
            start = self._to_solution(guess)
        return self._to_values(self._system.solve(state_cost, start, tolerance, is_rough=bool(roughly)))

    def _to_values(self, solution: Floats) -> Values:
        """Read the values from a solution of the bordered system, whose anchor's entry stands for the level."""
        shift = float(solution[self._system.anchor])
        level = shift / self._mean_sojourn
        if not self.mdp.average:
            level += shift
        return Values(level, solution - shift)

    def _to_solution(self, values: Values) -> Floats:
        """Invert `_to_values`."""
        at_anchor = values.relative[self._system.anchor]
        if self.mdp.average:
            shift = values.level / (1 / self._mean_sojourn)
        else:
            shift = (values.level + at_anchor) / (1 / self._mean_sojourn + 1)
        return values.relative + (shift - at_anchor)

    def _allowed_residual(self, accuracy: float, state_cost: Floats, solution: Floats) -> float:
        """Return the residual at which values of about the size of this solution have the `accuracy`."""
        level = solution[self._system.anchor] / self._mean_sojourn
        sizes = np.abs(level if self.mdp.average else solution + level)
        largest_value = max(abs(level), float(sizes.max())) or max_abs(state_cost)
        error = min(
            accuracy * largest_value,
            _SMALLEST_VALUE_ACCURACY * max(float(sizes.min()), largest_value / MAX_VALUE_RATIO),
        )
        return error * max(float(compact(self.sojourn_time).min()), _MIN_SOJOURN_SHARE * self._mean_sojourn)

    def occupation(
        self, guess: Floats | None = None, accuracy: float = ACCURACY, watched: Sequence[Floats] = ()
    ) -> Floats:
        """Return each state's occupation measure, from the start distribution.

        `watched` holds amounts by pair whose totals must be accurate, however small they are.
        """
        mdp = self.mdp
        if mdp.stages is not None:
            return self._staged_system.solve(mdp.start)
        if self.classes is not None:
            return self._multichain.occupation(mdp.start)
        occupation = self.flow_from_start(guess, accuracy)
        small = [amounts for amounts in map(self.kernel.per_state, watched) if has_small_total(amounts, occupation)]
        if small:
            if mdp.average:
                self._anchor_at(occupation)
            accuracy = min(accuracy, _REFINED_TOTAL_ACCURACY)
            occupation = refine_occupation(self._as_mdp, occupation, small, self._solve_balancing_flow, accuracy)
        time = inner(self.sojourn_time, occupation)
        if not time > 0:
            raise SolverError("A policy's long-run shares are lost in rounding: some of its chances are too small.")
        return occupation * ((1.0 if mdp.average else float(mdp.start.sum())) / time)

    def flow_from_start(self, guess: Floats | None, accuracy: float, roughly: float = 0.0) -> Floats:
        """Return each state's occupation measure, without refinement."""
        mdp = self.mdp
        source = np.zeros(mdp.state_count) if mdp.average else mdp.start
        total = 1.0 if mdp.average else float(mdp.start.sum())
        return np.maximum(self.flow(source, total, guess, accuracy, roughly), 0)

    def _solve_balancing_flow(self, source: Floats) -> Floats:
        return self.flow(source, 0.0 if self.mdp.average else float(source.sum()))

    def _anchor_at(self, occupation: Floats) -> None:
        """Move the anchor to the most occupied state, so that the relative values that matter are small."""
        busiest = int(occupation.argmax())
        if busiest != self._system.anchor:
            self._system = replace(self._system, anchor=busiest)

    def flow(
        self,
        source: Floats,
        total: float,
        guess: Floats | None = None,
        accuracy: float = ACCURACY,
        roughly: float = 0.0,
    ) -> Floats:
        """Solve (I − K)ᵀ·x = source for x, given that sojourn_time·x = total."""
        if self.mdp.stages is not None:
            return self._staged_system.solve(source)
        right = source.copy()
        right[self._system.anchor] += total / self._mean_sojourn

        def tolerance(solution: Floats, first_residual: float) -> float:
            return max(accuracy * max(float(np.abs(solution).sum()), max_abs(right)), roughly * first_residual)

        return self._system.solve(right, guess, tolerance, transposed=True, is_rough=bool(roughly))

    together = solve_all

    def flow_beside(
        self, extra: Ints, extra_x: Floats, with_start: bool, guess: Floats | None, accuracy: float
    ) -> Floats:
        """Return the flow through the policy's pairs that balances a flow `extra_x` through the `extra` pairs.

        If `with_start` is true, the flow also carries the start distribution.
        """
        mdp = self.mdp
        source = mdp.kernel.take(extra).spread((1 - mdp.stop_probability[extra]) * extra_x)
        source -= np.bincount(mdp.state_of(extra), extra_x, mdp.state_count)
        if with_start and not mdp.average:
            source += mdp.start
        start_weight = float(mdp.start.sum()) if with_start else 0.0
        total = start_weight - inner(mdp.sojourn_time[extra], extra_x)
        return self.flow(source, total, guess, accuracy)

    @cached_property
    def _as_mdp(self) -> MDP:
        return markov_chain(self.mdp, self.policy)

    @cached_property
    def _staged_system(self) -> SuperLU | StagedSystem:
        """The equations over a finite horizon, where (I − K)ᵀ is triangular and is solved stage by stage."""
        if self.mdp.stages is not None and has_large_stages(self.mdp):
            return StagedSystem(self.kernel.matrix(), self.mdp.stages)
        return factorise_triangle(self.kernel.equations().T)

    @cached_property
    def _multichain(self) -> "_Multichain":
        assert self.classes is not None
        return _Multichain(self.kernel.matrix(), self.sojourn_time, self.classes)


class _Multichain:
    """An undiscounted chain with several closed classes, each with a gain of its own."""

    def __init__(self, matrix: sparse.csr_array, duration: Floats, classes: Ints) -> None:
        self._recurrent = np.flatnonzero(classes >= 0)
        self._transient = np.flatnonzero(classes < 0)
        self._duration = duration
        self._class = classes[self._recurrent]
        # As in `System`, one state of each class is its anchor, whose unknown stands for the class's gain.
        self._anchors = np.unique(self._class, return_index=True)[1]
        count = len(self._recurrent)
        border = sparse.coo_array(
            (duration[self._recurrent], (np.arange(count), self._anchors[self._class])), (count,) * 2
        )
        # 1 − p(s | s) would lose a rare way out, so the diagonal is the sum of the ways out.
        moves = matrix - sparse.diags_array(matrix.diagonal())
        equations = sparse.csr_array(sparse.diags_array(moves.sum(axis=1)) - moves)
        self._recurrent_factors = factorise(equations[self._recurrent][:, self._recurrent] + border)
        self._entering = matrix[self._transient][:, self._recurrent]
        self._transient_factors = (
            factorise(equations[self._transient][:, self._transient]) if len(self._transient) else None
        )

    def values(self, cost: Floats) -> Values:
        """Find the gain and the relative values in each closed class, and then in the transient states."""
        gain = np.zeros(len(cost))
        relative = np.zeros(len(cost))
        recurrent = self._recurrent
        transient = self._transient
        solution = self._recurrent_factors.solve(np.array(cost[recurrent]))
        gain[recurrent] = solution[self._anchors][self._class]
        relative[recurrent] = solution - gain[recurrent]
        if self._transient_factors is not None:
            gain[transient] = self._transient_factors.solve(self._entering @ gain[recurrent])
            surplus = cost[transient] - gain[transient] * self._duration[transient]
            relative[transient] = self._transient_factors.solve(surplus + self._entering @ relative[recurrent])
        return Values(gain, relative)

    def occupation(self, start: Floats) -> Floats:
        """Weight each class's stationary flow by the probability of entering that class from the start."""
        arriving = start[self._recurrent]
        if self._transient_factors is not None:
            arriving = arriving + self._entering.T @ self._transient_factors.solve(start[self._transient], "T")
        right = np.zeros(len(self._recurrent))
        occupation = np.zeros(len(start))
        right[self._anchors] = np.bincount(self._class, arriving)
        occupation[self._recurrent] = np.maximum(self._recurrent_factors.solve(right, "T"), 0)
        return occupation


class Evaluator:
    """Evaluates the policies of one MDP, reusing the last policy's factors and the linear method that worked.

    The totals of the cost, of the measures and of the limits' `rows` are all computed to the relative `accuracy`.
    """

    def __init__(self, mdp: MDP, accuracy: float = ACCURACY, rows: Sequence[Row] = ()) -> None:
        if mdp.objective.total:
            raise InputError('this command does not cover criterion = "total". Use solve, or discount the costs.')
        self.mdp = mdp
        self.accuracy = accuracy
        self._watched = [mdp.cost, *mdp.measures.values(), *(row.amounts for row in rows)]
        self._memory = MethodMemory.first(mdp.kernel)
        self.eliminator = ActionEliminator(mdp, self._memory.compiled)
        self._last: Chain | None = None

    @property
    def is_compiled(self) -> bool:
        return self._memory.compiled

    def new_screen(self) -> StateScreen:
        """Return the means of ranking actions for the iterations of one solve."""
        return StateScreen(self.mdp, self.eliminator, self.is_compiled)

    @cached_property
    def induction(self) -> Induction:
        return Induction(self.mdp)

    def chain(self, policy: Policy) -> Chain:
        """Return the policy's equations, with their factors if this is the same policy as last time."""
        if self._last is None or not self._is_same(self._last.policy, policy):
            self._last = Chain(self.mdp, policy, self._memory)
        return self._last

    def _is_same(self, one: Policy, other: Policy) -> bool:
        if not np.array_equal(one.pairs, other.pairs):
            return False
        return not other.is_randomised(self.mdp) or np.array_equal(one.probability, other.probability)

    def evaluate(
        self, policy: Policy, values: Values | None = None, occupation: Floats | None = None
    ) -> EvaluatedPolicy:
        """Compute the policy's values and occupation measure. `values` and `occupation` are optional guesses."""
        chain = self.chain(policy)
        values = chain.values(self.mdp.cost, values, self.accuracy)
        # The error in the cost is the flow's residual times the relative values, so large ones need a finer flow.
        spread = max_abs(values.relative) / chain.sojourn_time.mean()
        size = abs(self.mdp.start_value(values))
        accuracy = self.accuracy
        if spread:
            accuracy *= float(np.clip(_HARMLESS_SPREAD * size / spread, _MAX_TIGHTENING, 1.0))
        occupation = chain.occupation(occupation, accuracy, self._watched)
        return EvaluatedPolicy(self.mdp, policy, chain.kernel.per_pair(occupation), values)


def evaluate_policy(mdp: MDP, policy: Policy) -> EvaluatedPolicy:
    """Evaluate one policy to the finest accuracy."""
    return Evaluator(mdp, FINE_ACCURACY).evaluate(policy)
