"""Menus of inspection intervals that several scenarios can share. A menu lists the intervals on offer at each level."""

from collections.abc import Sequence

import numpy as np

from lpmdp.problems.common.capabilities import ChoiceValues
from lpmdp.problems.common.shared_choices import PolicyColumns
from lpmdp.problems.inspection.intervals import round_interval, spread_over
from lpmdp.problems.inspection.keys import InspectionKeys, Range

# The first menu has this many intervals across the whole range, and as many across those that the scenarios use.
_COARSE_INTERVALS = 7
# A finer menu multiplies an interval by these powers of the ratio.
_FINER_POWERS = (-2, -1, 1, 2)


def coarse_menus(keys: InspectionKeys, policies: Sequence[PolicyColumns]) -> list[ChoiceValues]:
    """Return menus that cover the allowed intervals, and more finely those that the policies use."""
    if not isinstance(keys.intervals, Range):
        return _menus_of(keys, list(keys.intervals))
    offered = spread_over(keys.intervals, _COARSE_INTERVALS)
    if used := [interval for policy in policies for interval in policy["interval"] if interval is not None]:
        quantiles = np.quantile(used, np.linspace(0, 1, _COARSE_INTERVALS))
        offered += [_allowed(interval, keys.intervals) for interval in quantiles]
    return _menus_of(keys, sorted(set(offered)))


def finer_menus(keys: InspectionKeys, policy: PolicyColumns, ratio: float) -> list[ChoiceValues]:
    """Return menus of the intervals around those of a deterministic policy."""
    within = keys.intervals
    if not isinstance(within, Range):
        return []
    by_level = [
        sorted({interval, *(_allowed(interval * ratio**power, within) for power in _FINER_POWERS)})
        for interval in policy["interval"][: keys.failure_level]
    ]
    return _menus_of(keys, by_level[0]) if keys.periodic else [by_level]


def _allowed(interval: float, within: Range) -> float:
    return round_interval(float(np.clip(interval, within.min, within.max)), within)


def _menus_of(keys: InspectionKeys, offered: list[float]) -> list[ChoiceValues]:
    """A periodic policy has one interval for all levels, so each interval is then a menu of its own."""
    if keys.periodic:
        return [[[interval]] * keys.failure_level for interval in offered]
    return [[offered] * keys.failure_level]


def why_not_shared(keys: InspectionKeys, other: InspectionKeys) -> str | None:
    """Return the reason why no menu can mean the same in two models, if there is one."""
    for key in ("failure_level", "periodic", "intervals"):
        if getattr(keys, key) != getattr(other, key):
            return f"the scenarios differ in {key}, so they have no policy in common. Hedge each value separately."
    return None
