"""`needs` and a fleet's frontier, each beside one `solve` of the same made-up fleet."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import lpmdp
from benchmarks.measuring import Work, header, measure, row

# The number of assets, their limits, and whether the frontier is timed too.
_CASES = (
    (100, "repairs", True),
    (100, "carry-over, repairs by period", True),
    (1_000, "repairs", True),
    (10_000, "target", False),
)
_PERIODS = 20
_DECK = {
    "grades": [9, 8, 7, 6, 5, 4],
    "wear": {"rates": [0.25, 0.12, 0.05, 0.05, 0.04]},
    "operating_cost": [0, 0, 0, 5, 20, 80],
    "objective": {"interest": 0.04},
    "treatments": {
        "repair": {"cost": {6: 60, 5: 150}, "restores_to": 7},
        "replace": {"cost": 600, "from": [6, 5, 4], "restores_to": 9},
    },
}


def made_up_fleet(count: int, limits: str, seed: int = 0) -> lpmdp.Fleet:
    """Return decks whose sizes and importances all differ, under a target, a budget and the named further limits."""
    random = np.random.default_rng(seed)
    columns = {
        "asset": [f"deck {number}" for number in range(count)],
        "state": random.choice(_DECK["grades"], count, p=[0.01, 0.07, 0.42, 0.32, 0.15, 0.03]),
        "size": random.lognormal(0, 0.6, count),
        "importance": random.lognormal(0, 0.6, count),
    }
    repairs_by_period = np.linspace(0.03 * count, 0.06 * count, _PERIODS).tolist()
    further_keys = {
        "target": {},
        "repairs": {"constraints": [{"measure": "repair", "max": 0.04 * count}]},
        "carry-over, repairs by period": {
            "carry_over": True,
            "constraints": [{"measure": "repair", "max": repairs_by_period}],
        },
    }
    return lpmdp.Fleet(
        periods=_PERIODS,
        budget=13 * count,
        inventory=pd.DataFrame(columns),
        classes=[{"name": "decks", "model": lpmdp.Condition(**_DECK)}],
        targets=[{"states": [4], "max_share": 0.02, "from_period": 6}],
        objective={"interest": 0.04},
        **further_keys[limits],
    )


def _prepare(command: Callable[[lpmdp.Fleet], Any], count: int, limits: str) -> Work:
    """Load the libraries on a small fleet. The work has no report, so `solve` is timed without its work list."""
    str(lpmdp.solve(made_up_fleet(5, "target").changed({"budget": 1_000})))
    return lambda: command(made_up_fleet(count, limits)).status


def fleet_needs(cases: Sequence[tuple[int, str, bool]] = _CASES) -> None:
    times = ["solve (s)", "needs (s)", "needs / solve", "frontier (s)", "frontier / solve"]
    header("The budget that a fleet needs, over 20 periods", ["Assets", "Limits", *times])
    for count, limits, with_frontier in cases:
        solve = measure(partial(_prepare, lpmdp.solve, count, limits))
        needs = measure(partial(_prepare, lpmdp.needs, count, limits))
        frontier_cells: list[object] = ["", ""]
        if with_frontier:
            frontier = measure(partial(_prepare, lpmdp.frontier, count, limits))
            frontier_cells = [frontier, frontier.seconds / solve.seconds]
        row(f"{count:,}", limits, solve, needs, needs.seconds / solve.seconds, *frontier_cells)
