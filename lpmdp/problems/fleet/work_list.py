"""The first period's work, asset by asset: the list in whole assets, and every job ranked by what it is worth."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.outline import Json, records_of
from lpmdp.base.result import strict
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.model import MDP
from lpmdp.problems.fleet.assets import Assets
from lpmdp.problems.fleet.rounding import Options, Rounder


def lot_columns(assets: Assets, lots: Ints) -> dict[str, np.ndarray]:
    """What tells these lots apart."""
    state, every = assets.first_state[lots], assets.lots
    columns = {"class": assets.class_names[state], "asset": every.name[lots], "state": assets.state_names[state]}
    return columns | {
        name: own[lots] for name, own in (("size", every.size), ("importance", every.importance)) if np.any(own != 1)
    }


def work_rows(assets: Assets, mdp: MDP, options: Options, numbers: Floats) -> tuple[list[Json], Ints]:
    """A row for each asset with a name, and for each group without, the dearest work first.

    Also each lot's dearest option.
    """
    spend, left = assets.spend(mdp)[options.pair] * options.weight, assets.lots.count.tolist()
    waiting: list[deque[int]] = [deque() for _ in options.count]
    for lot, kind in enumerate(options.kind_of_lot.tolist()):
        waiting[kind].append(lot)
    shares, used = [], np.flatnonzero(numbers)
    for option in used[np.argsort(-spend[used], kind="stable")].tolist():
        count, queue = int(numbers[option]), waiting[options.kind[option]]
        while count:
            shares.append((lot := queue[0], option, number := min(left[lot], count)))
            count, left[lot] = count - number, left[lot] - number
            if not left[lot]:
                queue.popleft()
    lots, chosen, counts = np.array(shares).T
    columns = {
        **lot_columns(assets, lots),
        "action": np.array(mdp.actions.texts, object)[mdp.action_of(options.pair[chosen])],
        "assets": counts,
        "spend": counts * np.array([float(f"{each:.14g}") for each in spend[chosen].tolist()]),
    }
    return list(records_of(columns)), chosen[np.unique(lots, return_index=True)[1]]


def numbers_of(assets: Assets, mdp: MDP, options: Options, rows: Sequence[Json]) -> Floats:
    """The way back from a saved work list."""
    columns = lot_columns(assets, np.arange(len(assets.lots)))
    kinds = dict(
        zip(
            zip(*(column.tolist() for column in columns.values()), strict=True),
            options.kind_of_lot.tolist(),
            strict=True,
        )
    )
    places = {
        key: at for at, key in enumerate(zip(options.kind.tolist(), mdp.action_of(options.pair).tolist(), strict=True))
    }
    numbers = np.zeros(len(options.kind))
    for number, row in enumerate(rows, 1):
        key = kinds.get(tuple(row[name] for name in columns), -1), mdp.actions.positions.get(row["action"], -1)
        if key not in places or row["assets"] % 1 or row["assets"] < 0:
            raise ValueError(
                f"work_list: row {number} is no whole number of the fleet's assets, with an action that they allow"
            )
        numbers[places[key]] += row["assets"]
    if not np.array_equal(np.bincount(options.kind, numbers), options.count):
        raise ValueError("work_list: it does not give each asset one action")
    return numbers


def priorities(assets: Assets, optimum: Optimum, rounder: Rounder, taken: Ints | None) -> list[Json]:
    """`taken` is each lot's option on the work list.

    Money now counts at its face, and later money at the plan's prices.
    """
    mdp, options, count = optimum.plan.mdp, rounder.options, assets.lots.count
    spend, ahead = assets.spend(mdp)[options.pair] * options.weight, rounder.ahead(optimum.lagrangian_values)
    value = mdp.cost[options.pair] * options.weight + ahead
    charge = sum(
        price * row.amounts[options.pair] for row, price in zip(optimum.rows, optimum.multipliers, strict=True)
    )
    idle = options.least(np.where(spend > spend[options.least(spend)][options.kind], np.inf, value))
    is_job = spend > spend[idle][options.kind]
    job, idle = (
        options.least(np.where(is_job, value + charge * options.weight, np.inf))[options.kind_of_lot],
        idle[options.kind_of_lot],
    )
    funded = np.zeros(len(count), dtype=bool) if taken is None else is_job[taken]
    job = job if taken is None else np.where(funded, taken, job)
    is_stepped = np.array([member.alone is not None for member in assets.members])[assets.lots.member]
    forced = (
        (mdp.choices[assets.first_state] == 1)
        & (spend[job] > 0)
        & (assets.committed_states[assets.first_state] | ~is_stepped)
    )
    deferring = np.where(forced, np.inf, value[idle] - value[job])
    lots = np.flatnonzero(is_job[job] | forced)
    ratio = deferring[lots] / np.where(spend[job] > 0, spend[job], spend[job] - spend[idle])[lots]
    order = np.argsort(-np.round(ratio, 9), kind="stable")
    lots, ratio = lots[order], ratio[order]
    columns = {
        **lot_columns(assets, lots),
        "action": np.array(mdp.actions.texts, object)[mdp.action_of(options.pair[job[lots]])],
        "assets": count[lots],
        "spend": (count * spend[job])[lots],
        "cost_of_deferring": _or_none((count * deferring)[lots]),
        "benefit_per_spend": _or_none(ratio),
        "funded": (funded | forced)[lots],
    }
    return list(records_of(columns))


def _or_none(figures: Floats) -> np.ndarray:
    return np.array(strict(figures), dtype=object)
