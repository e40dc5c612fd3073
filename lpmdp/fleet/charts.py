"""The charts of a fleet's plan: its spend against the budget, and its condition in each period."""

from collections import Counter

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Chart, Series
from lpmdp.base.words import listed
from lpmdp.fleet.assets import Assets
from lpmdp.fleet.display import name_states
from lpmdp.fleet.keys import FleetKeys
from lpmdp.fleet.yearly import figures_by_period
from lpmdp.mdp.check import TOLERANCE
from lpmdp.problems.common.capabilities import Decisions

# A chart with more bands than this has shades that cannot be told apart.
_MAX_BANDS = 8
# A band that listed more states than this would crowd the chart's legend.
_MAX_NAMES_IN_BAND = 4


def spend_chart(fleet: FleetKeys, decisions: Decisions) -> Chart:
    """Show each period's expected spend against its budget, with its spread if the spend is random."""
    axis, times = _time_axis(fleet, decisions)
    figures = figures_by_period(decisions)
    spend = [row.spend for row in figures]
    if any(row.is_random and row.low is not None for row in figures):
        title = f"Each {fleet.units.time}'s spend and its spread"
        lows = np.array([row.low for row in figures], dtype=float)
        highs = np.array([row.high for row in figures], dtype=float)
        series = [
            Series("5th to 95th percentile", times, lows, "spread", highs),
            Series("expected spend", times, spend, "points"),
        ]
    else:
        title = "Planned spend"
        series = [Series("spend", times, spend, "bars")]
    budgets = [row.budget for row in figures if row.budget is not None]
    if budgets:
        title += ", against the budget"
        edges_of_bars = np.arange(len(times) + 1) + times[0] - 0.5
        series.append(Series("budget", edges_of_bars, [*budgets, budgets[-1]], "step"))
    currency = fleet.units.currency
    return Chart("spend", title, axis, f"spend ({currency})" if currency else "spend", series)


def condition_chart(assets: Assets, decisions: Decisions) -> Chart:
    """Stack the share of assets in each state. If there are many states, neighbours share a band."""
    axis, times = _time_axis(assets.fleet, decisions)
    periods = [row["period"] for row in decisions["periods"]]
    asset_count = assets.lots.count.sum()
    state_noun = name_states(assets.members)
    ages = _ages_across_generations(decisions) if state_noun == "age" else {}
    percent_in_state: dict[str, Counter[int]] = {}
    for row in decisions["condition"]:
        state = ages.get(row["state"], row["state"])
        percent_in_state.setdefault(state, Counter())[row["period"]] += 100 * row["assets"] / asset_count

    states = sorted(percent_in_state, key=int) if ages else _order_good_to_bad(assets, list(percent_in_state))
    bands = []
    for part in np.array_split(states, min(len(states), _MAX_BANDS)):
        band = part.tolist()
        heights = [sum(percent_in_state[state][period] for state in band) for period in periods]
        name = f"{band[0]} to {band[-1]}" if ages and len(band) > 1 else _name_band(assets, band)
        bands.append(Series(name, times, heights, "bars"))
    direction = "young (light) to old (dark)" if ages else "good (light) to bad (dark)"
    title = f"Assets by {state_noun}, from {direction}"
    return Chart("condition", title, axis, "share of assets (%)", bands, ordered=True)


def _ages_across_generations(decisions: Decisions) -> dict[str, str]:
    """Return the age in each state's name, such as "successor 3", or nothing if the names are plain ages already."""
    ages = {row["state"]: row["state"].rpartition(" ")[2] for row in decisions["condition"]}
    has_generations = any(state != age for state, age in ages.items())
    return ages if has_generations and all(age.isdecimal() for age in ages.values()) else {}


def _time_axis(fleet: FleetKeys, decisions: Decisions) -> tuple[str, list[int]]:
    """Return the label of the time axis, and each period's position on it."""
    if fleet.first_year:
        return "year", [row["year"] for row in decisions["periods"]]
    return fleet.units.time, [row["period"] for row in decisions["periods"]]


def _name_band(assets: Assets, states: list[str]) -> str:
    """Name a band as a range if its states are neighbours in some class's model, and otherwise list them."""
    if len(states) == 1:
        return states[0]
    for member in assets.members:
        positions = [member.mdp.states.positions.get(state, np.nan) for state in states]
        if np.all(np.abs(np.diff(positions)) == 1):
            return f"{states[0]} to {states[-1]}"
    return listed(states, most=_MAX_NAMES_IN_BAND)


def _order_good_to_bad(assets: Assets, states: list[str]) -> list[str]:
    """Order the states as a class that has them all does, or else by their mean position within their classes."""
    positions: dict[str, list[float]] = {state: [] for state in states}
    for member in np.unique(assets.member).tolist():
        of_class = np.flatnonzero((assets.member == member) & (assets.phase == 0))
        first_block = of_class[assets.block[of_class] == assets.block[of_class[0]]]
        order = order_by_value(assets.state_names[first_block].tolist(), assets.terminal[first_block])
        if set(states) <= set(order):
            return [state for state in order if state in positions]
        for position, name in enumerate(order):
            positions.setdefault(name, []).append(position / max(len(order) - 1, 1))
    return sorted(states, key=lambda state: float(np.mean(positions[state] or [1.0])))


def order_by_value(names: list[str], values: Floats) -> list[str]:
    """Order one model's states from the cheapest to the dearest, in a way that floating-point error cannot change.

    The model's own order, or its reverse, is kept if the values are monotone or the names are all numbers.
    """
    by_value = np.argsort(values)
    is_dearer = np.diff(values[by_value]) > TOLERANCE * np.abs(values).max()
    rank = np.zeros(len(names), dtype=int)
    rank[by_value[1:]] = np.cumsum(is_dearer)
    are_numbers = all(name.replace(".", "", 1).isdecimal() for name in names)
    if are_numbers or np.all(np.diff(rank) <= 0):
        return names if rank[0] <= rank[-1] else names[::-1]
    return [names[index] for index in np.argsort(rank, kind="stable")]
