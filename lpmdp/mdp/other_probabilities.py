"""The plain MDP that an uncertain one becomes when each of its listed transitions is given a probability."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lpmdp.base.arrays import Floats, max_abs
from lpmdp.base.errors import InputError
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.outcome import Outcomes, StoredOutcomes, store_outcomes
from lpmdp.mdp.pairs import ROW_SUM_TOLERANCE, Pairs, discount_each_outcome, stochastic

if TYPE_CHECKING:
    from lpmdp.mdp.model import MDP


def uncertain_rows_of(mdp: "MDP") -> UncertainRows:
    """Return the MDP's uncertain rows, or say how to state them."""
    if mdp.uncertain is None:
        raise InputError("this MDP's probabilities are not uncertain. Build it with counts, or with low and high.")
    if mdp.uncertain.stated.fault is not None:
        raise InputError(mdp.uncertain.stated.fault)
    return mdp.uncertain


def with_probabilities(mdp: "MDP", given: ArrayLike) -> "MDP":
    """Return the MDP in which each entry of `mdp.uncertain` has the `given` probability."""
    rows = uncertain_rows_of(mdp)
    probability = _read_probabilities(rows, given)
    matrix = rows.matrix(probability, mdp.state_count)
    cost = mdp.cost
    if rows.cost_deviation is not None:
        cost = cost + rows.expectation(probability, rows.cost_deviation)
    measures = dict(mdp.measures)
    for name, deviation in rows.measure_deviations.items():
        if name in measures:
            measures[name] = measures[name] + rows.expectation(probability, deviation)
    outcomes = _store_outcomes(mdp, rows, matrix.data)
    plain = replace(
        mdp,
        cost=cost,
        kernel=stochastic(matrix, matrix @ np.ones(mdp.state_count)),
        measures=measures,
        undiscounted=mdp.undiscounted and partial(_build_twin, mdp.undiscounted, probability),
        by_outcome=outcomes,
        with_objective=None,
        uncertain=None,
    )
    if rows.duration is None:
        return plain
    assert outcomes is not None
    if mdp.objective.criterion is not None:
        return replace(plain, duration=rows.expectation(probability, rows.duration))
    return _discount_outcomes(plain, outcomes)


def _read_probabilities(rows: UncertainRows, given: ArrayLike) -> Floats:
    probability = np.asarray(given, dtype=float)
    if probability.shape != rows.source.shape:
        raise InputError(
            f"the probabilities have shape {probability.shape}. Give one for each of the {len(rows.source):,} listed "
            "transitions."
        )
    sums = np.add.reduceat(probability, rows.first[:-1])
    if not (probability.min() >= 0 and max_abs(sums - 1) <= ROW_SUM_TOLERANCE):
        raise InputError("the probabilities must be 0 or more, and those of each row must add up to 1.")
    return probability / sums[rows.row_of_entry]


def _store_outcomes(mdp: "MDP", rows: UncertainRows, chance: Floats) -> StoredOutcomes | None:
    """Store the possible outcomes, if their amounts vary. `chance` is each entry's probability given its pair."""
    if rows.cost_deviation is None and rows.duration is None and not rows.measure_deviations:
        return None
    possible = chance > 0
    table = Outcomes(
        origin=rows.pair_of_entry[possible],
        probability=chance[possible],
        next_state=rows.next_state[possible],
        cost=rows.outcome_costs(mdp)[possible],
        measures={name: amounts[possible] for name, amounts in rows.outcome_measures(mdp).items()},
        duration=None if rows.duration is None else rows.duration[possible],
    )
    return store_outcomes(table)


def _discount_outcomes(mdp: "MDP", outcomes: StoredOutcomes) -> "MDP":
    """Put the discount over each outcome's own duration into the MDP's rows and stop probabilities."""
    rate = mdp.objective.rate
    pairs = Pairs(mdp.first_pair, mdp.cost, mdp.kernel, mdp.measures, mdp.states, mdp.actions)
    pairs = discount_each_outcome(pairs, outcomes, rate)
    assert pairs.duration is not None
    stop_probability = np.minimum(rate * pairs.duration, 1)
    return replace(mdp, kernel=pairs.kernel, duration=pairs.duration, stop_probability=stop_probability)


def _build_twin(build: Callable[[], "MDP"], probability: Floats) -> "MDP":
    return with_probabilities(build(), probability)
