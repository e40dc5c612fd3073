"""Two long waits: the uncertainty range of a plant with many classes, and long sequential PM schedules.

The plant's records are made up.
"""

import datetime
import random
import tempfile
import time
from functools import partial
from pathlib import Path

import lpmdp
from benchmarks.measuring import Work, header, measure, row
from benchmarks.searches import MODELS

_ASSETS_IN_CLASS = 100
_YEARS = 20
# This budget for each class binds in the first years of the plan.
_BUDGET_FOR_CLASS = 340_000
# Changes to the sequential model of `benchmarks.searches`. With no fixed cost, ever more PMs keep gaining.
_FORTY_INTERVALS = {"pm_fixed_cost": 0, "max_intervals": 40}
_SCHEDULES = {
    "a limit on failures": {},
    "the same, with no fixed cost and up to 40 intervals": _FORTY_INTERVALS,
    "40 intervals, with no limit or discount": _FORTY_INTERVALS
    | {"constraints": [], "objective": {"criterion": "average"}},
}


def _prepare_plant(folder: Path, class_count: int) -> Path:
    """Write a register and a work-order log, prepare them, and return the path of the fleet's model."""
    draw = random.Random(1)

    def date(years: float) -> datetime.date:
        return datetime.date(2005, 1, 1) + datetime.timedelta(int(365 * years))

    register = ["asset,class,installed"]
    orders = ["asset,date,type,cost"]
    for asset in range(_ASSETS_IN_CLASS * class_count):
        renewed = repaired = draw.uniform(0, 8)
        register.append(f"P{asset},Class {asset % class_count},{date(renewed)}")
        while (repaired := repaired + draw.expovariate(1)) < _YEARS:
            orders.append(f"P{asset},{date(repaired)},CM,{draw.randint(100, 900)}")
        while (renewed := renewed + min(life := draw.weibullvariate(8, 3), 10)) < _YEARS:
            orders.append(f"P{asset},{date(renewed)},{'BRK,25000' if life < 10 else 'REPL,10000'}")
    (folder / "register.csv").write_text("\n".join(register))
    (folder / "orders.csv").write_text("\n".join(orders))
    types = {"failed": ["BRK"], "replaced": ["REPL"], "repaired": ["CM"]}
    lpmdp.prepare(folder / "register.csv", folder / "orders.csv", folder / "plant", **types)
    return folder / "plant" / "fleet.toml"


def _solve_and_range(path: Path, limits: list[lpmdp.Budget]) -> Work:
    """The solve runs from the model file, with its fits, to the work list. The range is timed after it."""

    def work() -> tuple[float, float]:
        began = time.perf_counter()
        solution = lpmdp.solve(path, limits)
        assert solution.decisions["work_list"]
        solved = time.perf_counter()
        assert solution.uncertainty
        return solved - began, time.perf_counter() - solved

    return work


def uncertainty_ranges(class_count: int = 30) -> None:
    header(f"The uncertainty range of {class_count} classes", ["Limit", "Solve (s)", "Range (s)", "Range / solve"])
    with tempfile.TemporaryDirectory() as folder:
        path = _prepare_plant(Path(folder), class_count)
        lpmdp.solve(path)  # This imports every library, so that no timed run does.
        for name, limits in (("none", []), ("a budget", [lpmdp.Budget(_BUDGET_FOR_CLASS * class_count)])):
            solve_seconds, range_seconds = measure(partial(_solve_and_range, path, limits)).answer
            row(name, solve_seconds, range_seconds, range_seconds / solve_seconds)


def _search(settings: dict[str, object]) -> Work:
    problem = MODELS["imperfect-pm, sequential"]().changed(settings)
    return lambda: len(lpmdp.solve(problem).to_dict()["decisions"]["intervals"])


def sequential_schedules() -> None:
    """The time runs from the model to its JSON, with every check and the search with no limit."""
    _search({"max_intervals": 5})()
    header("Sequential PM schedules", ["Model", "Intervals chosen", "Seconds"])
    for name, settings in _SCHEDULES.items():
        measured = measure(partial(_search, settings))
        row(name, measured.answer, measured.seconds)
