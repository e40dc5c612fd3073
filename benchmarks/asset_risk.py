"""A ten-year plan for water mains that each have their own hazard, price and consequence. The data are made up."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.measuring import Work, header, measure, row

if TYPE_CHECKING:
    import lpmdp

# The budget of each period is this much for each main, so that clearing the backlog takes most of the plan.
_BUDGET_PER_ASSET = 4


def write_inventory(path: Path, count: int) -> None:
    import pandas as pd

    random = np.random.default_rng(0)
    columns = {
        "asset": np.char.add("M", np.arange(count).astype(str)),
        "age": random.integers(1, 81, count),
        "risk": random.lognormal(0, 0.6, count),
        "renewal_cost": random.uniform(60, 180, count),
        "consequence": random.lognormal(2, 1, count),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def build_fleet(path: Path, count: int) -> "lpmdp.Fleet":
    import lpmdp

    objective = {"interest": 0.04}
    main = lpmdp.Replacement(
        price=100,
        max_age=90,
        on_failure="repair",
        failure_cost=8,
        lifetime={"distribution": "weibull", "shape": 1.8, "scale": 22},
        successor={"hazard_ratio": 0.3},
        objective=objective,
    )
    per_asset = {"hazard_ratio": "risk", "price": "renewal_cost", "consequence": "consequence"}
    mains = {"name": "mains", "model": main, "inventory": path, "per_asset": per_asset}
    return lpmdp.Fleet(periods=10, budget=_BUDGET_PER_ASSET * count, classes=[mains], objective=objective)


def plan(path: Path, count: int) -> Work:
    import lpmdp

    def work() -> object:
        solution = lpmdp.solve(build_fleet(path, count))
        solution.save(path.with_suffix(".json"))
        assert solution.status == "optimal"
        return solution.decisions["schedule_gap"] / solution.present_value

    return work


def asset_risk(counts: Sequence[int] = (1_000, 10_000, 100_000)) -> None:
    """From the inventory to the JSON. The gap is that of the schedule in whole assets, over the certified bound."""
    header("Each asset's own risk", ["Assets", "Seconds", "Peak MiB", "Proven gap (%)", "JSON (MB)"])
    for count in counts:
        with tempfile.TemporaryDirectory() as name:
            path = Path(name) / "mains.csv"
            write_inventory(path, count)
            taken = measure(partial(plan, path, count), fresh=True)
            if taken.answer is None:
                row(f"{count:,}", taken, "", "", "")
                continue
            megabytes = round(path.with_suffix(".json").stat().st_size / 1e6)
            row(f"{count:,}", taken, round(taken.peak), 100 * taken.answer, megabytes)
