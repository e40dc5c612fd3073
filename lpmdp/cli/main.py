"""The commands. Each reads its arguments and calls the function of the same name."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

import lpmdp
from lpmdp.cli import fit
from lpmdp.cli.options import (
    Availability,
    Budget,
    Exact,
    Json,
    Limits,
    ModelName,
    Outs,
    Settings,
    TimeLimit,
    limits_of,
    problem_of,
    settings_of,
)
from lpmdp.cli.running import deliver, exit_soon_after_interrupt, guarded

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.add_typer(fit.app, name="fit")
app.command()(fit.prepare)


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label must not stop a terminal that cannot show it
    exit_soon_after_interrupt()
    app(prog_name="lpmdp")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lpmdp {lpmdp.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """When to inspect, repair and replace equipment, with proof. Try: lpmdp solve forklift"""


@app.command()
def solve(
    model: ModelName,
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
    deterministic: Annotated[bool, typer.Option("--deterministic", help="Never mix actions by chance.")] = False,
    exact: Exact = False,
    time_limit: TimeLimit = None,
    method: Annotated[str, typer.Option(help="auto, lp or decomposition.")] = "auto",
    cross_check: Annotated[bool, typer.Option(help="Check the answer by value iteration.")] = True,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """The optimal policy, checked."""

    def work() -> "lpmdp.Solution":
        problem, constraints = problem_of(model, settings), limits_of(budget, availability, limits)
        how = {"deterministic": deterministic, "exact": exact, "cross_check": cross_check}
        return lpmdp.solve(problem, constraints, method=method, time_limit=time_limit, **how)

    deliver(work, as_json, outs)


@app.command()
def examples(as_json: Json = False, outs: Outs = None) -> None:
    """List the bundled models."""
    deliver(lambda: lpmdp.examples(), as_json, outs)


@app.command()
def init(
    name: Annotated[str, typer.Argument(help="A bundled model; or plant, for records to prepare.")],
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put it.")] = Path(),
) -> None:
    """Copy a bundled model, with its data, to edit."""
    with guarded():
        from lpmdp.files.examples import next_step

        print(next_step(name, lpmdp.init(name, folder)))


@app.command()
def frontier(
    model: ModelName,
    measure: Annotated[str, typer.Option(help="The measure to limit.")] = "spend",
    at_least: Annotated[
        bool, typer.Option("--at-least", help="Limit it from below, as availability always is.")
    ] = False,
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """Least cost against a limit on one measure."""
    deliver(
        lambda: lpmdp.frontier(
            problem_of(model, settings),
            measure,
            limits_of(budget, availability, limits),
            at_least=at_least,
            time_limit=time_limit,
        ),
        as_json,
        outs,
    )


@app.command()
def export(
    model: ModelName,
    file: Annotated[Path, typer.Argument(help="A .lp, .mps or .xlsx file, or a folder for a table model.")],
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
) -> None:
    """Write the linear program, or the MDP as tables."""
    with guarded():
        written = lpmdp.export(problem_of(model, settings), file, limits_of(budget, availability, limits))
        print(f"Wrote {', '.join(map(str, written))}.")


@app.command()
def verify(
    model: ModelName,
    result: Annotated[Path, typer.Argument(metavar="RESULT.json", help="A result that solve saved.")],
    settings: Settings = None,
    exact: Exact = False,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """Check a saved result, without a solver."""
    deliver(lambda: lpmdp.verify(model, result, exact=exact, settings=settings_of(settings)), as_json, outs)


@app.command()
def evaluate(
    model: ModelName,
    policy: Annotated[
        str, typer.Argument(metavar="POLICY.csv", help="state, action; optionally interval, probability.")
    ],
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """What a given policy costs, and what it loses against the best."""
    deliver(
        lambda: lpmdp.evaluate(problem_of(model, settings), policy, limits_of(budget, availability, limits)),
        as_json,
        outs,
    )


@app.command()
def simulate(
    model: ModelName,
    policy: Annotated[str | None, typer.Option(metavar="POLICY.csv", help="By default, the optimal policy.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same runs.")] = 0,
    runs: Annotated[int | None, typer.Option(help="By default, enough for a standard error of 0.4%.")] = None,
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """The spread of outcomes, by Monte Carlo."""
    deliver(
        lambda: lpmdp.simulate(
            problem_of(model, settings), policy, limits_of(budget, availability, limits), seed=seed, runs=runs
        ),
        as_json,
        outs,
    )


@app.command()
def sweep(
    model: ModelName,
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=1,2,3|KEY=LO:HI:COUNT", help="A key and its values. Repeatable.")
    ],
    grid: Annotated[bool, typer.Option("--grid", help="Every combination, not one key at a time.")] = False,
    locate: Annotated[bool, typer.Option("--locate", help="Narrow each change of policy down by bisection.")] = False,
    jobs: Annotated[int | None, typer.Option(help="Processes to use. By default, one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """How the cost and the policy move with any keys."""
    deliver(
        lambda: lpmdp.sweep(
            problem_of(model, settings),
            vary,
            limits_of(budget, availability, limits),
            grid=grid,
            locate=locate,
            jobs=jobs,
            scheduler=scheduler,
        ),
        as_json,
        outs,
    )


@app.command()
def reproduce(as_json: Json = False, outs: Outs = None) -> None:
    """The four papers' tables, beside the exact figures."""
    deliver(lambda: lpmdp.reproduce(), as_json, outs)
