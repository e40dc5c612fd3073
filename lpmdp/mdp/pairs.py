"""State-action pairs before any discount, which the builders and the problem kinds produce.

`lpmdp.mdp.model.build_mdp` makes an MDP from them, with the help of the functions here.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.kernel import Kernel, SparseKernel, check_size, index_type
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import AVERAGE, Objective
from lpmdp.mdp.outcome import ROUNDED_SUM, OutcomeSource, StoredOutcomes

ROW_SUM_TOLERANCE = 1e-5
"""Probabilities may miss a sum of 1 by this much, as typed decimals do. They are then rescaled."""
RESERVED_NAMES = ("cost_rate", "availability")
"""The names of figures that lpmdp derives, which a measure may not take."""
# An outcome that is discounted to nothing keeps this weight, so that its row can still be scaled to sum to 1.
_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True)
class Pairs:
    """State-action pairs before any discount, sorted by state. With no `duration`, each takes one period."""

    first_pair: Ints
    cost: Floats
    kernel: Kernel
    measures: Mapping[str, Floats]
    states: Labels
    actions: Labels
    action: Ints | None = None
    duration: Floats | None = None
    sign: float = 1.0
    by_outcome: OutcomeSource | None = None
    """The amounts of each outcome, if they vary. `cost` and `measures` are their expectations."""
    uncertain: UncertainRows | None = None
    """The intervals or counts of the transitions, if the user gave any."""


@dataclass(frozen=True)
class Definition:
    """What a builder reads from a user's input: the pairs, the objective, and any warnings about the input."""

    pairs: Pairs
    objective: Objective
    warnings: tuple[str, ...] = ()


def first_pairs(state: Ints, state_count: int) -> Ints:
    """Compute `Pairs.first_pair` from the state of each pair."""
    return np.concatenate([[0], np.cumsum(np.bincount(state, minlength=state_count))])


def rows_of_pairs(pair: Ints, pair_count: int, kept: Ints | None) -> tuple[Ints, Ints]:
    """Sort a table's rows into the order of the `kept` pairs, and drop the rows of other pairs.

    `pair` holds each row's pair. Return the position of each remaining row's pair among the kept pairs, and the rows.
    """
    position = np.arange(pair_count)
    if kept is not None:
        position = np.full(pair_count, -1)
        position[kept] = np.arange(len(kept))
    rows = np.argsort(position[pair], kind="stable")
    rows = rows[position[pair[rows]] >= 0]
    return position[pair[rows]], rows


def discount_each_outcome(pairs: Pairs, stored: StoredOutcomes, rate: float) -> Pairs:
    """Weight each outcome by the discount over its own duration, and give each pair its mean discounted length."""
    table = stored.table
    assert table.duration is not None
    starts = stored.first[:-1]
    lengths = -np.expm1(-rate * table.duration) / rate if rate else table.duration
    weights = np.maximum(table.probability * np.exp(-rate * table.duration), _LEAST_WEIGHT)
    index = index_type(len(weights))
    shape = (len(starts), len(pairs.first_pair) - 1)
    matrix = sparse.csr_array((weights, table.next_state.astype(index), stored.first.astype(index)), shape)
    kernel = stochastic(matrix, np.add.reduceat(weights, starts))
    duration = np.add.reduceat(table.probability * lengths, starts)
    return replace(pairs, kernel=SparseKernel(kernel.matrix()), duration=duration)


def undiscounted(objective: Objective) -> Objective:
    """Return the long-run average objective that has the same start."""
    return AVERAGE.model_copy(update={"start": objective.start})


def start_distribution(objective: Objective, pairs: Pairs) -> Floats:
    """Return the probability of starting in each state. By default the process starts in the first."""
    start = np.zeros(len(pairs.first_pair) - 1)
    if objective.start is None:
        start[0] = 1
        return start
    weights = objective.start if isinstance(objective.start, dict) else {objective.start: 1.0}
    start = by_state(weights, pairs.states, "objective.start")
    return start / start.sum()


def terminal_costs(objective: Objective, pairs: Pairs) -> Floats:
    """Return the cost of ending the horizon in each state, from `objective.terminal_value`."""
    given = objective.terminal_value
    state_count = len(pairs.first_pair) - 1
    if isinstance(given, str):
        raise InputError('objective.terminal_value = "resale" is for the replacement kind. Give a number by state.')
    if isinstance(given, list) and len(given) != state_count:
        raise InputError(f"objective.terminal_value has {len(given)} entries. Give {state_count}, one for each state.")
    values = np.array(given) if isinstance(given, list) else by_state(given or {}, pairs.states, "terminal_value")
    return pairs.sign * values


def terminal_states(objective: Objective, states: Labels) -> Bools:
    """Mark the states that `objective.terminal` names, in which the total criterion stops counting."""
    if not objective.terminal:
        raise InputError(
            'criterion = "total" needs a state in which the process ends, and this model has none. List those states '
            "in objective.terminal or, in a function model, give them no actions."
        )
    return by_state(dict.fromkeys(objective.terminal, 1.0), states, "objective.terminal") > 0


def by_state(numbers: Mapping[str, float], states: Labels, key: str) -> Floats:
    """Turn numbers keyed by state label into a vector, with 0 for any other state. Errors name the input as `key`."""
    vector = np.zeros(len(states.texts))
    try:
        vector[[states.find(label) for label in numbers]] = list(numbers.values())
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return vector


def stochastic(matrix: sparse.csr_array, sums: Floats, least: float = 0.0) -> SparseKernel:
    """Return the kernel in which each row is divided by its entry of `sums`, with no stored zeros.

    The matrix is not changed. If the caller knows that the `least` entry is above 0, the search for zeros is skipped.
    """
    check_size(matrix.nnz)
    if max(sums.max() - 1, 1 - sums.min()) > ROUNDED_SUM:
        data = matrix.data / np.repeat(sums, np.diff(matrix.indptr))
        matrix = sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    if not least and not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return SparseKernel(matrix)
