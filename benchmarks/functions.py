"""How much `MDP.from_function` adds to the time that the user's own function takes."""

from collections.abc import Iterator
from functools import partial

import lpmdp
from benchmarks.measuring import Work, header, measure, row

_ACTIONS = ("keep", "repair")


def _outcomes(side: int, state: tuple[int, int], action: str) -> Iterator[lpmdp.Outcome]:
    wear, age = (state[0] // 2, state[1]) if action == "repair" else state
    for step in range(5):
        yield lpmdp.Outcome((min(wear + step, side - 1), (age + 1) % 400), 0.2, cost=wear, spend=action == "repair")


def _yielding(side: int) -> Work:
    states = [(wear, age) for wear in range(side) for age in range(400)]
    return lambda: sum(1 for state in states for action in _ACTIONS for _ in _outcomes(side, state, action))


def _building(side: int) -> Work:
    lpmdp.MDP.from_function((0, 0), _ACTIONS, partial(_outcomes, 1), interest=0.1)
    return lambda: lpmdp.MDP.from_function((0, 0), _ACTIONS, partial(_outcomes, side), interest=0.1).pair_count


def functions() -> None:
    header("A model from a function", ["Outcomes", "Yielding them (s)", "Building the MDP (s)", "Added MiB"])
    for side in (250, 500):
        own, built = (measure(partial(work, side), fresh=True) for work in (_yielding, _building))
        row(f"{own.answer:,}", own, built, f"{built.added:.0f}")
