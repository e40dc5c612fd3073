"""Which uncertain quantity matters most to a figure, such as the scenarios' own optima.

A quantity's importance is its first-order sensitivity index: the share of the figure's variance that knowing that
quantity alone would explain, Var(E[figure | quantity]) / Var(figure). On a grid, the conditional means are exact. For
random draws they are estimated by a cubic in the quantity's rank, and the share is the adjusted R² of that regression.
Correlated quantities explain some of the same variance, and interactions belong to none, so the shares need not add
up to 1.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from lpmdp.base.arrays import Floats

# A cubic follows a figure that is skewed, or least in the middle, and still needs few draws.
_DEGREE = 3
# With fewer draws than this for each coefficient, a regression mostly fits noise.
_DRAWS_PER_COEFFICIENT = 5
# A figure whose range is below this share of its size varies only by rounding.
_ROUNDING = 1e-9


def rank_by_importance(
    values: Sequence[Mapping[str, object]], figures: Sequence[float | None], *, is_drawn: bool
) -> dict[str, float]:
    """Return each quantity's share of the variance of `figures`, greatest first.

    Scenarios whose figure is None or not finite are left out. The result is empty if the figure does not vary, or if
    there are too few draws to tell.
    """
    known = [index for index, figure in enumerate(figures) if figure is not None and np.isfinite(figure)]
    figure = np.array([figures[index] for index in known], dtype=float)
    least_count = 2 * _DRAWS_PER_COEFFICIENT if is_drawn else 2
    if len(known) < least_count or np.ptp(figure) <= _ROUNDING * np.abs(figure).max():
        return {}
    deviations = figure - figure.mean()
    deviations /= np.abs(deviations).max()
    share_of = _share_by_regression if is_drawn else _share_by_level
    shares = {name: share_of([values[index][name] for index in known], deviations) for name in values[0]}
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _share_by_level(column: Sequence[object], deviations: Floats) -> float:
    _, level = np.unique([json.dumps(value, sort_keys=True) for value in column], return_inverse=True)
    between = np.sum(np.bincount(level, deviations) ** 2 / np.bincount(level))
    return min(float(between / (deviations @ deviations)), 1.0)


def _share_by_regression(column: Sequence[object], deviations: Floats) -> float:
    count = len(column)
    _, level, ties = np.unique(np.array(column, dtype=float), return_inverse=True, return_counts=True)
    rank = (np.cumsum(ties) - ties / 2)[level]
    degree = min(_DEGREE, count // _DRAWS_PER_COEFFICIENT - 1, len(ties) - 1)
    design = np.vander(2 * rank / count - 1, degree + 1)
    residuals = deviations - design @ np.linalg.lstsq(design, deviations, rcond=None)[0]
    unexplained = (residuals @ residuals / (count - degree - 1)) / (deviations @ deviations / (count - 1))
    return max(float(1 - unexplained), 0.0)
