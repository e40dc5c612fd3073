"""What the plan expects of each asset in each period."""

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.outline import records_of
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.problems.common.protocols import Decisions
from lpmdp.problems.fleet.assets import Assets
from lpmdp.problems.fleet.work_list import lot_columns

_NEGLIGIBLE = 1e-13


def programme(assets: Assets, plan: EvaluatedPolicy) -> Decisions:
    """The `programme`, and for each asset that may get work the `likeliest_work`."""
    mdp, fleet, lots = plan.mdp, assets.fleet, assets.lots
    starts, start_of_lot = np.unique(assets.first_state, return_inverse=True)
    chances, spends, jobs = _by_start(assets, plan, starts)
    actions, scale = np.array(mdp.actions.texts, object), lots.count * assets.census.weight

    def columns(lot: Ints, entry: Ints) -> dict[str, np.ndarray]:
        period, action = np.divmod(chances.indices[entry], len(actions))
        own = {
            name: column
            for name, column in lot_columns(assets, np.arange(len(lots))).items()
            if name in ("class", "asset")
        }
        return {
            **{name: column[lot] for name, column in own.items()},
            **({"assets": lots.count[lot]} if np.any(lots.count > 1) else {}),
            **fleet.dated(period + 1),
            "action": actions[action],
            "probability": chances.data[entry],
            "spend": spends[entry] * scale[lot],
        }

    lengths = np.diff(chances.indptr)[start_of_lot]
    lot = np.repeat(np.arange(len(lots)), lengths)
    entry = np.arange(len(lot)) + (chances.indptr[start_of_lot] - lengths.cumsum() + lengths)[lot]
    start = np.repeat(np.arange(len(starts)), np.diff(chances.indptr))
    likeliest = np.lexsort((-np.round(jobs, 12), start))[chances.indptr[:-1]][start_of_lot]
    worked = np.flatnonzero(jobs[likeliest] > 0)
    worked = worked[np.argsort(chances.indices[likeliest[worked]] // len(actions), kind="stable")]
    return {
        "programme": records_of(columns(lot, entry)),
        "likeliest_work": records_of(columns(worked, likeliest[worked])),
    }


def _by_start(assets: Assets, plan: EvaluatedPolicy, starts: Ints) -> tuple[sparse.csr_array, Floats, Floats]:
    """A row for each first state, and a column for each period and action: its chance. Then for each entry, the spend
    of an asset of the mean size, and the chance that it is more than the least that its state allows."""
    mdp, pairs = plan.mdp, plan.policy.pairs
    state, every_spend, width = mdp.state_of(pairs), assets.spend(mdp), len(mdp.actions.texts)
    period, own = np.divmod(state, len(assets.block))
    column, worth, spend = period * width + mdp.action_of(pairs), assets.worth_of(state), every_spend[pairs]
    is_job = (spend > mdp.min_by_state(every_spend)[state]) | (assets.committed_states[state] & (spend > 0))
    # One pass follows one first state of every block.
    block, parts = assets.block[starts], []
    turn = np.arange(len(starts)) - np.searchsorted(block, block)
    for chosen in (np.flatnonzero(turn == each) for each in range(turn.max() + 1)):
        row = np.zeros(block.max() + 1, dtype=int)
        row[block[chosen]] = chosen
        chance = plan.occupation_from(np.bincount(starts[chosen], minlength=mdp.state_count)) / worth
        used = np.flatnonzero(chance > _NEGLIGIBLE)
        parts.append((row[assets.block[own[used]]] * assets.fleet.periods * width + column[used], chance[used], used))
    keys, chance, used = map(np.concatenate, zip(*parts, strict=True))
    keys, entry = np.unique(keys, return_inverse=True)
    rows, columns = np.divmod(keys, assets.fleet.periods * width)
    chances = sparse.csr_array((np.bincount(entry, chance), columns, np.searchsorted(rows, np.arange(len(starts) + 1))))
    return chances, np.bincount(entry, chance * spend[used]), np.bincount(entry, chance * is_job[used])
