"""Policy evaluation: what a policy costs from each state, and how much it uses each pair.

With K the policy's kernel, the values solve (I − K)·v = c, and the occupation solves (I − K)ᵀ·x = start.
Under the average criterion x is the stationary flow, scaled so that Σ duration·x = 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from lpmdp.base.arrays import Floats, Ints, compact, constant, inner, largest
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import SolverError
from lpmdp.base.threads import side_by_side
from lpmdp.dp.action_elimination import ActionEliminator
from lpmdp.dp.gauss_seidel import triangle
from lpmdp.dp.induction import Induction, StagedSystem, is_wide
from lpmdp.dp.linear import MethodMemory, System, factorised
from lpmdp.dp.refinement import SPREAD, is_faint, needs_refining, refined_occupation, refined_values
from lpmdp.mdp.answer import EvaluatedPolicy, Policy
from lpmdp.mdp.limits import Row
from lpmdp.mdp.markov_chain import markov_chain
from lpmdp.mdp.model import MDP, Values
from lpmdp.mdp.policy_kernel import PolicyKernel
from lpmdp.mdp.structure import closed_classes

ACCURACY = 1e-10
"""The error allowed in an iterative solution, as a share of the largest value."""
_OF_THE_LEAST = 3e-10
_WORTH_SHARING = 5000

FINE_ACCURACY = 1e-13
"""The same where limits are priced, since a price is a ratio of differences."""


class Chain:
    """The equations of one policy."""

    def __init__(self, mdp: MDP, policy: Policy, memory: MethodMemory) -> None:
        self.mdp, self.policy, self.kernel = mdp, policy, PolicyKernel(mdp, policy)
        self.sojourn_time = self.kernel.per_state(mdp.sojourn_time)
        self._mean_sojourn = float(compact(self.sojourn_time).mean())
        uniform = len(compact(self.sojourn_time)) == 1
        border = constant(1, mdp.state_count) if uniform else self.sojourn_time / self._mean_sojourn
        self._system = System(self.kernel, border, int(mdp.start.argmax()), memory)

    @cached_property
    def classes(self) -> Ints | None:
        """Each state's closed class, where there are several and the criterion depends on that."""
        if not self.mdp.average:
            return None
        classes = closed_classes(self.kernel.matrix())
        return classes if classes.max() > 0 else None

    @property
    def is_exact(self) -> bool:
        return self.mdp.stages is not None or self.classes is not None or self._system.is_direct

    def shares_its_work(self) -> bool:
        """Whether solves are safe side by side, and gain. Under the average criterion one may move the anchor."""
        is_large = self.mdp.state_count >= _WORTH_SHARING and self.mdp.stages is None
        return is_large and not self.mdp.average and self._system.compiled_solver is not None

    def together(self, solves: Sequence[Callable[[], Any]]) -> list[Any]:
        return side_by_side(solves) if self.shares_its_work() else [solve() for solve in solves]

    def values(
        self, cost: Floats, guess: Values | None = None, accuracy: float = ACCURACY, roughly: float = 0.0
    ) -> Values:
        """The values of any cost. `roughly` lets the work stop once the guess's residual has shrunk to that share."""
        own = self.kernel.per_state(cost)
        if self.mdp.stages is not None:
            return Values(0.0, self._periods.solve(np.array(own), "T"))
        values = self._values(own, guess, accuracy, roughly)
        if (roughly and not self.is_exact) or not needs_refining(self.mdp, values):
            return values
        if self.mdp.average and self.classes is None:
            self._anchor_at(self.occupation())
            values = self._values(own, None, accuracy)
        return refined_values(self._as_mdp, own, values, self._values, accuracy)

    def _values(
        self, own: Floats, guess: Values | None = None, accuracy: float = ACCURACY, roughly: float = 0.0
    ) -> Values:
        if self.classes is not None:
            return self._split.values(own)
        anchor, discounted = self._system.anchor, not self.mdp.average
        shortest = max(float(compact(self.sojourn_time).min()), 1e-3 * self._mean_sojourn)

        def unpacked(solution: Floats) -> Values:
            shift = float(solution[anchor])
            return Values(shift / self._mean_sojourn + discounted * shift, solution - shift)

        def enough(solution: Floats, first: float) -> float:
            level = solution[anchor] / self._mean_sojourn
            sizes = np.abs(solution + level if discounted else level)
            most = max(abs(level), float(sizes.max())) or largest(own)
            error = min(accuracy * most, _OF_THE_LEAST * max(float(sizes.min()), most / SPREAD))
            return max(error * shortest, roughly * first)

        start = None
        if guess is not None and np.ndim(guess.level) == 0:
            shift = guess.level + discounted * guess.relative[anchor]
            start = guess.relative + (shift / (1 / self._mean_sojourn + discounted) - guess.relative[anchor])
        return unpacked(self._system.solve(own, start, enough, is_rough=bool(roughly)))

    def occupation(
        self, guess: Floats | None = None, accuracy: float = ACCURACY, watched: Sequence[Floats] = ()
    ) -> Floats:
        """How much each state is used, from the start. The totals of the `watched` amounts are good however small."""
        mdp = self.mdp
        if mdp.stages is not None:
            return self._periods.solve(mdp.start)
        if self.classes is not None:
            return self._split.occupation(mdp.start)
        occupation = self.flow_from_start(guess, accuracy)
        if faint := [own for own in map(self.kernel.per_state, watched) if is_faint(own, occupation)]:
            if mdp.average:
                self._anchor_at(occupation)
            occupation = refined_occupation(self._as_mdp, occupation, faint, self._balancing, min(accuracy, 1e-11))
        if not (time := inner(self.sojourn_time, occupation)) > 0:
            raise SolverError("A policy's long-run shares are lost in rounding: some of its chances are too small.")
        return occupation * ((1.0 if mdp.average else float(mdp.start.sum())) / time)

    def flow_from_start(self, guess: Floats | None, accuracy: float, roughly: float = 0.0) -> Floats:
        """The occupation, before any refinement."""
        mdp = self.mdp
        source, total = (np.zeros(mdp.state_count), 1.0) if mdp.average else (mdp.start, float(mdp.start.sum()))
        return np.maximum(self.flow(source, total, guess, accuracy, roughly), 0)

    def _balancing(self, source: Floats) -> Floats:
        return self.flow(source, 0.0 if self.mdp.average else float(source.sum()))

    def _anchor_at(self, occupation: Floats) -> None:
        """Measured from the busiest state, the relative values of those that matter are small."""
        if (busiest := int(occupation.argmax())) != self._system.anchor:
            self._system = replace(self._system, anchor=busiest)

    def flow(
        self,
        source: Floats,
        total: float,
        guess: Floats | None = None,
        accuracy: float = ACCURACY,
        roughly: float = 0.0,
    ) -> Floats:
        """The x with (I − K)ᵀ·x = source, given that sojourn_time·x = total."""
        if self.mdp.stages is not None:
            return self._periods.solve(source)
        right = source.copy()
        right[self._system.anchor] += total / self._mean_sojourn

        def enough(solution: Floats, first: float) -> float:
            return max(accuracy * max(float(np.abs(solution).sum()), largest(right)), roughly * first)

        return self._system.solve(right, guess, enough, transposed=True, is_rough=bool(roughly))

    def flow_beside(
        self, extra: Ints, extra_x: Floats, with_start: bool, guess: Floats | None, accuracy: float
    ) -> Floats:
        """The policy's x that balances these x of other pairs."""
        mdp = self.mdp
        source = mdp.kernel.take(extra).spread((1 - mdp.stop_probability[extra]) * extra_x)
        source -= np.bincount(mdp.state_of(extra), extra_x, mdp.state_count)
        if with_start and not mdp.average:
            source += mdp.start
        total = with_start * float(mdp.start.sum()) - inner(mdp.sojourn_time[extra], extra_x)
        return self.flow(source, total, guess, accuracy)

    @cached_property
    def _as_mdp(self) -> MDP:
        return markov_chain(self.mdp, self.policy)

    @cached_property
    def _periods(self) -> SuperLU | StagedSystem:
        """Over a horizon (I − K)ᵀ is a triangle, and to solve it is to go through the periods in turn."""
        if self.mdp.stages is not None and is_wide(self.mdp):
            return StagedSystem(self.kernel.matrix(), self.mdp.stages)
        return triangle(self.kernel.equations().T)

    @cached_property
    def _split(self) -> "_SplitChain":
        assert self.classes is not None
        return _SplitChain(self.kernel.matrix(), self.sojourn_time, self.classes)


class _SplitChain:
    """An undiscounted chain with several closed classes, each with a gain of its own."""

    def __init__(self, matrix: sparse.csr_array, duration: Floats, classes: Ints) -> None:
        self._closed, self._passing = np.flatnonzero(classes >= 0), np.flatnonzero(classes < 0)
        self._duration, self._class = duration, classes[self._closed]
        self._anchors = np.unique(self._class, return_index=True)[1]
        count, passing = len(self._closed), len(self._passing)
        border = sparse.coo_array(
            (duration[self._closed], (np.arange(count), self._anchors[self._class])), (count,) * 2
        )
        # 1 − p(s | s) would lose a rare way out, so the diagonal is the sum of the ways out.
        moves = matrix - sparse.diags_array(matrix.diagonal())
        equations = sparse.csr_array(sparse.diags_array(moves.sum(axis=1)) - moves)
        self._within = factorised(equations[self._closed][:, self._closed] + border)
        self._entering = matrix[self._passing][:, self._closed]
        self._before = factorised(equations[self._passing][:, self._passing]) if passing else None

    def values(self, cost: Floats) -> Values:
        gain, relative = np.zeros(len(cost)), np.zeros(len(cost))
        closed, passing = self._closed, self._passing
        solution = self._within.solve(np.array(cost[closed]))
        gain[closed] = solution[self._anchors][self._class]
        relative[closed] = solution - gain[closed]
        if self._before is not None:
            gain[passing] = self._before.solve(self._entering @ gain[closed])
            surplus = cost[passing] - gain[passing] * self._duration[passing]
            relative[passing] = self._before.solve(surplus + self._entering @ relative[closed])
        return Values(gain, relative)

    def occupation(self, start: Floats) -> Floats:
        arriving = start[self._closed]
        if self._before is not None:
            arriving = arriving + self._entering.T @ self._before.solve(start[self._passing], "T")
        right, occupation = np.zeros(len(self._closed)), np.zeros(len(start))
        right[self._anchors] = np.bincount(self._class, arriving)
        occupation[self._closed] = np.maximum(self._within.solve(right, "T"), 0)
        return occupation


class Evaluator:
    """Evaluates the policies of one MDP, keeping the last chain's factors and what it has learnt about methods."""

    def __init__(self, mdp: MDP, accuracy: float = ACCURACY, rows: Sequence[Row] = ()) -> None:
        self.mdp, self.accuracy = mdp, accuracy
        self._watched = [mdp.cost, *mdp.measures.values(), *(row.amounts for row in rows)]
        self._memory = MethodMemory.first(mdp.kernel)
        self.eliminator = ActionEliminator(mdp, self._memory.compiled)
        self._last: Chain | None = None

    @property
    def is_compiled(self) -> bool:
        return self._memory.compiled

    @cached_property
    def induction(self) -> Induction:
        return Induction(self.mdp)

    def chain(self, policy: Policy) -> Chain:
        last = self._last
        if not (
            last
            and np.array_equal(last.policy.pairs, policy.pairs)
            and (not policy.is_randomised(self.mdp) or np.array_equal(last.policy.probability, policy.probability))
        ):
            last = self._last = Chain(self.mdp, policy, self._memory)
        return last

    def evaluate(
        self, policy: Policy, values: Values | None = None, occupation: Floats | None = None
    ) -> EvaluatedPolicy:
        """The policy's values and occupation, from the original matrix. Guesses at either save time."""
        chain = self.chain(policy)
        values = chain.values(self.mdp.cost, values, self.accuracy)
        # A residual in the flow moves the cost by itself times the relative values.
        spread = largest(values.relative) / chain.sojourn_time.mean()
        size = abs(self.mdp.start_value(values))
        accuracy = self.accuracy * (float(np.clip(5 * size / spread, 1e-6, 1.0)) if spread else 1.0)
        occupation = chain.occupation(occupation, accuracy, self._watched)
        return EvaluatedPolicy(self.mdp, policy, chain.kernel.per_pair(occupation), values)


def evaluate_policy(mdp: MDP, policy: Policy) -> EvaluatedPolicy:
    return Evaluator(mdp, FINE_ACCURACY).evaluate(policy)
