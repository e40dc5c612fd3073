"""What an analyst waits for: start-up, the bundled models, fits, a large fleet and a sweep. The data are made up."""

import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import lpmdp
from benchmarks import families
from benchmarks.measuring import Measured, Work, header, measure, row


def _command(*arguments: str) -> Work:
    return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True).returncode


def _after_imports(work: Work) -> Work:
    for name in ("forklift", "turbine-block", "bridge-fleet"):
        lpmdp.solve(name).to_dict()
    return work


def _solved(name: str) -> Work:
    return _after_imports(lambda: lpmdp.solve(name).to_dict()["cost_rate"])


def _inspections(folder: Path) -> Work:
    random, units = np.random.default_rng(0), 25_000
    reached = random.exponential(np.linspace(3, 1, 9), (units, 9)).cumsum(axis=1)
    time = random.uniform(0.5, 6, (units, 5)).cumsum(axis=1)
    state = (reached[:, None, :] <= time[:, :, None]).sum(axis=2)
    rows = {"unit": np.arange(units).repeat(5), "time": time.ravel(), "state": state.ravel()}
    pd.DataFrame(rows).to_csv(folder / "inspections.csv", index=False)
    return lambda: lpmdp.fit("inspections", folder / "inspections.csv").to_dict()["parameters"]


def _deck(random: np.random.Generator) -> lpmdp.Table:
    wear, size = random.uniform(0.1, 0.3), random.uniform(0.5, 2)
    jobs = [
        (state, name, after, size * price)
        for state in range(10)
        for name, after, price in (
            ("nothing", state, 0),
            ("repair", max(state - 3, 0), 30 + 5 * state),
            ("replace", 0, 150),
        )
    ]
    costs = [(state, name, spend + after**2, spend) for state, name, after, spend in jobs]
    moves = [
        (state, name, min(after + step, 9), chance)
        for state, name, after, _ in jobs
        for step, chance in enumerate((1 - wear, wear))
    ]
    return lpmdp.Table(
        transitions=pd.DataFrame(moves, columns=["state", "action", "next_state", "probability"]),
        costs=pd.DataFrame(costs, columns=["state", "action", "cost", "spend"]),
        objective={"interest": 0.04},
    )


def large_fleet() -> lpmdp.Fleet:
    random = np.random.default_rng(0)
    classes = [
        {"name": k, "model": _deck(random), "counts": dict(enumerate(random.integers(0, 40, 10).tolist()))}
        for k in range(50)
    ]
    targets = [{"states": [8, 9], "max_share": 0.02, "from_period": 10}]
    return lpmdp.Fleet(periods=30, budget=60_000, classes=classes, targets=targets, objective={"interest": 0.04})


def _sweep(cores: int) -> Work:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    vary, budget = {"setup_cost": np.linspace(10, 40, 23).tolist()}, 3.5

    def work() -> int:
        rows = lpmdp.sweep(families.parts(6, 0.99), vary, [lpmdp.Budget(budget)], jobs=cores).rows
        np.testing.assert_allclose([each["measures.spend"] for each in rows], budget, err_msg="the budget must bind")
        get_reusable_executor(reuse=True).shutdown()  # or its idle workers would outlive this process by minutes
        return len(rows)

    return work


def start_up() -> None:
    """The commands take turns, since a shared machine's speed drifts."""
    header("Start-up", ["Work", "Seconds"])
    libraries = (
        "pyomo.core, pyomo.repn.plugins.standard_form, scipy.sparse.linalg, highspy, pydantic.main, typer, rich.console"
    )
    commands = {
        "`lpmdp --help`": _command("-m", "lpmdp", "--help"),
        "importing the libraries that a solve needs": _command("-c", f"import {libraries}"),
        "`lpmdp solve forklift`": _command("-m", "lpmdp", "solve", "forklift"),
    }
    times = [[timeit.timeit(command, number=1) for command in commands.values()] for _ in range(7)]
    for name, seconds in zip(commands, np.min(times, axis=0).tolist(), strict=True):
        row(name, seconds)


def everyday() -> None:
    header("Everyday work", ["Work", "Seconds"])
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "`lpmdp reproduce`": partial(_command, "-m", "lpmdp", "reproduce"),
            **{f"`{each['name']}`, after imports": partial(_solved, each["name"]) for each in lpmdp.examples().models},
            "nine wear rates fitted to a file of 100,000 pairs": partial(_inspections, Path(folder)),
            "a fleet of 50 classes of 10 states over 30 periods": lambda: lambda: lpmdp.solve(large_fleet()).cost_rate,
            "the same with its price ranges and work list": lambda: (
                lambda: lpmdp.solve(large_fleet()).to_dict()["status"]
            ),
        }
        for name, prepare in cases.items():
            row(name, measure(prepare))


def sweeps() -> None:
    """A shared machine's speed drifts over minutes, so one core and two take turns to go first."""
    header("A sweep of 24 slow points", ["Round", "One core", "Two cores", "Ratio"])
    rounds: list[dict[int, Measured]] = []
    for number, order in enumerate([(1, 2), (2, 1)] * 2, 1):
        taken = {cores: measure(partial(_sweep, cores), fresh=True) for cores in order}
        row(number, taken[1], taken[2], taken[1].seconds / taken[2].seconds)
        rounds.append(taken)
    one, two = (sum(taken[cores].seconds for taken in rounds) for cores in (1, 2))
    row("All", round(one), round(two), one / two)
