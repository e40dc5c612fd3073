"""A finite horizon, expressed as an ordinary MDP whose states include the period."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints, constant
from lpmdp.mdp.kernel import SparseKernel, check_size, index_type, stop_large_build
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.outcome import Outcomes

if TYPE_CHECKING:
    from lpmdp.mdp.model import MDP

# However small a period is, processing it takes as long as this many entries do, so the size limit counts as many.
_MIN_ENTRIES_PER_PERIOD = 1000
# A fractional period is labelled with this many decimal places.
_PERIOD_DECIMALS = 4


def unroll(mdp: "MDP", periods: int, terminal: Floats, phase: Floats | None = None) -> "MDP":
    """Make a copy of the MDP for each period, each leading to the next. The last pays `terminal` by state, and stops.

    `phase` gives the fraction of the period at which each state occurs, in increasing order. A transition to a state
    with a later phase stays within the period.
    """
    check_size(max(mdp.kernel.nonzeros, _MIN_ENTRIES_PER_PERIOD) * periods)
    states = mdp.state_count
    pairs = mdp.pair_count
    matrix = mdp.kernel.matrix()
    period_numbers = np.arange(periods)
    phase = np.zeros(states) if phase is None else phase
    ends_period = phase[matrix.indices[matrix.indptr[:-1]]] <= mdp.per_pair(phase)
    kernel = _unroll_kernel(matrix, periods, ends_period)

    cost = np.tile(mdp.cost, periods)
    cost[-pairs:] += ends_period * (1 - mdp.stop_probability) * mdp.kernel.expect(terminal)
    stop_probability = np.tile(mdp.stop_probability, periods)
    stop_probability[-pairs:][ends_period] = 1
    # Each phase of each period is one stage.
    stages = np.unique(phase, return_index=True)[1] + states * period_numbers[:, None]
    by_outcome = None
    if mdp.by_outcome is not None or np.ptp(terminal) > 0:
        by_outcome = partial(_outcomes_by_period, mdp, periods, terminal, ends_period)
    return replace(
        mdp,
        first_pair=np.concatenate([[0], np.cumsum(np.tile(mdp.choices, periods))]),
        cost=cost,
        kernel=kernel,
        stop_probability=stop_probability,
        duration=np.tile(mdp.duration, periods) if phase.any() else constant(1, pairs * periods),
        measures={name: np.tile(amounts, periods) for name, amounts in mdp.measures.items()},
        states=label_periods(mdp.states, periods, phase),
        action=None if mdp.action is None else np.tile(mdp.action, periods),
        start=np.concatenate([mdp.start, np.zeros(states * (periods - 1))]),
        rate_factor=1 / float(np.sum(mdp.objective.factor**period_numbers)),
        stages=np.append(stages, states * periods),
        undiscounted=None,
        by_outcome=by_outcome,
        uncertain=None if mdp.uncertain is None or phase.any() else mdp.uncertain.unroll(mdp, periods, terminal),
    )


def _unroll_kernel(matrix: sparse.csr_array, periods: int, ends_period: Bools) -> SparseKernel:
    """Repeat one period's rows for every period. The pairs marked in `ends_period` lead into the next period."""
    pairs, states = matrix.shape
    moves_on = np.repeat(ends_period, np.diff(matrix.indptr))
    index = index_type(matrix.nnz * periods)
    columns = []
    for period in np.arange(periods):
        stop_large_build(matrix.nnz * periods, "building the periods of the horizon")
        # The last period's rows lead back into it, which does no harm because the process stops there.
        next_period = np.minimum(period + moves_on, periods - 1)
        columns.append((matrix.indices + states * next_period).astype(index))
    first = np.append(0, np.cumsum(np.tile(np.diff(matrix.indptr), periods))).astype(index)
    entries = (np.tile(matrix.data, periods), np.concatenate(columns), first)
    return SparseKernel(sparse.csr_array(entries, shape=(pairs * periods, states * periods)))


def _outcomes_by_period(
    single: "MDP", periods: int, terminal: Floats, ends_period: Bools, pairs: Ints, random: np.random.Generator | None
) -> Outcomes:
    """Give the outcomes of the `single` period's MDP in each pair's period.

    Those that end the horizon also pay the terminal cost of their next state.
    """
    period, single_pairs = np.divmod(pairs, single.pair_count)
    outcomes = single.outcomes(single_pairs, random)
    next_period = (period + ends_period[single_pairs])[outcomes.origin]
    discount = 1 - single.stop_probability[single_pairs[outcomes.origin]]
    return replace(
        outcomes,
        next_state=outcomes.next_state + single.state_count * np.minimum(next_period, periods - 1),
        cost=outcomes.cost + (next_period == periods) * discount * terminal[outcomes.next_state],
    )


def period_label(number: int, phase: float) -> float:
    """Label the moment at which this fraction of a period has passed."""
    return round(number + round(phase, _PERIOD_DECIMALS), _PERIOD_DECIMALS) if phase else number


def label_periods(states: Labels, periods: int, phase: Floats) -> Labels:
    """Return the labels of the states in every period. `phase` is as for `unroll`."""
    labels = Labels(partial(_with_periods, states, periods, phase), states.objects)
    labels.quantity = states.quantity
    return labels


def _with_periods(states: Labels, periods: int, phase: Floats) -> Columns:
    """Repeat the states' labels for every period, and add a `period` column that counts from 1."""
    fractions = phase.tolist()
    period = [period_label(number, fraction) for number in range(1, periods + 1) for fraction in fractions]
    columns = {name: list(column) * periods for name, column in states.columns.items()}
    state = columns.pop("state")
    return {**columns, "period": period, "state": state}


def opening_states(mdp: "MDP") -> list[str]:
    """Return the labels under which values are reported.

    With a horizon, these are the states of period 1, without the period.
    """
    if mdp.states.opening is not None:
        return list(mdp.states.opening)
    if mdp.stages is None:
        return list(mdp.states.texts)
    opening = {name: column[: mdp.stages[1]] for name, column in mdp.states.columns.items() if name != "period"}
    return list(Labels(opening).texts)
