"""A model with hidden wear in Cassandra's `.pomdp` format.

That has one discount and no barred actions. So a step that is discounted more may move to a last state that costs
nothing, and an action where it is not allowed costs more than any plan does.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from lpmdp.base.arrays import largest
from lpmdp.base.errors import InputError
from lpmdp.base.words import identifiers
from lpmdp.mdp.pomdp import POMDP

_RESERVED = {
    "discount",
    "values",
    "states",
    "actions",
    "observations",
    "start",
    "T",
    "O",
    "R",
    "uniform",
    "identity",
    "reset",
    "include",
    "exclude",
    "reward",
    "cost",
}


def pomdp_lines(pomdp: POMDP) -> Iterator[str]:
    if len(pomdp.starts) > 1:
        raise InputError(
            "a .pomdp file cannot tell the planner which of several starts it has. Give one objective.start."
        )
    kept = pomdp.moves.sum(axis=2)
    discount = float(kept.max()) if pomdp.continuous else pomdp.objective.factor
    moves, reading, cost, levels, readings = (
        pomdp.moves / discount,
        pomdp.reading,
        pomdp.cost,
        [*pomdp.levels],
        [*pomdp.readings],
    )
    cost = np.where(pomdp.allowed, cost, 10 * largest(cost) / (1 - discount))
    if pomdp.continuous:
        moves, reading = (np.pad(each, ((0, 0), (0, 1), (0, 1))) for each in (moves, reading))
        moves[..., -1], reading[:, -1, -1] = (1 - moves.sum(axis=2)).clip(min=0), 1
        cost, levels, readings = np.pad(cost, ((0, 0), (0, 1))), [*levels, "ended"], [*readings, "ended"]
    yield from (f"discount: {discount!r}", f"values: {'cost' if pomdp.sign > 0 else 'reward'}")
    for keyword, names in (("states", levels), ("actions", pomdp.actions.texts), ("observations", readings)):
        yield f"{keyword}: {' '.join(_names(names))}"
    yield f"start: {_row(np.pad(pomdp.starts[0], (0, len(levels) - len(pomdp.levels))))}"
    for action, name in enumerate(_names(pomdp.actions.texts)):
        yield from ("", f"T: {name}", *map(_row, moves[action].clip(max=1)), f"O: {name}", *map(_row, reading[action]))
        yield from (
            f"R: {name} : {level} : * : * {_row([amount])}"
            for level, amount in zip(_names(levels), pomdp.sign * cost[action], strict=True)
        )


def _row(numbers: Iterable[float]) -> str:
    """With no exponents, which some readers lack."""
    return " ".join(np.format_float_positional(each + 0.0, precision=20, trim="0") for each in numbers)


_names = partial(identifiers, reserved=_RESERVED)
