"""The transition kernel: one row of probabilities for each state-action pair.

The rest of the package reaches a kernel only through these few operations, so that a structured kernel can stand in
for a sparse matrix.
"""

from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.caching import cached_property
from lpmdp.base.threads import WORTH_TWO_THREADS, has_second_core, side_by_side


class Kernel(Protocol):
    @property
    def nonzeros(self) -> int:
        """The size of the explicit matrix, or a bound on it."""

    @property
    def work(self) -> int:
        """About how many multiplications one product takes."""

    @property
    def terms(self) -> int:
        """The most roundings that one entry of P·v goes through."""

    def expect(self, values: Floats) -> Floats:
        """P·v, in a new array: each pair's expected value of the next state."""

    def spread(self, weights: Floats) -> Floats:
        """Pᵀ·x: the flow into each state."""

    def take(self, pairs: Ints) -> "Kernel":
        """The kernel of these rows."""

    def matrix(self) -> sparse.csr_array:
        """The explicit matrix, with sorted rows and no stored zeros or repeated entries."""

    def draw(self, pairs: Ints, random: np.random.Generator) -> Ints:
        """A random next state for each of these pairs."""


class SparseKernel:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix

    @property
    def nonzeros(self) -> int:
        return int(self._matrix.nnz)

    @property
    def work(self) -> int:
        return self.nonzeros

    @property
    def as_given(self) -> sparse.csr_array:
        """With any repeated entries still apart."""
        return self._matrix

    @cached_property
    def terms(self) -> int:
        return int(np.diff(self._matrix.indptr).max())

    def expect(self, values: Floats) -> Floats:
        if self.nonzeros < WORTH_TWO_THREADS or not has_second_core():
            return self._matrix @ values
        return np.concatenate(side_by_side([partial(half.dot, values) for half in self._halves]))

    def spread(self, weights: Floats) -> Floats:
        if self.nonzeros < WORTH_TWO_THREADS:
            return self._transposed @ weights
        top, bottom = self._transposed_halves
        middle = top.shape[1]
        flow, more = side_by_side([partial(top.dot, weights[:middle]), partial(bottom.dot, weights[middle:])])
        flow += more
        return flow

    def take(self, pairs: Ints) -> "SparseKernel":
        return SparseKernel(self._matrix[pairs])

    def matrix(self) -> sparse.csr_array:
        return self._merged

    def draw(self, pairs: Ints, random: np.random.Generator) -> Ints:
        first, end = self._matrix.indptr[pairs], self._matrix.indptr[pairs + 1]
        below, above = self._cumulative[first], self._cumulative[end]
        entry = np.searchsorted(self._cumulative, below + random.random(len(pairs)) * (above - below), "right") - 1
        return self._matrix.indices[np.clip(entry, first, end - 1)]

    @cached_property
    def _merged(self) -> sparse.csr_array:
        """A user's matrix may repeat an entry. Products add those up, but SciPy's graph searches never end on them."""
        if self._matrix.has_canonical_format:
            return self._matrix
        merged = self._matrix.copy()
        merged.sum_duplicates()
        return merged

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._matrix.T

    @cached_property
    def _transposed_halves(self) -> list[sparse.csc_array]:
        return [
            _shared(sparse.csc_array(half.shape[::-1]), half.data, half.indices, half.indptr) for half in self._halves
        ]

    @cached_property
    def _cumulative(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(self._matrix.data)])

    @cached_property
    def _halves(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        middle = int(np.searchsorted(self._matrix.indptr, self.nonzeros // 2))
        return self.view(0, middle), self.view(middle, self._matrix.shape[0])

    def view(self, first: int, end: int) -> sparse.csr_array:
        """Some rows, on the same memory."""
        whole, view = self._matrix, sparse.csr_array((end - first, self._matrix.shape[1]))
        entries = slice(whole.indptr[first], whole.indptr[end])
        return _shared(view, whole.data[entries], whole.indices[entries], whole.indptr[first : end + 1] - entries.start)


def _shared(empty: sparse.sparray, data: Floats, indices: Ints, indptr: Ints) -> sparse.sparray:
    """A matrix on part of another's memory, which slicing or a constructor would copy."""
    empty.data, empty.indices, empty.indptr = data, indices, indptr
    return empty
