"""Large records, from a file to a fit or to a prepared fleet, each in a process of its own. The data are made up."""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring import Work, header, measure, row

_CLASSES = 20


def _write_lifetimes(path: Path, count: int) -> None:
    import pandas as pd

    random = np.random.default_rng(0)
    entry = random.uniform(-20, 20, count).clip(min=0)
    life, end = (entry**3 + 40**3 * random.exponential(size=count)) ** (1 / 3), entry + random.uniform(5, 50, count)
    pd.DataFrame({"time": np.minimum(life, end), "event": (life < end) * 1, "entry": entry}).to_csv(path, index=False)


def _write_plant(folder: Path, orders: int) -> None:
    import pandas as pd

    random, assets = np.random.default_rng(0), orders // 20
    tags, installed = np.char.add("P-", np.arange(assets).astype(str)), random.integers(-3000, 2000, assets)
    first = np.datetime64("2014-01-01")
    register = {"Tag": tags, "Class": np.char.add("Class ", (np.arange(assets) % _CLASSES).astype(str))}
    pd.DataFrame({**register, "Install Date": first + installed}).to_csv(folder / "register.csv", index=False)
    asset = random.integers(0, assets, orders)
    minute = random.integers(installed.clip(min=0)[asset] * 1440, 4380 * 1440)
    kind = random.choice(["BRK", "REPL", "CM", "PM"], orders, p=[0.05, 0.02, 0.33, 0.6])
    size = np.select([kind == "BRK", kind == "REPL"], [9000, 4000], 200)
    log = {"Order": np.arange(orders), "Tag": tags[asset], "Finish Date": first + minute.astype("timedelta64[m]")}
    log |= {"Order Type": kind} | {name: random.gamma(9, size / 9).round(2) for name in ("Labour", "Material")}
    pd.DataFrame(log).to_csv(folder / "orders.csv", index=False)


def _fit(path: Path) -> Work:
    import lpmdp

    return lambda: lpmdp.fit("lifetimes", path).to_dict()["parameters"]


def _prepare(folder: Path) -> Work:
    import lpmdp

    runs = itertools.count()
    types = {"failed": "BRK", "replaced": "REPL", "repaired": "CM", "serviced": "PM"}
    return lambda: len(
        lpmdp.prepare(
            folder / "register.csv", folder / "orders.csv", folder / f"{next(runs)}", cost="Labour,Material", **types
        ).to_dict()["classes"]
    )


def records() -> None:
    header("Large records", ["Work", "Rows", "Seconds", "Peak MiB"])
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            _write_lifetimes(folder / "lifetimes.csv", rows)
            _write_plant(folder, rows)
            for title, prepare in (
                ("`fit lifetimes`, five distributions", partial(_fit, folder / "lifetimes.csv")),
                (f"`prepare`, 20 orders an asset in {_CLASSES} classes", partial(_prepare, folder)),
            ):
                taken = measure(prepare, fresh=True)
                row(title, f"{rows:,}", taken, round(taken.peak))
