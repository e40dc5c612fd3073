"""Solves under limits. Each group of cases runs in a fresh process."""

import itertools
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import lpmdp
from benchmarks import searches, solvers
from benchmarks.families import FACTORS, FAMILIES, SIZES, parts
from benchmarks.measuring import Work, geometric_mean, header, row


def _cases(part: str) -> list[tuple[list[object], Work]]:
    if part == "searches":
        lpmdp.solve("turbine-age")
        return [
            ([name], lambda make=make: lpmdp.solve(make()).to_dict()["cost_rate"])
            for name, make in searches.MODELS.items()
        ]
    if part == "parts":
        budget = [lpmdp.Budget(0.8 * lpmdp.solve(parts(7, 0.99), cross_check=False).measures["spend"])]
        return [(["7 parts of 6 levels"], lambda: lpmdp.solve(parts(7, 0.99), budget, cross_check=False).cost_rate)]
    family, size = part.split(":")
    arrays = FAMILIES[family](int(size))
    prepared = partial(solvers.ours, arrays)
    return [
        (
            [family, f"{arrays.matrix.nnz / 1e6:.1f}M", factor, count],
            prepared(factor, solvers.binding_bounds(arrays, factor, count) if count else {}),
        )
        for factor in FACTORS
        for count in (0, 1, 3)
    ]


def _run(part: str) -> None:
    """A line for each case: its labels, its cost, and the best time of the runs that begin within a second."""
    solvers.warm_up()
    for labels, work in _cases(part):
        times: list[float] = []
        while sum(times) < 1 and len(times) < 5:
            began, cost = time.perf_counter(), work()
            times.append(time.perf_counter() - began)
        print(*labels, cost, min(times), sep="|")


def _timed(part: str) -> list[list[str]]:
    folders = [Path(lpmdp.__file__).parents[1], Path(__file__).parents[1]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-P", "-c", f"from benchmarks.limits import _run; _run({part!r})"]
    return [line.split("|") for line in subprocess.check_output(command, env=environment, text=True).splitlines()]


def _print_table(title: str, names: list[str], parts: list[str]) -> None:
    header(title, [*names, "Seconds"])
    for part in parts:
        for *labels, _, seconds in _timed(part):
            row(*labels, float(seconds))


def with_limits(quick: bool = False) -> None:
    """Time each model under no limit, one and three, and compare the last two with the first."""
    names = ["No limit", "One limit", "Three limits", "One / none", "Three / none"]
    header("With limits (seconds)", ["Family", "Nonzeros", "β", *names])
    ratios = []
    for family, sizes in SIZES.items():
        for size in sizes[: 1 if quick else None]:
            for labels, lines in itertools.groupby(_timed(f"{family}:{size}"), key=lambda line: line[:3]):
                none, one, three = (float(line[-1]) for line in lines)
                ratios.append((one / none, three / none))
                row(*labels, none, one, three, *ratios[-1])
    one, three = map(geometric_mean, zip(*ratios, strict=True))
    print(f"\nGeometric mean, in solves with no limit: one limit {one:.2f}; three limits {three:.2f}")


def with_searches() -> None:
    _print_table("Searches under a limit", ["Model"], ["searches"])


def with_parts() -> None:
    _print_table("Parts under a budget", ["Model"], ["parts"])
