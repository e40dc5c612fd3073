"""A fleet's plan by period: its spend, work and condition, as tables and charts."""

from collections import Counter

import numpy as np

from lpmdp.base.arrays import inner
from lpmdp.base.outline import Chart, Json, Section, Series, Table
from lpmdp.base.units import Units
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.problems.common.protocols import Decisions
from lpmdp.problems.fleet.assets import Assets

_MOST_BANDS = 8


def by_period(assets: Assets, plan: EvaluatedPolicy, budgets: list[float | None]) -> Decisions:
    """Expected numbers of assets and plain sums of money, with no discount."""
    mdp, single, pairs = plan.mdp, assets.single, plan.policy.pairs
    period, state = np.divmod(mdp.state_of(pairs), single.state_count)
    number = plan.occupation / assets.worth[period]
    spend = number * mdp.measures.get("spend", np.zeros(mdp.pair_count))[pairs] / assets.stretch("spend")
    classes, states = single.states.columns["class"], single.states.columns["state"]

    work: dict[tuple[int, str, str], list[float]] = {}
    for at, code in zip(np.flatnonzero(number > 1e-9), mdp.action_of(pairs[number > 1e-9]), strict=True):
        totals = work.setdefault((int(period[at]) + 1, classes[state[at]], mdp.actions.texts[code]), [0.0, 0.0])
        totals[0] += float(number[at])
        totals[1] += float(spend[at])
    sizes = {each.name: float(each.counts.sum()) for each in assets.members}
    held = (plan.state_occupation.reshape(len(budgets), -1) / assets.worth[:, None]).tolist()

    last = period == len(budgets) - 1
    left = mdp.kernel.take(pairs[last]).spread(number[last])[-single.state_count :]
    return {
        "periods": [
            {"period": at + 1, "spend": total, "budget": budgets[at]}
            for at, total in enumerate(np.bincount(period, spend).tolist())
        ],
        "work": [
            {"period": key[0], "class": key[1], "action": key[2], "assets": totals[0], "spend": totals[1]}
            for key, totals in work.items()
        ],
        "condition": [
            {"period": at, "class": name, "state": label, "assets": count, "share": count / sizes[name]}
            for at, counts in enumerate(held, 1)
            for name, label, count in zip(classes, states, counts, strict=True)
        ],
        "backlog": inner(single.measures.get("spend", 0 * single.cost)[assets.free.pairs], left),
        "value_left": float(assets.worth[-1]) * mdp.objective.factor * inner(assets.terminal, left),
    }


def sections(decisions: Decisions, units: Units) -> list[Section]:
    money = {"spend": units.currency, "budget": units.currency}
    prices = decisions.get("budget_prices") or []
    periods = [row | ({"price": prices[at]} if prices else {}) for at, row in enumerate(decisions["periods"])]
    listed = decisions.get("work_list") or []
    grouped: dict[tuple[str, ...], Json] = {}
    for row in (row for row in listed if row["spend"]):
        place = {key: row[key] for key in ("class", "state", "action")}
        group = grouped.setdefault(tuple(place.values()), {**place, "assets": 0, "spend": 0.0})
        group["assets"] += row["assets"]
        group["spend"] += row["spend"]
    named = [row for row in listed if row["asset"] is not None]
    note = "A price is the change in present value for one more unit of that period's budget."
    return [
        Section("Work in period 1, in whole assets", table=Table.of_rows("work", list(grouped.values()), money)),
        Section(
            "The plan by period, before rounding",
            [note] if any(prices) else [],
            Table.of_rows("periods", periods, money),
        ),
        Section("The work list, asset by asset", table=Table.of_rows("work list", named, money), detail=True),
        Section(
            "Expected work by period, before rounding",
            table=Table.of_rows("work", decisions["work"], money),
            detail=True,
        ),
        Section("Expected condition by period", table=Table.of_rows("condition", decisions["condition"]), detail=True),
    ]


def charts(assets: Assets, decisions: Decisions, units: Units) -> list[Chart]:
    periods = [row["period"] for row in decisions["periods"]]
    money = [Series("spend", periods, [row["spend"] for row in decisions["periods"]], "bars")]
    if decisions["periods"][0]["budget"] is not None:
        budgets = [row["budget"] for row in decisions["periods"]]
        money.append(Series("budget", np.arange(len(periods) + 1) + 0.5, [*budgets, budgets[-1]], "step"))

    held: dict[str, Counter[int]] = {}
    for row in decisions["condition"]:
        held.setdefault(row["state"], Counter())[row["period"]] += 100 * row["assets"] / assets.counts.sum()
    bands = [
        Series(
            own[0] if len(own) == 1 else f"{own[0]} to {own[-1]}",
            periods,
            [sum(held[state][period] for state in own) for period in periods],
            "bars",
        )
        for own in map(np.ndarray.tolist, np.array_split(list(held), min(len(held), _MOST_BANDS)))
    ]
    return [
        Chart(
            "spend",
            "Planned spend by period, against the budget",
            "period",
            f"spend ({units.currency or 'money'})",
            money,
        ),
        Chart("condition", "The state of the assets at the start of each period", "period", "share (%)", bands),
    ]
