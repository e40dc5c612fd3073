"""Solving one policy's linear system, by whichever method its first iterations show to suit.

- BiCGSTAB alone is the quickest on chains that mix fast, where a factorisation would fill in.
- Wear moves up the states and repair jumps back. Solving the upper triangle exactly, as a preconditioner, carries a
  whole life in one step, so the iteration counts lives and not periods.
- Sparse LU is the last resort, for chains that drift slowly both ways. Small systems go straight to dense LU.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from lpmdp.base.arrays import Floats, compact, inner, largest
from lpmdp.base.errors import SolverError
from lpmdp.mdp.policy_kernel import PolicyKernel

_DENSE_STATES = 200
_FACTORABLE_NONZEROS = 20_000_000
_ROUNDING = 8 * np.finfo(float).eps


class Method(IntEnum):
    KRYLOV = 0
    PRECONDITIONED = 1
    FACTORED = 2


# The steps of one trial of a method, and the share of the residual that it must get under to be kept.
_TRIALS = {Method.KRYLOV: (8, 0.02), Method.PRECONDITIONED: (30, 0.01)}
_PATIENT_TRIAL = (300, 0.9)


@dataclass
class Experience:
    """The method that has worked so far for the policies of one MDP."""

    method: Method = Method.KRYLOV


@dataclass(eq=False)
class System:
    """M = I − K + border·eᵀ, where e picks out the `anchor` state.

    The extra column moves the eigenvalue of I − K that lies near 0, so M stays well conditioned as the discount
    factor nears 1, and is regular at 1 for a chain with one closed class.
    """

    kernel: PolicyKernel
    border: Floats
    anchor: int
    experience: Experience

    @property
    def size(self) -> int:
        return len(self.border)

    @property
    def is_direct(self) -> bool:
        """Whether solutions come to full accuracy, whatever accuracy is asked."""
        return self.size <= _DENSE_STATES or self.experience.method is Method.FACTORED

    def solve(
        self, right: Floats, guess: Floats | None, enough: Callable[[Floats, float], float], transposed: bool = False
    ) -> Floats:
        """Correct the guess until its largest residual is within `enough(solution, first residual)`."""
        product = self._transposed_product if transposed else self._product
        if self.is_direct or not right.any():
            guess = None  # it would only leave rounding behind
        solution = np.zeros(self.size) if guess is None else guess
        residual = right if guess is None else right - product(guess)
        size = first = largest(residual)
        while size > (goal := max(0.0 if self.is_direct else enough(solution, first), _ROUNDING * largest(solution))):
            fallback, (steps, required) = self._trial()
            if self.is_direct:
                correction, converged = self._factored(residual, transposed), True
            else:
                correction, converged = self._iterate(product, residual / size, 0.3 * goal / size, steps, transposed)
                correction *= size
            better = solution + correction
            remainder = right - product(better)
            share = largest(remainder) / size
            if share < 1:
                solution, residual, size = better, remainder, share * size
            if converged and not share < 0.5:
                break  # only rounding is left
            if not converged and not share < required:
                if fallback is None:
                    break  # the certificate will show what is left
                self.experience.method = fallback
        return solution

    def _trial(self) -> tuple[Method | None, tuple[int, float]]:
        """The method to fall back on, and the terms of the present one's trial."""
        now, rows = self.experience.method, self.kernel.rows
        structured = rows.work < rows.nonzeros
        if self.is_direct or (structured and rows.nonzeros > _FACTORABLE_NONZEROS):
            return None, _PATIENT_TRIAL
        return Method(now + 1), _PATIENT_TRIAL if structured else _TRIALS[now]

    def _product(self, vector: Floats) -> Floats:
        result = vector - self.kernel.expect(vector)
        result += vector[self.anchor] * compact(self.border)
        return result

    def _transposed_product(self, vector: Floats) -> Floats:
        result = vector - self.kernel.spread(vector)
        result[self.anchor] += inner(self.border, vector)
        return result

    def _iterate(
        self, product: Callable[[Floats], Floats], right: Floats, share: float, steps: int, transposed: bool
    ) -> tuple[Floats, bool]:
        def operator(function: Callable[[Floats], Floats]) -> LinearOperator:
            return LinearOperator((self.size, self.size), function, dtype=float)

        helper = None
        if self.experience.method is Method.PRECONDITIONED:
            helper = operator(lambda vector: self._triangle.solve(vector, "N" if transposed else "T"))
        with np.errstate(all="ignore"):  # a breakdown shows in the true residual
            # The shadow residual is the first one, and a right side with one entry soon stands at right angles to it.
            nudge = None if np.count_nonzero(right) > self.size // 2 else np.full(self.size, 1 / self.size)
            solution, status = bicgstab(operator(product), right, nudge, rtol=share, maxiter=steps, M=helper)
        return solution, status == 0

    @cached_property
    def _triangle(self) -> Any:
        """The upper triangle of I − K, transposed as SuperLU wants it, which needs no pivoting and has no fill."""
        matrix = self.kernel.matrix()
        row = np.repeat(np.arange(self.size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        upper = sparse.csr_array((matrix.data * (matrix.indices > row), matrix.indices, matrix.indptr), matrix.shape)
        diagonal = 1 - matrix.diagonal()
        triangle = sparse.diags_array(np.where(diagonal > 1e-12, diagonal, 1.0), format="csr") - upper
        return splu(triangle.T, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    def _factored(self, right: Floats, transposed: bool) -> Floats:
        if self.size <= _DENSE_STATES:
            return linalg.lu_solve(self._dense_factors, right, trans=int(transposed), check_finite=False)
        return self._sparse_factors.solve(right, "T" if transposed else "N")

    @cached_property
    def _dense_factors(self) -> Any:
        matrix = np.eye(self.size) - self.kernel.matrix().toarray()
        matrix[:, self.anchor] += self.border
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            factors = linalg.lu_factor(matrix, check_finite=False)
        if not factors[0].diagonal().all():
            raise _singular()
        return factors

    @cached_property
    def _sparse_factors(self) -> Any:
        column = sparse.coo_array(
            (self.border, (np.arange(self.size), np.full(self.size, self.anchor))), (self.size,) * 2
        )
        return factorised(sparse.eye_array(self.size) - self.kernel.matrix() + column)


def factorised(matrix: sparse.sparray) -> Any:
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
