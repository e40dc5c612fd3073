"""Every command on a fleet of mains that each have their own hazard and price, at two sizes. The data are made up."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path

import lpmdp
from benchmarks.asset_risk import build_fleet, write_inventory
from benchmarks.measuring import Work, header, measure, row
from lpmdp.base.memory import release_free_memory

# A simulation takes time in proportion to its runs, so a few are enough to show how it grows with the fleet.
_RUNS = 20
# A command that takes longer than this many seconds is reported as unfinished.
_CAP = 60.0
# This many assets are enough to load the libraries and the compiled loops before anything is timed.
_WARM_UP_ASSETS = 700
# Pyomo makes an object for every term of the program, so `export` is measured on fleets this many times smaller.
_EXPORT_DIVISOR = 10
# These are slow to load, which would hide the growth of the commands themselves.
_PRELOADED = ("lpmdp.solving.solve", "lpmdp.lp.full_lp", "pyomo.environ", "scipy.optimize")


def _with_more_money(fleet: lpmdp.Fleet) -> lpmdp.Fleet:
    return fleet.changed({"budget": 1.1 * fleet.budgets[0], "name": "more money"})


def _budgets(fleet: lpmdp.Fleet) -> dict[str, list[float]]:
    return {"budget": [fleet.budgets[0], 1.1 * fleet.budgets[0]]}


# Each command takes the fleet and the path of its saved result, which `solve` writes.
COMMANDS: dict[str, Callable[[lpmdp.Fleet, Path], object]] = {
    "solve": lambda fleet, saved: lpmdp.solve(fleet).save(saved),
    "solve --confidence": lambda fleet, saved: lpmdp.solve(fleet.changed({"confidence": 0.9})).decisions,
    "verify": lpmdp.verify,
    "simulate": lambda fleet, saved: lpmdp.simulate(fleet, runs=_RUNS),
    "evaluate": lambda fleet, saved: lpmdp.evaluate(fleet, lpmdp.solve(fleet).policy),
    "compare": lambda fleet, saved: lpmdp.compare(fleet, _with_more_money(fleet)),
    "sweep": lambda fleet, saved: lpmdp.sweep(fleet, _budgets(fleet), jobs=1),
    "export": lambda fleet, saved: lpmdp.export(fleet, saved.with_suffix(".lp")),
    "diff": lambda fleet, saved: lpmdp.diff(saved, saved),
    "hedge": lambda fleet, saved: lpmdp.hedge(fleet, vary={"classes.1.settings.failure_cost": [7.5, 8]}, jobs=1),
    "needs": lambda fleet, saved: lpmdp.needs(fleet),
    "frontier": lambda fleet, saved: lpmdp.frontier(fleet),
}


def prepare(command: str, path: Path, count: int) -> Work:
    def work() -> object:
        COMMANDS[command](build_fleet(path, count), path.with_suffix(".json"))
        return True

    return work


def fleet_scaling(counts: tuple[int, int] = (1_000, 10_000), commands: Sequence[str] = tuple(COMMANDS)) -> None:
    """Each command starts from the inventory. Its memory is what it adds to a process with the libraries loaded."""
    names = [f"{count:,} assets ({unit})" for unit in ("s", "MiB") for count in counts]
    header("Every command on a fleet", ["Command", *names, "Ratio of times", "Ratio of memory"])
    with tempfile.TemporaryDirectory() as folder:
        write_inventory(Path(folder) / "warm-up.csv", _WARM_UP_ASSETS)
        build_fleet(Path(folder) / "warm-up.csv", _WARM_UP_ASSETS).build()
        for module in _PRELOADED:
            import_module(module)
        release_free_memory()
        for command in commands:
            divisor = _EXPORT_DIVISOR if command == "export" else 1
            sizes = [count // divisor for count in counts]
            for count in sizes:
                write_inventory(Path(folder) / f"mains-{count}.csv", count)
            small, large = (
                measure(partial(prepare, command, Path(folder) / f"mains-{count}.csv", count), cap=_CAP)
                for count in sizes
            )
            name = f"`{command}`" if divisor == 1 else f"`{command}`, on {sizes[0]:,} and {sizes[1]:,} assets"
            memory = (f"{small.added:.0f}", f"{large.added:.0f}")
            row(name, small, large, *memory, large.seconds / small.seconds, large.added / max(small.added, 1.0))
