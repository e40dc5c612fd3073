"""The values of a key at which the best alternative changes."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import figure, quoted
from lpmdp.problems.loading.settings import value_at
from lpmdp.problems.problem import Problem
from lpmdp.studies.compare.race import Race, with_key

_SCAN, _HALVINGS = 9, 40


def break_even_range(given: str | tuple[str, float, float] | Mapping[str, Sequence[float]]) -> tuple[str, float, float]:
    try:
        if isinstance(given, Mapping):
            ((key, (low, high)),) = given.items()
        else:
            key, low, high = re.split("[=:]", given) if isinstance(given, str) else given  # type: ignore[assignment]
        if -np.inf < float(low) < float(high) < np.inf:
            return key.strip(), float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"the break-even {quoted(given)} is not KEY=LO:HI, with LO under HI. Write it as fuel_cost=5000:20000, say."
    )


def find_break_even(race: Race, problems: Sequence[Problem], key: str, low: float, high: float) -> Json:
    """A scan, and then bisection wherever the best changes."""
    is_whole, tried = any(type(value_at(each, key)) is int for each in problems), {}

    def best(value: float) -> str | None:
        clock.progress(f"break-even: {key} at {figure(value)}")
        entries = tried[value] = race.run(with_key(problems, key, int(value) if is_whole else value))
        return min(entries, key=lambda each: each.loss).name if any(each.found for each in entries) else None

    def changes(left: float, below: str | None, right: float, above: str | None, halvings: int) -> list[Json]:
        if below == above:
            return []
        if right - left <= (1 if is_whole else 1e-9 * max(abs(left), abs(right))) or not halvings:
            return [{"value": right if is_whole else (left + right) / 2, "below": below, "above": above}]
        between = best(middle := (left + right) // 2 if is_whole else (left + right) / 2)
        return changes(left, below, middle, between, halvings - 1) + changes(
            middle, between, right, above, halvings - 1
        )

    grid = np.unique(np.round(np.linspace(low, high, _SCAN)) if is_whole else np.linspace(low, high, _SCAN)).tolist()
    scan = [(value, best(value)) for value in grid]
    found = [each for left, right in itertools.pairwise(scan) for each in changes(*left, *right, _HALVINGS)]
    curve = [
        {"value": value, "name": each.name, "cost_rate": each.cost_rate if each.found else None}
        for value in grid
        for each in tried[value]
    ]
    first = found[0] if found else {"value": None, "below": scan[0][1], "above": scan[0][1]}
    return {"key": key, "low": low, "high": high, **first, "changes": found, "curve": curve}
