"""Exact gradients by the complex step: f(x + ih) = f(x) + ih·f′(x), to rounding, for a tiny h.

Nothing is subtracted, so no digits are lost. Arithmetic, powers and exponentials carry the step by themselves.
A function that takes no complex numbers, such as a distribution's, is given its derivative by `chain_rule`.
"""

from collections.abc import Callable

import numpy as np

from lpmdp.base.arrays import Floats

_STEP = 1e-30


def with_jacobian(function: Callable[[Floats], Floats], point: Floats) -> tuple[Floats, Floats]:
    """`function` takes a row for each coordinate, with the step in that one, and returns a column for each."""
    stepped = function(point + 1j * _STEP * np.eye(len(point)))
    return stepped[:, 0].real, stepped.imag / _STEP


def chain_rule(value: Floats, *partials: tuple[Floats, Floats]) -> Floats:
    """The value, with the steps of its arguments: each of `partials` is a derivative and its argument.

    A derivative that is not finite, as at the edge of some distributions, counts as 0.
    """
    return value + 1j * sum(np.where(np.isfinite(slope), slope, 0) * argument.imag for slope, argument in partials)
