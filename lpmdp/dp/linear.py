"""Solving one policy's linear system. A method is tried for a few steps, and is replaced if it converges slowly.

- Plain (Richardson) iteration is the quickest on chains that mix fast, where a factorisation would fill in.
- BiCGSTAB (van der Vorst, 1992) suits a structured kernel, which must not be written out. It can diverge where parts
  only wear, as under a policy that never repairs. GCROT (de Sturler, 1999), which minimises the residual at a higher
  cost, then takes over.
- BiCGSTAB preconditioned by Gauss-Seidel sweeps suits wear and repair, because one sweep covers a whole life. When
  compiled it also beats plain iteration, so a large sparse model starts with it.
- Sparse LU is the last resort, for chains that drift slowly in both directions. Small systems go straight to dense LU.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, bicgstab, gcrotmk, splu

from lpmdp.base.arrays import Floats, compact, inner, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import SolverError
from lpmdp.dp.gauss_seidel import Sweep, gauss_seidel
from lpmdp.dp.sweeps import CompiledParts, CompiledRows, is_worth_compiling
from lpmdp.mdp.kernel import Kernel
from lpmdp.mdp.markov_chain import PolicyKernel

# Up to this many states, dense LU is quicker than any iteration.
_DENSE_STATES = 200
# A matrix with more entries than this takes too much memory to write out and factorise.
_FACTORABLE_NONZEROS = 20_000_000
# A structured kernel is worth writing out, for later policies too, if that slows its products by at most this factor.
_MAX_SLOWDOWN = 3
# GCROT spoils its solution if asked for more than rounding allows, so one pass reduces the residual only to this share.
_GCROT_MIN_SHARE = 1e-8
# A Krylov method aims at this share of the goal, because its own residual differs from the true one.
_MARGIN = 0.3
# No method can bring the residual below this share of the solution.
_ROUNDING = 8 * np.finfo(float).eps
# BiCGSTAB may stall at a residual of this share of the solution without being at fault.
_NEAR_ROUNDING = 100 * _ROUNDING
# A pass that leaves more than this share of the true residual has stalled.
_STALLED_SHARE = 0.5
# Sparse LU prefers a diagonal pivot down to this share of the largest, since others spread the dense border column.
_PIVOT_THRESHOLD = 1e-3


class LinearMethod(IntEnum):
    """The methods of the module's docstring. `KRYLOV` is BiCGSTAB, and `SWEPT` is its preconditioned form."""

    PLAIN = 0
    KRYLOV = 1
    GCROT = 2
    SWEPT = 3
    FACTORED = 4


class _Trial(NamedTuple):
    """A method gets this many `steps`, and is kept if the residual falls below this `share` of what it was."""

    steps: int
    share: float


# A method with a cheap successor must do well to be kept. The Krylov methods have none, so any progress will do.
_TRIALS = {
    LinearMethod.PLAIN: _Trial(steps=80, share=1e-9),
    LinearMethod.KRYLOV: _Trial(steps=300, share=0.9),
    LinearMethod.GCROT: _Trial(steps=50, share=0.9),
    LinearMethod.SWEPT: _Trial(steps=30, share=0.01),
}
# Plain iteration is abandoned unless it shrinks the residual to this share at each step, on average.
_PLAIN_RATE = 0.7
# That rate is not required of the first steps for values,
_GRACE_STEPS_FOR_VALUES = 2
# nor of rather more for a flow, which must first spread out from the start.
_GRACE_STEPS_FOR_FLOW = 10


@dataclass
class MethodMemory:
    """The method that has worked so far for the policies of one MDP."""

    method: LinearMethod
    compiled: bool
    last_rows: CompiledRows | None = None
    """The compiled kernel of the last policy, most of whose rows the next policy shares."""

    @classmethod
    def first(cls, kernel: Kernel) -> "MethodMemory":
        """Choose the method to try first. A kernel is structured if a product takes less work than it has entries."""
        compiled = is_worth_compiling(kernel)
        if kernel.work < kernel.nonzeros:
            return cls(LinearMethod.KRYLOV, compiled)
        return cls(LinearMethod.SWEPT if compiled else LinearMethod.PLAIN, compiled)


@dataclass(eq=False)
class System:
    """M = I − K + border·eᵀ, where e picks out the `anchor` state.

    The extra column moves the eigenvalue of I − K that lies near 0, so M stays well conditioned as the discount
    factor nears 1, and is regular at 1 for a chain with one closed class.
    """

    kernel: PolicyKernel
    border: Floats
    anchor: int
    memory: MethodMemory
    _diverged: bool = False

    @property
    def size(self) -> int:
        return len(self.border)

    @property
    def is_direct(self) -> bool:
        """Whether solutions come to full accuracy, whatever accuracy is asked."""
        return self.size <= _DENSE_STATES or self.memory.method is LinearMethod.FACTORED

    @property
    def _method(self) -> LinearMethod:
        if self.is_direct:
            return LinearMethod.FACTORED
        known = self.memory.method
        return LinearMethod.GCROT if self._diverged and known is LinearMethod.KRYLOV else known

    @property
    def _rows(self) -> CompiledRows | None:
        """The compiled form of the kernel, or None unless compiled sweeps are the current method."""
        return self._compiled if self.memory.compiled and self._method is LinearMethod.SWEPT else None

    @property
    def compiled_solver(self) -> CompiledRows | CompiledParts | None:
        """The compiled form of the current method, or None if it has none."""
        return self._parts if self.memory.compiled and self._method is LinearMethod.KRYLOV else self._rows

    @cached_property
    def _compiled(self) -> CompiledRows:
        rows = self.memory.last_rows = CompiledRows(self.kernel, self.memory.last_rows)
        return rows

    @cached_property
    def _dense_border(self) -> Floats:
        """The border with every entry stored, as the compiled loops need it."""
        return self.border.copy()

    @cached_property
    def _parts(self) -> CompiledParts | None:
        return CompiledParts.of(self.kernel)

    def solve(
        self,
        right: Floats,
        guess: Floats | None,
        tolerance: Callable[[Floats, float], float],
        transposed: bool = False,
        is_rough: bool = False,
    ) -> Floats:
        """Solve M·v = right, or Mᵀ·x = right if `transposed`, by correcting the guess until its residual is small.

        `tolerance(solution, first_residual)` is the residual allowed. The residual of values is measured by its largest
        entry, and that of a flow by its sum. If `is_rough`, the method's own claim of convergence is not checked.
        """
        norm = _sum_norm if transposed else max_abs
        if self.is_direct or not right.any():
            guess = None  # A guess would only add rounding error.
        solution = np.zeros(self.size) if guess is None else guess
        residual = right if guess is None else self._residual(right, guess, transposed)
        size = first_size = norm(residual)

        def tolerance_after(step: Floats) -> float:
            return tolerance(solution + step, first_size)

        while True:
            allowed = 0.0 if self.is_direct else tolerance(solution, first_size)
            goal = max(allowed, _ROUNDING * norm(solution))
            if not size > goal:
                break
            method = self._method
            if method is LinearMethod.PLAIN:
                correction, converged = self._iterate_plainly(residual, tolerance_after, transposed)
            else:
                correction, converged = self._find_correction(method, residual, size, goal, transposed)
            candidate = np.add(solution, correction, out=correction)
            if converged and is_rough and method is not LinearMethod.PLAIN and np.isfinite(candidate).all():
                return candidate
            new_residual = self._residual(right, candidate, transposed)
            share = norm(new_residual) / size
            if share < 1:
                solution = candidate
                residual = new_residual
                size = share * size
            # These comparisons are negated so that a share of NaN counts as no progress.
            if converged and not share < _STALLED_SHARE:
                if method is not LinearMethod.KRYLOV or size < _NEAR_ROUNDING * norm(solution):
                    break  # Only rounding error is left.
                converged = False  # BiCGSTAB's own residual has drifted from the true one.
            if not converged and not share < _TRIALS[method].share and not self._fall_back(method):
                break  # No method is left. The certificate will show the remaining error.
        return solution

    @property
    def can_solve_twins(self) -> bool:
        return self._rows is not None

    def solve_twins(
        self, rights: Sequence[Floats], guesses: Sequence[Floats], tolerances: Sequence[float], roughly: float
    ) -> tuple[Sequence[Floats], bool]:
        """Improve the guesses at two solutions of M·v = right, by sweeps that cost little more than those for one.

        Also return whether the sweeps' changes fell to the `tolerances`, or to `roughly` times their first size. The
        true residuals are not checked, so an accurate solution must still go through `solve`.
        """
        goals = [max(each, _ROUNDING * max_abs(guess)) for each, guess in zip(tolerances, guesses, strict=True)]
        steps = _TRIALS[LinearMethod.PLAIN].steps
        return self._compiled.solve_twins(self._dense_border, self.anchor, rights, guesses, goals, roughly, steps)

    def _find_correction(
        self, method: LinearMethod, residual: Floats, size: float, goal: float, transposed: bool
    ) -> tuple[Floats, bool]:
        """Solve for a residual of norm `size`, to within `goal`. Also return whether the method converged."""
        if method is LinearMethod.FACTORED:
            return self._solve_directly(residual, transposed), True
        solver = self.compiled_solver
        if solver is not None:
            # The true residual can be twice that of the preconditioned equations.
            steps = _TRIALS[method].steps
            return solver.solve(self._dense_border, self.anchor, residual, transposed, goal / 2, steps)
        correction, converged = self._run_krylov(residual / size, _MARGIN * goal / size, transposed)
        correction *= size
        return correction, converged

    def _fall_back(self, method: LinearMethod) -> bool:
        """Switch to the next method after this one has failed. Return False if there is none."""
        rows = self.kernel.rows
        if method is LinearMethod.KRYLOV and rows.nonzeros > min(_MAX_SLOWDOWN * rows.work, _FACTORABLE_NONZEROS):
            self._diverged = True
        elif method is LinearMethod.GCROT and rows.nonzeros > _FACTORABLE_NONZEROS:
            return False
        else:
            self.memory.method = LinearMethod.FACTORED if method is LinearMethod.SWEPT else LinearMethod.SWEPT
        return True

    def _iterate_plainly(
        self, residual: Floats, tolerance: Callable[[Floats], float], transposed: bool
    ) -> tuple[Floats, bool]:
        """Sum the series of (I − M)ⁿ·residual, and say whether it converged. Give up as soon as it proves slow."""
        norm = _sum_norm if transposed else max_abs
        grace_steps = _GRACE_STEPS_FOR_FLOW if transposed else _GRACE_STEPS_FOR_VALUES
        correction = residual.copy()
        border = compact(self.border)
        first_size = norm(residual)
        goal = 0.0
        for step in range(_TRIALS[LinearMethod.PLAIN].steps):
            if transposed:
                border_term = inner(self.border, residual)
                residual = self.kernel.spread(residual)
                residual[self.anchor] -= border_term
            else:
                border_term = residual[self.anchor]
                residual = self.kernel.expect(residual)
                residual -= border_term * border
            correction += residual
            if step % 2 == 0:  # A norm costs nearly as much as a product, so only every second step is tested.
                continue
            goal = goal or max(tolerance(correction), _ROUNDING * first_size)
            size = norm(residual)
            if size <= goal:
                return correction, True
            if size > 2 * first_size * _PLAIN_RATE ** (step + 1 - grace_steps):
                break
        return correction, False

    def _residual(self, right: Floats, guess: Floats, transposed: bool) -> Floats:
        if rows := self._rows:
            return rows.residual(self._dense_border, self.anchor, right, transposed, guess)
        product = self._transposed_product if transposed else self._product
        return right - product(guess)

    def _product(self, vector: Floats) -> Floats:
        result = vector - self.kernel.expect(vector)
        result += vector[self.anchor] * compact(self.border)
        return result

    def _transposed_product(self, vector: Floats) -> Floats:
        result = vector - self.kernel.spread(vector)
        result[self.anchor] += inner(self.border, vector)
        return result

    def _run_krylov(self, right: Floats, share: float, transposed: bool) -> tuple[Floats, bool]:
        """Run BiCGSTAB or GCROT until the residual is within `share` of the right-hand side."""
        method = self._method
        goal = share * np.sqrt(inner(right, right))
        if method is LinearMethod.SWEPT:
            product, right = self._precondition(right, transposed)
        else:
            # A model of many parts gains nothing from a Jacobi or Gauss-Seidel preconditioner, nor from solving for its
            # post-decision states alone, so its products are plain.
            product = self._transposed_product if transposed else self._product
        # BiCGSTAB breaks down if a residual is orthogonal to the first, as is likely if the first is mostly zeros.
        # A uniform starting point makes the first residual dense.
        start = None if np.count_nonzero(right) > self.size // 2 else np.full(self.size, 1 / self.size)
        operator = LinearOperator((self.size, self.size), product, dtype=float)
        iterate = gcrotmk if method is LinearMethod.GCROT else bicgstab
        min_share = _GCROT_MIN_SHARE if method is LinearMethod.GCROT else 0.0
        with np.errstate(all="ignore"):  # A breakdown shows in the true residual.
            solution, status = iterate(operator, right, start, rtol=min_share, atol=goal, maxiter=_TRIALS[method].steps)
        return solution, status == 0

    def _precondition(self, right: Floats, transposed: bool) -> tuple[Callable[[Floats], Floats], Floats]:
        """Return the product and the right-hand side of the equations "a sweep changes nothing".

        They have the same solution as M. The residual of M is a triangle of I − K times theirs, so it is at most twice
        as large.
        """
        sweep = self._flow_sweep if transposed else self._value_sweep
        from_border = np.zeros(self.size)

        def change(vector: Floats) -> Floats:
            if transposed:
                from_border[self.anchor] = -inner(self.border, vector)
            else:
                from_border[:] = -vector[self.anchor] * compact(self.border)
            swept = sweep(vector, from_border)
            return np.subtract(vector, swept, out=swept)

        return change, sweep(np.zeros(self.size), right)

    @cached_property
    def _equations(self) -> sparse.csr_array:
        return self.kernel.equations()

    @cached_property
    def _value_sweep(self) -> Sweep:
        return gauss_seidel(self._equations, transposed=False)

    @cached_property
    def _flow_sweep(self) -> Sweep:
        return gauss_seidel(self._equations, transposed=True)

    def _solve_directly(self, right: Floats, transposed: bool) -> Floats:
        if self.size <= _DENSE_STATES:
            return linalg.lu_solve(self._dense_factors, right, trans=int(transposed), check_finite=False)
        return self._sparse_factors.solve(right, "T" if transposed else "N")

    @cached_property
    def _dense_factors(self) -> tuple[Floats, Floats]:
        matrix = np.eye(self.size) - self.kernel.matrix().toarray()
        matrix[:, self.anchor] += self.border
        factors, pivots, zero_pivot = linalg.lapack.dgetrf(matrix)
        if zero_pivot:
            raise _singular_error()
        return factors, pivots

    @cached_property
    def _sparse_factors(self) -> SuperLU:
        column = sparse.coo_array(
            (self.border, (np.arange(self.size), np.full(self.size, self.anchor))), (self.size,) * 2
        )
        return factorise(sparse.eye_array(self.size) - self.kernel.matrix() + column)


def _sum_norm(flow: Floats) -> float:
    return float(np.abs(flow).sum())


def factorise(matrix: sparse.sparray) -> SuperLU:
    """Compute the sparse LU factors of a policy's equations."""
    try:
        return splu(sparse.csc_array(matrix), diag_pivot_thresh=_PIVOT_THRESHOLD)
    except RuntimeError:
        raise _singular_error() from None


def _singular_error() -> SolverError:
    return SolverError(
        "A policy's equations are singular in floating point: some states are left too seldom to tell from never. "
        "Set the tiniest probabilities to 0, or use a discount factor further from 1."
    )
