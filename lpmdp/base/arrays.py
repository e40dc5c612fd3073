"""Array types, and helpers for arrays that repeat one number."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# These two names are for the reader: NumPy's stubs lose track of a dtype in `bincount`, `where` and the like.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]


def constant(value: float, size: int) -> Floats:
    """One number repeated, in the memory of one."""
    return np.broadcast_to(np.float64(value), (size,))


def compact(array: Floats) -> Floats:
    """A `constant` as a single element, which broadcasts at no cost; any other array as it is."""
    return array[:1] if array.strides == (0,) else array


def pick(array: Floats, indices: Ints) -> Floats:
    """`array[indices]`, where a `constant` stays one."""
    return constant(array[0], len(indices)) if array.strides == (0,) else array.take(indices)


def largest(array: Floats | float) -> float:
    """The largest magnitude, 0 for an empty array, and NaN if any element is."""
    return float(max(np.maximum.reduce(array, None, initial=0.0), -np.minimum.reduce(array, None, initial=0.0)))


def inner(left: Floats, right: Floats) -> float:
    """The dot product, without BLAS, whose idle threads spin against those of the sparse products."""
    return float(np.einsum("i,i", left, right))
