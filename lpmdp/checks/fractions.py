"""An MDP's figures as exact fractions."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq

from lpmdp.mdp.exact_pairs import ExactPair, ExactPairs
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.tables.numbers import as_typed


@dataclass(frozen=True)
class Side:
    """One bound of a limit, as amounts·x ≤ bound. The user's bound moves by `per_total` for each unit of this one."""

    row: int
    amounts: list[fmpq]
    bound: fmpq
    per_total: fmpq


@dataclass(frozen=True)
class Fractions:
    """`kernel` holds each pair's discounted row. `as_typed` says that nothing was rounded on the way from the user."""

    cost: list[fmpq]
    duration: list[fmpq]
    kernel: list[dict[int, fmpq]]
    start: list[fmpq]
    rate_factor: fmpq
    sides: list[Side]
    as_typed: bool


def rational(number: float | Fraction | int) -> fmpq:
    exact = as_typed(float(number)) if isinstance(number, float | np.floating) else Fraction(number)
    return fmpq(int(exact.numerator), int(exact.denominator))


def fractions_of(mdp: MDP, rows: Sequence[Row], typed: ExactPairs | None) -> Fractions:
    factor = mdp.objective.typed_factor if mdp.average or not mdp.continuous else None
    pairs = _typed(mdp, typed) if typed else _stored(mdp)
    keeps = [1 - rational(stop) if factor is None else rational(factor) for stop in mdp.stop_probability]
    kernel = []
    for pair, keep in zip(pairs, keeps, strict=True):
        weights = {mdp.states.positions[label]: rational(weight) for label, weight in pair.successors.items() if weight}
        scale = keep / sum(weights.values())
        kernel.append({state: weight * scale for state, weight in weights.items()})
    rate_factor = rational(mdp.rate_factor) if factor is None or mdp.average else 1 - rational(factor)

    given = mdp.objective.start
    shares = [given.get(label, 0.0) for label in mdp.states.texts] if isinstance(given, dict) else mdp.start
    start = [rational(share) for share in shares]
    sides = []
    for k, row in enumerate(rows):
        assert row.limit is not None
        name = next(name for name, amounts in mdp.measures.items() if amounts is row.amounts)
        per_total = rate_factor * (1 if row.factor > 0 else -1)
        for side, bound in row.limit.bounds.items():
            sign = 1 if (side == "max") == (row.factor > 0) else -1
            total = (rational(bound) - rational(row.offset)) / per_total
            sides.append(
                Side(k, [sign * rational(pair.measures[name]) for pair in pairs], sign * total, sign * per_total)
            )
    return Fractions(
        cost=[rational(pair.cost) for pair in pairs],
        duration=[rational(pair.duration) for pair in pairs],
        kernel=kernel,
        start=[weight / sum(start) for weight in start],
        rate_factor=rate_factor,
        sides=sides,
        as_typed=bool(typed) and factor is not None,
    )


def _typed(mdp: MDP, typed: ExactPairs) -> list[ExactPair]:
    every = np.arange(mdp.pair_count)
    return [
        typed[mdp.states.texts[s], mdp.actions.texts[a]]
        for s, a in zip(mdp.state_of(every), mdp.action_of(every), strict=True)
    ]


def _stored(mdp: MDP) -> list[ExactPair]:
    matrix, names = mdp.kernel.matrix().tocoo(), mdp.states.texts
    pairs = [
        ExactPair(
            as_typed(float(mdp.cost[at])),
            as_typed(float(mdp.duration[at])),
            {name: as_typed(float(amounts[at])) for name, amounts in mdp.measures.items()},
            {},
        )
        for at in range(mdp.pair_count)
    ]
    for pair, state, chance in zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True):
        pairs[pair].successors[names[state]] = pairs[pair].successors.get(names[state], 0) + as_typed(chance)
    return pairs
