"""The commands. Each reads its arguments and calls the function of the same name."""

import gc
import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import lpmdp
from lpmdp.cli import fit, prepare
from lpmdp.cli.help import GroupedOptions
from lpmdp.cli.options import (
    Availability,
    Budget,
    Chances,
    Confidence,
    Exact,
    Gap,
    Jobs,
    Limits,
    ModelName,
    Scheduler,
    Settings,
    TimeLimit,
    parse_limits,
    parse_settings,
    with_model,
    with_output,
)
from lpmdp.cli.running import Commands, exit_soon_after_interrupt, handle_errors, print_error

if TYPE_CHECKING:
    from lpmdp.problems.problem import Problem
    from lpmdp.report.result import Result
    from lpmdp.solving.context import Constraints

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
)
app.add_typer(fit.app, name="fit")
app.command(cls=GroupedOptions)(prepare.prepare)


# The libraries' objects last as long as the process, and searching them for garbage takes a fifth of a short run. So
# the collector waits for this many allocations.
_GARBAGE_THRESHOLD = 100_000


def run() -> None:
    """Set up the process, and run the command that its arguments name."""
    # A label that the terminal cannot show must not stop the command.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    exit_soon_after_interrupt()
    gc.set_threshold(_GARBAGE_THRESHOLD)
    try:
        app(prog_name="lpmdp")
    finally:
        gc.freeze()


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lpmdp {lpmdp.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """When to inspect, repair and replace equipment, with proof.

    To see an example, run: lpmdp solve forklift

    For the options of a command, run: lpmdp COMMAND --help
    """


@app.command(cls=GroupedOptions)
@with_output
@with_model
def solve(
    problem: "Problem",
    limits: "Constraints",
    deterministic: Annotated[bool, typer.Option("--deterministic", help="Forbid randomised policies.")] = False,
    exact: Exact = False,
    time_limit: TimeLimit = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="auto, lp or decomposition.")] = "auto",
    cross_check: Annotated[bool, typer.Option(help="Check the answer by value iteration.")] = True,
    solver: Annotated[str | None, typer.Option(metavar="NAME", help="A Pyomo solver, such as glpk.")] = None,
    gap: Gap = 1e-3,
    against: Annotated[str | None, typer.Option(metavar="POLICY.csv", help="Compare with your own policy.")] = None,
    confidence: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="For a fleet, the least probability of keeping the budget. With --robust, the confidence of the "
            "intervals that come from counts, by default 0.9.",
        ),
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Minimise the worst cost over the transitions' intervals.")
    ] = False,
) -> "Result":
    """Find the optimal policy, and check it."""
    return lpmdp.solve(
        problem,
        limits,
        method=method,
        time_limit=time_limit,
        solver=solver,
        gap=gap,
        against=against,
        confidence=confidence,
        deterministic=deterministic,
        exact=exact,
        cross_check=cross_check,
        robust=robust,
    )


@app.command(cls=GroupedOptions)
@with_output
@with_model
def advise(
    problem: "Problem",
    limits: "Constraints",
    history: Annotated[
        str, typer.Argument(metavar="HISTORY.csv", help="action and reading, in order; optionally asset.")
    ],
    gap: Gap = 1e-3,
    time_limit: TimeLimit = None,
) -> "Result":
    """Recommend the next action from an asset's history, when wear is hidden."""
    return lpmdp.advise(problem, history, limits, gap=gap, time_limit=time_limit)


@app.command(cls=GroupedOptions)
@with_output
def examples() -> "Result":
    """List the bundled models."""
    return lpmdp.examples()


@app.command(cls=GroupedOptions)
def init(
    name: Annotated[
        str,
        typer.Argument(metavar="NAME", help="A bundled model; or plant, vehicles or mains, for records to prepare."),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put it.")] = Path(),
) -> None:
    """Copy a bundled model, with its data, to edit."""
    with handle_errors():
        from lpmdp.studies.examples import next_step

        print(next_step(name, lpmdp.init(name, folder)))


@app.command(cls=GroupedOptions)
@with_output
@with_model
def frontier(
    problem: "Problem",
    limits: "Constraints",
    measure: Annotated[str, typer.Option(metavar="NAME", help="The measure to limit.")] = "spend",
    at_least: Annotated[
        bool, typer.Option("--at-least", help="Limit it from below, as availability always is.")
    ] = False,
    time_limit: TimeLimit = None,
) -> "Result":
    """Trace the least cost against a limit on one measure."""
    return lpmdp.frontier(problem, measure, limits, at_least=at_least, time_limit=time_limit)


@app.command(cls=GroupedOptions)
@with_output
@with_model
def needs(
    problem: "Problem",
    limits: "Constraints",
    hold: Annotated[
        str | None, typer.Option(metavar="4,5", help="Keep the share in these states at today's or less.")
    ] = None,
    time_limit: TimeLimit = None,
    confidence: Confidence = None,
) -> "Result":
    """Find the budget that a fleet needs."""
    return lpmdp.needs(problem, limits, hold=hold or (), time_limit=time_limit, confidence=confidence)


@app.command(cls=GroupedOptions)
@handle_errors()
@with_model
def export(
    problem: "Problem",
    limits: "Constraints",
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A .lp, .mps, .drn, .pomdp or .xlsx file, or a folder for a table model."),
    ],
    time_limit: TimeLimit = None,
) -> None:
    """Write the linear program, or the MDP as tables."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        paths = lpmdp.export(problem, file, limits, time_limit=time_limit)
    print(f"Wrote {', '.join(map(str, paths))}.")
    for warning in caught:
        if warning.category is UserWarning:
            print_error(f"Warning: {warning.message}")


@app.command(cls=GroupedOptions)
@with_output
def compare(
    models: Annotated[list[str], typer.Argument(metavar="MODEL MODEL...", help="Model files, or bundled models.")],
    settings: Settings = None,
    budget: Budget = None,
    availability: Availability = None,
    limits: Limits = None,
    chances: Chances = None,
    break_even: Annotated[
        str | None, typer.Option(metavar="KEY=LO:HI", help="Find where the best one changes.")
    ] = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Rank alternatives on one basis."""
    constraints = parse_limits(budget, availability, limits, chances)
    return lpmdp.compare(
        models, constraints=constraints, settings=parse_settings(settings), break_even=break_even, time_limit=time_limit
    )


@app.command(cls=GroupedOptions)
@with_output
def verify(
    model: ModelName,
    result: Annotated[Path, typer.Argument(metavar="RESULT.json", help="A result that solve or hedge saved.")],
    settings: Settings = None,
    exact: Exact = False,
    time_limit: TimeLimit = None,
) -> "Result":
    """Check a saved result against its model."""
    return lpmdp.verify(model, result, exact=exact, settings=parse_settings(settings), time_limit=time_limit)


@app.command(cls=GroupedOptions)
@with_output
def diff(
    old: Annotated[Path, typer.Argument(metavar="OLD.json", help="The earlier result that solve saved.")],
    new: Annotated[Path, typer.Argument(metavar="NEW.json", help="The later result, of the same model.")],
) -> "Result":
    """Explain what changed between two saved results."""
    return lpmdp.diff(old, new)


@app.command(cls=GroupedOptions)
@with_output
@with_model
def evaluate(
    problem: "Problem",
    limits: "Constraints",
    policy: Annotated[
        str, typer.Argument(metavar="POLICY.csv", help="state, action; optionally interval, probability.")
    ],
    time_limit: TimeLimit = None,
) -> "Result":
    """Compute the cost of a given policy, and compare it with the optimum."""
    return lpmdp.evaluate(problem, policy, limits, time_limit=time_limit)


@app.command(cls=GroupedOptions)
@with_output
@with_model
def simulate(
    problem: "Problem",
    limits: "Constraints",
    policy: Annotated[str | None, typer.Option(metavar="POLICY.csv", help="By default, the optimal policy.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same runs.")] = 0,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="By default, enough for a standard error of 0.4%.")
    ] = None,
    time_limit: TimeLimit = None,
    confidence: Confidence = None,
) -> "Result":
    """Estimate the spread of outcomes by Monte Carlo simulation."""
    return lpmdp.simulate(problem, policy, limits, seed=seed, runs=runs, time_limit=time_limit, confidence=confidence)


@app.command(cls=GroupedOptions)
@with_output
@with_model
def sweep(
    problem: "Problem",
    limits: "Constraints",
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=1,2,3|KEY=LO:HI:COUNT", help="A key and its values. Repeatable.")
    ],
    grid: Annotated[bool, typer.Option("--grid", help="Every combination, not one key at a time.")] = False,
    locate: Annotated[bool, typer.Option("--locate", help="Narrow each change of policy down by bisection.")] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Show how the cost and the policy change as keys vary."""
    return lpmdp.sweep(
        problem, vary, limits, grid=grid, locate=locate, jobs=jobs, scheduler=scheduler, time_limit=time_limit
    )


@app.command(cls=GroupedOptions)
@with_output
@with_model
def hedge(
    problem: "Problem",
    limits: "Constraints",
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=1,2,3|KEY=LO:HI:COUNT",
            help="A key and its values. Repeatable: each combination is a scenario.",
        ),
    ] = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Scenarios to draw from the fits and counts. By default 100.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same draws.")] = 0,
    criterion: Annotated[
        str, typer.Option(metavar="NAME", help="mean, or regret for the least worst regret.")
    ] = "mean",
    confidence: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The share of scenarios in which the limits must hold. By default, all."),
    ] = None,
    gap: Annotated[
        float, typer.Option(metavar="SHARE", help="The relative gap to accept if the search cannot finish.")
    ] = 1e-3,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Choose one policy for many scenarios, when the data are thin."""
    return lpmdp.hedge(
        problem,
        limits,
        vary=vary,
        draws=draws,
        seed=seed,
        criterion=criterion,
        confidence=confidence,
        gap=gap,
        jobs=jobs,
        scheduler=scheduler,
        time_limit=time_limit,
    )


@app.command(cls=GroupedOptions)
@with_output
def reproduce(time_limit: TimeLimit = None) -> "Result":
    """Compare the tables of the four source papers with the exact results."""
    return lpmdp.reproduce(time_limit=time_limit)
