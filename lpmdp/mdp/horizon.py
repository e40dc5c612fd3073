"""A finite horizon, as an ordinary MDP whose states carry the period."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, constant
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.size import check_size

# However small a period is, going through it takes as long as this many entries do.
_LEAST_PERIOD = 1000


def unrolled(mdp: MDP, periods: int, terminal: Floats) -> MDP:
    """One copy of a per-period MDP for each period, each leading to the next. The last pays `terminal` and ends."""
    check_size(max(mdp.kernel.nonzeros, _LEAST_PERIOD) * periods)
    states, pairs, factor = mdp.state_count, mdp.pair_count, mdp.objective.factor
    # The last period's rows lead back to itself, but the process stops there.
    order = np.arange(periods)
    following = sparse.csr_array((np.ones(periods), (order, np.minimum(order + 1, periods - 1))), shape=(periods,) * 2)
    cost, stop_probability = np.tile(mdp.cost, periods), np.tile(mdp.stop_probability, periods)
    cost[-pairs:] += factor * mdp.kernel.expect(terminal)
    stop_probability[-pairs:] = 1
    return replace(
        mdp,
        first_pair=np.concatenate([[0], np.cumsum(np.tile(mdp.choices, periods))]),
        cost=cost,
        kernel=SparseKernel(sparse.kron(following, mdp.kernel.matrix(), format="coo").tocsr()),
        stop_probability=stop_probability,
        duration=constant(1, pairs * periods),
        measures={name: np.tile(amounts, periods) for name, amounts in mdp.measures.items()},
        states=Labels(partial(_with_periods, mdp.states, periods)),
        action=None if mdp.action is None else np.tile(mdp.action, periods),
        start=np.concatenate([mdp.start, np.zeros(states * (periods - 1))]),
        rate_factor=1 / float(np.sum(factor**order)),
        stages=states * np.arange(periods + 1),
        undiscounted=None,
    )


def _with_periods(states: Labels, periods: int) -> Columns:
    period = np.repeat(np.arange(1, periods + 1), len(states.texts)).tolist()
    columns = {name: list(column) * periods for name, column in states.columns.items()}
    state = columns.pop("state")
    return {**columns, "period": period, "state": state}


def opening_states(mdp: MDP) -> list[str]:
    """The labels under which values are reported: with a horizon, those of period 1, without the period."""
    if mdp.stages is None:
        return list(mdp.states.texts)
    opening = {name: column[: mdp.stages[1]] for name, column in mdp.states.columns.items() if name != "period"}
    return list(Labels(opening).texts)
