"""Large portfolios of made-up decks, with the work list, and what the plan saves over rules of thumb."""

from functools import partial

import numpy as np
import pandas as pd

import lpmdp
from benchmarks.measuring import Work, header, measure, row

_CLASSES = {"decks": 1.0, "culverts": 0.4, "viaducts": 2.5}


def portfolio(count: int, all_differ: bool, seed: int = 0) -> lpmdp.Fleet:
    random = np.random.default_rng(seed)
    columns = {
        "asset": [f"asset {number}" for number in range(count)],
        "class": random.choice(list(_CLASSES), count),
        "state": random.choice([9, 8, 7, 6, 5, 4], count, p=[0.01, 0.07, 0.42, 0.32, 0.15, 0.03]),
        "size": random.lognormal(-0.5, 1, count).round(4),
        "importance": random.lognormal(0, 0.6, count) if all_differ else random.choice([0.5, 1, 2, 4], count),
    }
    classes = [
        {"name": name, "model": lpmdp.load("deck-condition", {"treatments.replace.cost": 600 * price})}
        for name, price in _CLASSES.items()
    ]
    return lpmdp.Fleet(
        periods=20, budget=6.5 * count, inventory=pd.DataFrame(columns), classes=classes, objective={"interest": 0.04}
    )


def _planned(count: int, all_differ: bool) -> Work:
    def work() -> list[float]:
        solution = lpmdp.solve(portfolio(count, all_differ))
        str(solution)
        savings = [100 * rule["saving"] / rule["present_value"] for rule in solution.decisions["baselines"]]
        return [solution.decisions["rounding_cost"] / solution.present_value, *savings]

    return work


def portfolios() -> None:
    names = ["Rounding / present value", "Saving over worst-first (%)", "Over benefit for the money (%)"]
    header("Portfolios over 20 periods", ["Assets", "Importances", "Seconds", "Peak MiB", *names])
    for count, all_differ in ((200, True), (100_000, False), (10_000, True)):
        measured = measure(partial(_planned, count, all_differ), fresh=True)
        row(f"{count:,}", "all differ" if all_differ else 4, measured, f"{measured.peak:.0f}", *measured.answer)
