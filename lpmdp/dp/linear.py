"""Solving one policy's linear system, by whichever method its first iterations show to suit.

- Plain iteration is the quickest on chains that mix fast, where a factorisation would fill in.
- BiCGSTAB alone suits a structured kernel, which must not be written out. It can diverge where parts only wear, as
  under a policy that never repairs. GCROT, which minimises the residual at a higher cost, takes such a system over.
- BiCGSTAB over Gauss-Seidel sweeps suits wear and repair, where it counts lives and not periods. Compiled, it
  beats plain iteration too, so a large sparse model starts with it.
- Sparse LU is the last resort, for chains that drift slowly both ways. Small systems go straight to dense LU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, bicgstab, gcrotmk, splu

from lpmdp.base.arrays import Floats, compact, inner, largest
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import SolverError
from lpmdp.dp.gauss_seidel import Sweep, gauss_seidel
from lpmdp.dp.sweeps import CompiledParts, CompiledRows, is_worth_compiling
from lpmdp.mdp.kernel import Kernel
from lpmdp.mdp.policy_kernel import PolicyKernel

_DENSE_STATES = 200
_FACTORABLE_NONZEROS = 20_000_000
# A structured kernel is worth writing out, for every later policy too, if its products then cost at most so much more.
_WRITABLE = 3
# Asked for more than rounding allows, GCROT spoils what it had. So it gains no more than this in one pass.
_GCROT_REACH = 1e-8
_MARGIN = 0.3
_ROUNDING = 8 * np.finfo(float).eps
_NEAR_ROUNDING = 100 * _ROUNDING


class LinearMethod(IntEnum):
    PLAIN = 0
    KRYLOV = 1
    GCROT = 2
    SWEPT = 3
    FACTORED = 4


# The steps of one trial of a method, and the share of the residual that it must get under to be kept.
_TRIALS = {
    LinearMethod.PLAIN: (80, 1e-9),
    LinearMethod.KRYLOV: (300, 0.9),
    LinearMethod.GCROT: (50, 0.9),
    LinearMethod.SWEPT: (30, 0.01),
}
# Plain iteration must shrink the residual to this share at each step, after a few in which it may spread.
_PLAIN_RATE, _SPREADING = 0.7, (2, 10)


@dataclass
class MethodMemory:
    """The method that has worked so far for the policies of one MDP."""

    method: LinearMethod
    compiled: bool

    @classmethod
    def first(cls, kernel: Kernel) -> "MethodMemory":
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
        """If compiled sweeps are the method."""
        return self._compiled if self.memory.compiled and self._method is LinearMethod.SWEPT else None

    @property
    def compiled_solver(self) -> CompiledRows | CompiledParts | None:
        return self._parts if self.memory.compiled and self._method is LinearMethod.KRYLOV else self._rows

    @cached_property
    def _compiled(self) -> CompiledRows:
        return CompiledRows(self.kernel)

    @cached_property
    def _parts(self) -> CompiledParts | None:
        return CompiledParts.of(self.kernel)

    def solve(
        self,
        right: Floats,
        guess: Floats | None,
        enough: Callable[[Floats, float], float],
        transposed: bool = False,
        is_rough: bool = False,
    ) -> Floats:
        """Correct the guess until its residual is within `enough(solution, first residual)`.

        The residual of values is judged by its largest entry, and that of a flow, which is `transposed`, by its sum.
        A solution that `is_rough` is taken on the word of the method, with no look at its true residual.
        """
        product, norm = (self._transposed_product, _total) if transposed else (self._product, largest)
        if self.is_direct or not right.any():
            guess = None  # it would only leave rounding behind
        solution = np.zeros(self.size) if guess is None else guess
        residual = right if guess is None else right - product(guess)
        size = first = norm(residual)
        while size > (goal := max(0.0 if self.is_direct else enough(solution, first), _ROUNDING * norm(solution))):
            method = self._method
            if method is LinearMethod.FACTORED:
                correction, converged = self._factored(residual, transposed), True
            elif method is LinearMethod.PLAIN:
                correction, converged = self._plain(residual, lambda step: enough(solution + step, first), transposed)  # noqa: B023
            elif solver := self.compiled_solver:
                steps = _TRIALS[method][0]
                correction, converged = solver.solve(self.border, self.anchor, residual, transposed, goal / 2, steps)
            else:
                correction, converged = self._krylov(residual / size, _MARGIN * goal / size, transposed)
                correction *= size
            better = solution + correction
            if converged and is_rough and method is not LinearMethod.PLAIN and np.isfinite(better).all():
                return better
            remainder = right - product(better)
            share = norm(remainder) / size
            if share < 1:
                solution, residual, size = better, remainder, share * size
            if converged and not share < 0.5:
                if method is not LinearMethod.KRYLOV or size < _NEAR_ROUNDING * norm(solution):
                    break  # only rounding is left
                converged = False  # BiCGSTAB's own residual has drifted from the true one
            if not converged and not share < _TRIALS[method][1] and not self._fall_back(method):
                break  # the certificate will show what is left
        return solution

    def _fall_back(self, method: LinearMethod) -> bool:
        """Whether there is another way to try, where that one has failed."""
        rows = self.kernel.rows
        if method is LinearMethod.KRYLOV and rows.nonzeros > min(_WRITABLE * rows.work, _FACTORABLE_NONZEROS):
            self._diverged = True
        elif method is LinearMethod.GCROT and rows.nonzeros > _FACTORABLE_NONZEROS:
            return False
        else:
            self.memory.method = LinearMethod.FACTORED if method is LinearMethod.SWEPT else LinearMethod.SWEPT
        return True

    def _plain(self, residual: Floats, enough: Callable[[Floats], float], transposed: bool) -> tuple[Floats, bool]:
        """Add the residual, again and again. It gives up as soon as that is seen to be slow."""
        norm, correction, border = _total if transposed else largest, residual.copy(), compact(self.border)
        first, goal = norm(residual), 0.0
        for step in range(_TRIALS[LinearMethod.PLAIN][0]):
            if transposed:
                lost, residual = inner(self.border, residual), self.kernel.spread(residual)
                residual[self.anchor] -= lost
            else:
                lost, residual = residual[self.anchor], self.kernel.expect(residual)
                residual -= lost * border
            correction += residual
            if step % 2 == 0:  # a norm costs a good part of a product
                continue
            goal = goal or max(enough(correction), _ROUNDING * first)
            if (size := norm(residual)) <= goal:
                return correction, True
            if size > 2 * first * _PLAIN_RATE ** (step + 1 - _SPREADING[transposed]):
                break
        return correction, False

    def _product(self, vector: Floats) -> Floats:
        result = vector - (self._rows or self.kernel).expect(vector)
        result += vector[self.anchor] * compact(self.border)
        return result

    def _transposed_product(self, vector: Floats) -> Floats:
        result = vector - (self._rows or self.kernel).spread(vector)
        result[self.anchor] += inner(self.border, vector)
        return result

    def _krylov(self, right: Floats, share: float, transposed: bool) -> tuple[Floats, bool]:
        """BiCGSTAB or GCROT, until the residual is within that share of the right side."""
        method, goal = self._method, share * np.sqrt(inner(right, right))
        if method is LinearMethod.SWEPT:
            product, right = self._swept(right, transposed)
        else:
            product = self._transposed_product if transposed else self._product
        # The shadow residual is the first one, and a right side with one entry soon stands at right angles to it.
        nudge = None if np.count_nonzero(right) > self.size // 2 else np.full(self.size, 1 / self.size)
        operator = LinearOperator((self.size, self.size), product, dtype=float)
        iterate, least = (gcrotmk, _GCROT_REACH) if method is LinearMethod.GCROT else (bicgstab, 0.0)
        with np.errstate(all="ignore"):  # a breakdown shows in the true residual
            solution, status = iterate(operator, right, nudge, rtol=least, atol=goal, maxiter=_TRIALS[method][0])
        return solution, status == 0

    def _swept(self, right: Floats, transposed: bool) -> tuple[Callable[[Floats], Floats], Floats]:
        """The product and the right side of the equations "a sweep changes nothing", which have the same solution.

        The residual of M is a triangle of I − K times theirs, and so at most twice as large.
        """
        sweep, from_border = self._flow_sweep if transposed else self._value_sweep, np.zeros(self.size)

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

    def _factored(self, right: Floats, transposed: bool) -> Floats:
        if self.size <= _DENSE_STATES:
            return linalg.lu_solve(self._dense_factors, right, trans=int(transposed), check_finite=False)
        return self._sparse_factors.solve(right, "T" if transposed else "N")

    @cached_property
    def _dense_factors(self) -> tuple[Floats, Floats]:
        matrix = np.eye(self.size) - self.kernel.matrix().toarray()
        matrix[:, self.anchor] += self.border
        factors, pivots, zero_pivot = linalg.lapack.dgetrf(matrix)
        if zero_pivot:
            raise _singular()
        return factors, pivots

    @cached_property
    def _sparse_factors(self) -> SuperLU:
        column = sparse.coo_array(
            (self.border, (np.arange(self.size), np.full(self.size, self.anchor))), (self.size,) * 2
        )
        return factorised(sparse.eye_array(self.size) - self.kernel.matrix() + column)


def _total(flow: Floats) -> float:
    return float(np.abs(flow).sum())


def factorised(matrix: sparse.sparray) -> SuperLU:
    try:
        # Pivots off the diagonal would draw the dense column into every row.
        return splu(sparse.csc_array(matrix), diag_pivot_thresh=1e-3)
    except RuntimeError:
        raise _singular() from None


def _singular() -> SolverError:
    return SolverError(
        "A policy's equations are singular in floating point: some states are left too seldom to tell from never. "
        "Set the tiniest probabilities to 0, or use a discount factor further from 1."
    )
