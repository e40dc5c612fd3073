"""Bellman sweeps and policy solves that use the compiled loops of `lpmdp.dp.compiled` where they pay.

Loading the compiled loops takes about half a second, so they are imported only when needed, and small models keep to
NumPy and SciPy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints, compact, pick
from lpmdp.base.concurrency import WORTH_TWO_THREADS, run_in_two_threads
from lpmdp.dp.gauss_seidel import MIN_DIAGONAL
from lpmdp.mdp.kernel import Kernel, SparseKernel, index_type
from lpmdp.mdp.kronecker import Halves, KroneckerKernel
from lpmdp.mdp.markov_chain import Mixture, PolicyKernel
from lpmdp.mdp.model import MDP, Values

if TYPE_CHECKING:
    from lpmdp.dp.compiled import Factors, Rows, System

# Loading the compiled loops pays once a product with the kernel takes this many multiplications.
_WORTH_COMPILING = 100_000
# The compiled BiCGSTAB needs this many vectors of working space.
_WORK_VECTORS = 5
# A policy's rows get this share of extra room, for the changed rows of later policies. More would scatter them.
_SPARE_ROOM = 0.25


class UncompiledKernel(SparseKernel):
    """A kernel that keeps to NumPy and SciPy at any size.

    With an empty cache, compiling takes many seconds and cannot be interrupted. That would use up the time limit of a
    search that solves a long sequence of MDPs of moderate size.
    """


def is_worth_compiling(kernel: Kernel) -> bool:
    return kernel.work >= _WORTH_COMPILING and not isinstance(kernel, UncompiledKernel) and _has_numba()


@cache
def _has_numba() -> bool:
    """Whether numba loads. It has no wheel for some machines, and on others its compiler library is broken."""
    try:
        import_module("lpmdp.dp.compiled")
    except (ImportError, OSError):
        return False
    return True


@dataclass(frozen=True, eq=False)
class Improvement:
    """What the improvement step needs to know about each state: its current pair, and the best alternative."""

    own: Floats
    """The Q-value of the policy's pair."""
    least: Floats
    """The least Q-value among the other pairs, which is infinite if the state has no other."""
    pairs: Ints
    """The pair that has that least Q-value."""

    @classmethod
    def from_q_values(cls, mdp: MDP, q: Floats, policy: Ints) -> "Improvement":
        """Rank the pairs by `q`, which has a Q-value for each. The policy's entries of `q` are overwritten."""
        own = q.take(policy)
        q[policy] = np.inf
        pairs = mdp.argmin_by_state(q)
        return cls(own, q.take(pairs), pairs)


def has_compiled_sweep(mdp: MDP) -> bool:
    """Whether the compiled Bellman sweep covers the MDP. It needs one discount factor and one sojourn time."""
    is_uniform = len(compact(mdp.stop_probability)) == len(compact(mdp.sojourn_time)) == 1
    return is_uniform and isinstance(mdp.kernel, SparseKernel | KroneckerKernel)


def bellman_sweep(mdp: MDP, cost: Floats, values: Values, policy: Ints, compiled: bool) -> Improvement:
    """Compute every Q-value, and compare the policy's pair in each state with the best alternative."""
    if compiled and has_compiled_sweep(mdp):
        return sweep_states(mdp, cost, values, policy, np.arange(mdp.state_count))
    return Improvement.from_q_values(mdp, mdp.q_values(cost, values), policy)


def sweep_states(mdp: MDP, cost: Floats, values: Values, policy: Ints, states: Ints) -> Improvement:
    """Run the compiled Bellman sweep over only these `states`. The result has an entry for each of them."""
    from lpmdp.dp.compiled import rank_pairs

    kernel = mdp.kernel
    next_values = (1 - mdp.stop_probability[0]) * values.relative
    next_values -= mdp.sojourn_time[0] * values.level
    matrix = landing = None
    if isinstance(kernel, SparseKernel):
        matrix = _rows_of(kernel.as_given)
    else:
        assert isinstance(kernel, KroneckerKernel)
        landing = _unsigned(kernel.landing)
        next_values = kernel.after_landing(next_values)
    cost = np.ascontiguousarray(cost)
    count = len(states)
    result = Improvement(np.empty(count), np.empty(count), np.empty(count, dtype=np.intp))

    def sweep(part: slice) -> None:
        outputs = (result.own[part], result.least[part], result.pairs[part])
        rank_pairs(states[part], mdp.first_pair, cost, matrix, landing, next_values, policy, *outputs)

    _run_in_halves(sweep, count, kernel.work * count // mdp.state_count)
    return result


def write_lagrangian_cost(cost: Floats, amounts: Sequence[Floats], multipliers: Floats, into: Floats) -> Floats:
    """Write c + Σ λ·d into the array `into`, because allocating a new one would take longer than the sum."""
    from lpmdp.dp.compiled import add_multiple

    def add(part: slice) -> None:
        total = _standard_layout(cost[part])
        for multiplier, measure in zip(multipliers.tolist(), amounts, strict=True):
            add_multiple(total, multiplier, _standard_layout(measure[part]), into[part])
            total = into[part]

    _run_in_halves(add, len(cost), len(cost))
    return into


def advantages(
    mdp: MDP, states: Ints, pairs: Ints, amounts: Sequence[Floats], values: Sequence[Values], compiled: bool
) -> Floats:
    """Return Q(s, a) − v(s) for these `pairs`, which belong to these `states`.

    The result has a row for each measure in `amounts`. `values` holds a policy's values for each of those measures.
    """
    discount = 1 - compact(pick(mdp.stop_probability, pairs))
    sojourn = compact(pick(mdp.sojourn_time, pairs))
    expect: Callable[[Floats], Floats]
    if compiled and isinstance(mdp.kernel, SparseKernel):
        expect = partial(_expect_pairs, mdp.kernel, pairs)
    else:
        expect = mdp.kernel.take(pairs).expect
    result = np.empty((len(amounts), len(pairs)))
    for advantage, measure, measure_values in zip(result, amounts, values, strict=True):
        np.multiply(discount, expect(measure_values.relative), out=advantage)
        advantage += pick(measure, pairs)
        advantage -= sojourn * measure_values.level
        advantage -= measure_values.relative.take(states)
    return result


def _expect_pairs(kernel: SparseKernel, pairs: Ints, values: Floats) -> Floats:
    """Return the expected next value of these pairs, without copying their rows."""
    from lpmdp.dp.compiled import expect_pairs

    matrix = _rows_of(kernel.as_given)
    values = _standard_layout(values)
    result = np.empty(len(pairs))
    work = kernel.work * len(pairs) // kernel.as_given.shape[0]
    _run_in_halves(lambda part: expect_pairs(matrix, pairs[part], values, result[part]), len(pairs), 2 * work)
    return result


class _RowStore:
    """Room for the rows of several policies. Rows are only ever appended, so an earlier policy's stay valid."""

    def __init__(self, capacity: int, index_type: np.dtype) -> None:
        self.data = np.empty(capacity)
        self.indices = np.empty(capacity, index_type)
        self.used = 0

    def append(
        self, matrix: sparse.csr_array, pairs: Ints, lengths: Ints, weights: Floats, states: Ints
    ) -> tuple[Ints, Floats]:
        """Copy the weighted rows of these pairs. Return their boundaries, and each one's entry for its own state."""
        from lpmdp.dp.compiled import copy_rows

        first = np.zeros(len(pairs) + 1, index_type(len(self.data)))
        np.cumsum(lengths, out=first[1:])
        first += self.used
        size = int(first[-1]) - self.used
        self.used += size
        whole = _rows_of(matrix)
        data, indices, begin, end = _as_rows(self.data, self.indices, first)
        staying = np.empty(len(pairs))

        def copy(part: slice) -> None:
            rows = (data, indices, begin[part], end[part])
            copy_rows(whole, pairs[part], weights[part], states[part], rows, staying[part])

        _run_in_halves(copy, len(pairs), 2 * size)
        return _unsigned(first), staying


class CompiledRows:
    """A policy's discounted kernel, copied so that its rows are close together in memory for the compiled sweeps.

    Successive policies differ in few states. If the rows of an `earlier` policy are given, only those are copied.
    """

    def __init__(self, kernel: PolicyKernel, earlier: "CompiledRows | None" = None) -> None:
        self._kernel = kernel
        self._responses: dict[bool, Floats] = {}
        if earlier is None or not self._copy_changes(earlier):
            self._copy_all()

    def _copy_all(self) -> None:
        kernel = self._kernel
        if isinstance(kernel.whole, SparseKernel | Mixture):
            matrix = kernel.whole.as_given
            pairs = kernel.policy.pairs
        else:
            matrix = kernel.rows.matrix()
            pairs = np.arange(len(kernel.policy.pairs))
        states = kernel.states
        lengths = _row_lengths(matrix, pairs)
        self._store = _RowStore(int((1 + _SPARE_ROOM) * lengths.sum()), matrix.indices.dtype)
        first, staying = self._store.append(matrix, pairs, lengths, kernel.discount * kernel.policy.probability, states)
        if kernel.is_randomised:
            by_state = np.concatenate([[0], np.bincount(states).cumsum()])
            first = first[by_state]
            staying = np.add.reduceat(staying, by_state[:-1])
        self._rows: Rows = _as_rows(self._store.data, self._store.indices, first)
        self._inverse = _invert_diagonal(staying)

    def _copy_changes(self, earlier: "CompiledRows") -> bool:
        """Share the earlier rows, and append those that differ. Return False if that is not possible."""
        kernel = self._kernel
        before = earlier._kernel
        if kernel.is_randomised or before.is_randomised or kernel.whole is not before.whole:
            return False
        if not isinstance(kernel.whole, SparseKernel):
            return False
        matrix = kernel.whole.as_given
        is_changed = kernel.policy.pairs != before.policy.pairs
        is_changed |= kernel.discount != before.discount
        states = np.flatnonzero(is_changed)
        pairs = kernel.policy.pairs[states]
        lengths = _row_lengths(matrix, pairs)
        store = earlier._store
        if store.used + lengths.sum() > len(store.data):
            return False
        weights = np.full(len(states), kernel.discount[0]) if len(kernel.discount) == 1 else kernel.discount[states]
        first, staying = store.append(matrix, pairs, lengths, weights, states)
        data, indices, begin, end = earlier._rows
        begin = begin.copy()
        begin[states] = first[:-1]
        end = end.copy()
        end[states] = first[1:]
        self._store = store
        self._rows = (data, indices, begin, end)
        self._inverse = earlier._inverse.copy()
        self._inverse[states] = _invert_diagonal(staying)
        return True

    def residual(self, border: Floats, anchor: int, right: Floats, transposed: bool, guess: Floats) -> Floats:
        """Return the amount by which `guess` misses each equation of a `linear.System`."""
        from lpmdp.dp.compiled import flow_residual, value_residual

        residual = np.empty(len(right))
        arguments = (self._rows, _standard_layout(right), border, _standard_layout(guess), anchor, residual)
        if transposed:
            flow_residual(*arguments)
        else:
            _run_in_halves(lambda part: value_residual(*arguments, part.start, part.stop), len(right), self._store.used)
        return residual

    def solve(
        self, border: Floats, anchor: int, right: Floats, transposed: bool, goal: float, steps: int
    ) -> tuple[Floats, bool]:
        """Solve a `linear.System` to a residual of `goal`. Also return whether `steps` steps were enough."""
        from lpmdp.dp.compiled import solve

        system = self._system(border, anchor, transposed)
        solution = np.zeros(len(right))
        workspace = np.empty((_WORK_VECTORS, len(right)))
        converged = solve(system, None, _standard_layout(right), goal, steps, solution, workspace)
        return solution, converged

    def solve_twins(
        self,
        border: Floats,
        anchor: int,
        rights: Sequence[Floats],
        guesses: Sequence[Floats],
        goals: Sequence[float],
        share: float,
        steps: int,
    ) -> tuple[Sequence[Floats], bool]:
        """Improve the guesses for two right-hand sides at once. Also return whether both have converged."""
        from lpmdp.dp.compiled import solve_twins

        right = np.column_stack(rights).ravel()
        values = np.column_stack(guesses).ravel()
        system = self._system(border, anchor, transposed=False)
        converged, is_stable = solve_twins(system, right, np.array(goals), share, steps, values, np.empty(len(right)))
        if not (is_stable and np.isfinite(values.sum())):
            return guesses, False
        return (values[0::2], values[1::2]), converged

    def _system(self, border: Floats, anchor: int, transposed: bool) -> "System":
        """Add the border and its response to the rows."""
        from lpmdp.dp.compiled import border_response

        system = (self._rows, self._inverse, _standard_layout(border), anchor, transposed)
        response = self._responses.get(transposed)
        if response is None:
            response = np.zeros((2 if transposed else 1, len(border)))
            border_response(*system, response)
            self._responses[transposed] = response
        return (*system, response)


class CompiledParts:
    """A policy's discounted kernel as S·(A ⊗ B), where S takes each state to its post-decision states."""

    def __init__(self, halves: Halves, states: Ints, landing: Ints, weights: Floats) -> None:
        first = np.concatenate([[0], np.bincount(states).cumsum()])
        self._halves = halves
        self._rows = _as_rows(weights, landing.astype(np.int32), first.astype(np.int32))

    @classmethod
    def of(cls, kernel: PolicyKernel) -> "CompiledParts | None":
        """Return the kernel in this form, or None if it is not a Kronecker product with sparse halves."""
        whole = kernel.whole
        policy = kernel.policy
        parts = whole.rows if isinstance(whole, Mixture) else whole
        if not isinstance(parts, KroneckerKernel) or parts.halves is None:
            return None
        weights = kernel.discount * policy.probability
        if isinstance(whole, Mixture):
            return cls(parts.halves, whole.state, parts.landing, weights[whole.state] * whole.weights)
        return cls(parts.halves, kernel.states, parts.landing.take(policy.pairs), weights)

    def solve(
        self, border: Floats, anchor: int, right: Floats, transposed: bool, goal: float, steps: int
    ) -> tuple[Floats, bool]:
        """Solve a `linear.System` to a residual of `goal`. Also return whether `steps` steps were enough."""
        from lpmdp.dp.compiled import solve

        left_half, right_half = self._halves
        factors = _as_factors(left_half.T, right_half.T) if transposed else _as_factors(left_half, right_half)
        system = self._rows, np.empty(0), _standard_layout(border), anchor, transposed, np.empty((0, 0))
        solution = np.zeros(len(right))
        workspace = np.empty((_WORK_VECTORS, len(right)))
        converged = solve(system, factors, _standard_layout(right), goal, steps, solution, workspace)
        return solution, converged


def _run_in_halves(work: Callable[[slice], None], count: int, size: int) -> None:
    """Run `work` over `count` items, on two threads if its `size` in multiplications makes that worthwhile."""
    if size < WORTH_TWO_THREADS:
        work(slice(0, count))
    else:
        run_in_two_threads([partial(work, slice(0, count // 2)), partial(work, slice(count // 2, count))])


def _as_factors(outer: sparse.sparray, inner: sparse.sparray) -> "Factors":
    """Lay out outer ⊗ inner for the compiled product.

    SciPy aligns diagonals by column, so taking them from the transpose aligns them by row.
    """
    rows = sparse.csr_array(outer)
    by_row = sparse.dia_array(inner.T)
    diagonals = np.pad(by_row.data, [(0, 0), (0, inner.shape[0] - by_row.data.shape[1])])
    return _rows_of(rows), -by_row.offsets.astype(np.intp), diagonals


def _row_lengths(matrix: sparse.csr_array, rows: Ints) -> Ints:
    return matrix.indptr[1:].take(rows) - matrix.indptr.take(rows)


def _invert_diagonal(staying: Floats) -> Floats:
    """Return the inverse of the diagonal of I − K, given that of K. An absorbing state gets 1."""
    diagonal = 1 - staying
    diagonal[diagonal <= MIN_DIAGONAL] = 1.0
    return np.reciprocal(diagonal, out=diagonal)


def _rows_of(matrix: sparse.csr_array) -> "Rows":
    return _as_rows(matrix.data, matrix.indices, matrix.indptr)


def _as_rows(data: Floats, indices: Ints, first: Ints) -> "Rows":
    first = _unsigned(first)
    return np.ascontiguousarray(data), _unsigned(indices), first[:-1], first[1:]


def _unsigned(indices: Ints) -> Ints:
    return np.ascontiguousarray(indices).view(f"u{indices.itemsize}")


def _standard_layout(vector: Floats) -> Floats:
    """Return the vector as a contiguous, writeable array. numba would compile again for any other layout."""
    return vector if vector.flags.c_contiguous and vector.flags.writeable else vector.copy()
