"""Reading a sweep along each line of points that differ in one key alone: elasticities, and changes of policy."""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.outline import Json
from lpmdp.base.words import listed
from lpmdp.studies.sweep.running import Found, Runner
from lpmdp.studies.sweep.values import Settings, is_number

_HALVINGS, _MOST_BRACKETS = 16, 60


def lines(points: Sequence[Settings], found: Sequence[Found], key: str) -> Iterator[list[int]]:
    """The positions of each line's solved points, in order of the key if its values are numbers."""
    groups: dict[str, list[int]] = {}
    for at, point in enumerate(points):
        if key in point and found[at].signature:
            groups.setdefault(json.dumps({**point, key: None}), []).append(at)
    for line in groups.values():
        yield sorted(line, key=lambda at: points[at][key]) if all(is_number(points[at][key]) for at in line) else line


def elasticities(points: Sequence[Settings], found: Sequence[Found], key: str) -> dict[int, float]:
    """The cost's change in percent for a 1% rise of the key, from the slope through each point's neighbours."""
    result: dict[int, float] = {}
    for line in lines(points, found, key):
        costs = {points[at][key]: found[at].row["cost_rate"] for at in line if is_number(points[at][key])}
        if len(costs) > 1:
            slopes = dict(zip(costs, np.gradient(list(costs.values()), list(costs)).tolist(), strict=True))
            values = {at: points[at][key] for at in line if is_number(points[at][key])}
            result |= {at: slopes[value] * value / costs[value] for at, value in values.items() if costs[value]}
    return result


@dataclass(frozen=True)
class Bracket:
    """Two points that differ in one key, and in their policies."""

    key: str
    points: tuple[Settings, Settings]
    found: tuple[Found, Found]

    def middle(self, whole: bool) -> Settings | None:
        low, high = (point[self.key] for point in self.points)
        if not (is_number(low) and is_number(high)) or (whole and high - low <= 1):
            return None
        return {**self.points[0], self.key: (low + high) // 2 if whole else (low + high) / 2}

    def record(self, noun: str) -> Json:
        (low, high), (old, new) = self.points, (found.actions or {} for found in self.found)
        moves = [
            f"{noun} {state}: {old[state]} to {new[state]}" for state in old if new.get(state, old[state]) != old[state]
        ]
        others = {key: value for key, value in low.items() if key != self.key}
        return {"key": self.key, "from": low[self.key], "to": high[self.key], **others, "change": listed(moves, most=3)}


def brackets(points: Sequence[Settings], found: Sequence[Found], key: str) -> list[Bracket]:
    pairs = (pair for line in lines(points, found, key) for pair in itertools.pairwise(line))
    return [
        Bracket(key, (points[a], points[b]), (found[a], found[b]))
        for a, b in pairs
        if found[a].signature != found[b].signature
    ]


def narrowed(wide: list[Bracket], runner: Runner, whole_keys: set[str]) -> list[Bracket]:
    """By bisection. A middle with a third policy makes two brackets, and one that cannot be solved ends the search."""
    settled: list[Bracket] = []
    for _ in range(_HALVINGS):
        middles = [(each, each.middle(each.key in whole_keys)) for each in wide]
        settled += [each for each, middle in middles if middle is None]
        going = [(each, middle) for each, middle in middles if middle is not None]
        if len(going) > _MOST_BRACKETS:
            return settled + [each for each, _ in going]
        wide = []
        for (each, middle), found in zip(going, runner.run([middle for _, middle in going]), strict=True):
            if not found.signature:
                settled.append(each)
            else:
                wide += brackets(
                    [each.points[0], middle, each.points[1]], [each.found[0], found, each.found[1]], each.key
                )
    return settled + wide
