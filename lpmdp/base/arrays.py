"""Array types, and helpers for constant arrays, which store one number however long they are."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# `Floats` and `Ints` only inform the reader, because NumPy's stubs lose track of a dtype in `bincount` and `where`.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]


def constant(value: float, size: int) -> Floats:
    """Return a read-only array of `size` copies of `value`, which takes the memory of one number."""
    # This is `np.broadcast_to` without its overhead. The array is read-only because its buffer of bytes is.
    return np.ndarray((size,), np.float64, np.float64(value).tobytes(), strides=(0,))


def compact(array: Floats) -> Floats:
    """Shorten a constant array to one element, which broadcasts at no cost. Return any other array unchanged."""
    return array[:1] if array.strides == (0,) else array


def squeeze_constant(array: Floats) -> Floats:
    """Return a constant array in place of one whose elements are all equal. Return any other array unchanged."""
    return constant(array[0], len(array)) if len(array) and array.min() == array.max() else array


def pick(array: Floats, indices: Ints) -> Floats:
    """Return `array[indices]`. The result is a constant array if `array` is one."""
    return constant(array[0], len(indices)) if array.strides == (0,) else array.take(indices)


def join_ranges(first: Ints, lengths: Ints) -> Ints:
    """Return the ranges of integers that have these first members and lengths, one after another."""
    return np.arange(lengths.sum()) + np.repeat(first - np.cumsum(lengths) + lengths, lengths)


def nearest_points(points: Floats, targets: Floats) -> Ints:
    """Return, in order and without repeats, the positions of the points that are nearest to the targets."""
    return np.unique(np.abs(points - targets[:, None]).argmin(axis=1))


def max_abs(array: Floats | float) -> float:
    """Return the largest absolute value. It is 0 for an empty array, and NaN if any element is NaN."""
    highest = np.maximum.reduce(array, None, initial=0.0)
    lowest = np.minimum.reduce(array, None, initial=0.0)
    return float(max(highest, -lowest))


def inner(left: Floats, right: Floats) -> float:
    """Return the dot product. BLAS is avoided, because its idle threads compete with those of the sparse products."""
    return float(np.einsum("i,i", left, right))
