"""The `fit` commands. Each passes its options on by name."""

from typing import TYPE_CHECKING, Annotated

import typer

import lpmdp
from lpmdp.cli.help import GroupedCommands, GroupedOptions
from lpmdp.cli.options import parse_settings, with_output
from lpmdp.cli.record_options import (
    By,
    Count,
    Covariates,
    DateFormat,
    Entry,
    Exposure,
    Fixed,
    Ignore,
    Installed,
    Records,
    Text,
    Texts,
    Time,
    TimeLimit,
    TimeUnit,
    Unit,
    Until,
    Where,
    column_option,
    given_options,
    values_option,
)

if TYPE_CHECKING:
    from lpmdp.report.result import Result

app = typer.Typer(
    cls=GroupedCommands,
    help="Estimate a model's parameters from lifetimes, repairs, inspections, wear or costs.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


def _fit(context: typer.Context, file: str) -> "Result":
    options = given_options(context, "file")
    if "fix" in options:
        options["fix"] = parse_settings(context.params["fix"])
    return lpmdp.fit(str(context.command.name), file, **options)


@app.command(cls=GroupedOptions)
@with_output
def lifetimes(
    context: typer.Context,
    file: Records,
    time: Time = None,
    event: Annotated[Text, column_option("that says which units failed")] = None,
    failed: Annotated[Text, values_option("The events that are a failure. Any other is still running")] = None,
    count: Count = None,
    entry: Entry = None,
    last_good: Annotated[Text, column_option("of the ages after which the failures came")] = None,
    found_failed: Annotated[
        bool, typer.Option("--found-failed", help="Each failure came at some time before its age, as in a survey.")
    ] = False,
    truncated_at: Annotated[Text, column_option("of the ages by which units had to fail to be in the records")] = None,
    unit: Annotated[Text, column_option("that names each unit, in a log with a row for each proof test")] = None,
    renewed_by: Annotated[
        Text,
        typer.Option(metavar="test|failure", help="In such a log, whether every test renews a unit or only a failure."),
    ] = None,
    installed: Installed = None,
    until: Until = None,
    life: Annotated[Text, column_option("of each life's number, from 1")] = None,
    cause: Annotated[Text, column_option("of failure modes, each of which gets a fit with the others censored")] = None,
    covariates: Covariates = None,
    exposure: Exposure = None,
    distribution: Annotated[
        Text, typer.Option(metavar="NAME", help="weibull, gamma, lognormal, exponential or gompertz.")
    ] = None,
    fix: Fixed = None,
    date_format: DateFormat = None,
    time_unit: TimeUnit = None,
    where: Where = None,
    by: By = None,
    ignore: Ignore = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Fit a lifetime distribution, allowing for censoring and late entry."""
    return _fit(context, file)


@app.command(cls=GroupedOptions)
@with_output
def repairs(
    context: typer.Context,
    file: Records,
    unit: Unit = None,
    time: Time = None,
    event: Annotated[Text, column_option("with 1 for a repair and 0 for the end of observation")] = None,
    failed: Annotated[Text, values_option("The events that are a repair")] = None,
    serviced: Annotated[Text, values_option("The events that are a PM. Any other ends the observation")] = None,
    started: Annotated[Text, values_option("The events that open a window of observation, which an end closes")] = None,
    gaps: Annotated[bool, typer.Option("--gaps", help="Each time is that since the unit's last row.")] = False,
    improves: Annotated[Text, typer.Option(metavar="repair|pm", help="Fit how much that event improves.")] = None,
    kijima: Annotated[
        int | None, typer.Option(metavar="1|2", help="It takes off a share of the age gained (1), or of all (2).")
    ] = None,
    covariates: Covariates = None,
    exposure: Exposure = None,
    frailty: Annotated[
        bool, typer.Option("--frailty", help="Give each unit a multiplier of its own, learnt from its failures.")
    ] = False,
    count: Count = None,
    entry: Entry = None,
    installed: Installed = None,
    until: Until = None,
    fix: Fixed = None,
    date_format: DateFormat = None,
    time_unit: TimeUnit = None,
    where: Where = None,
    by: By = None,
    ignore: Ignore = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Fit a power-law process, under minimal or imperfect repair."""
    return _fit(context, file)


@app.command(cls=GroupedOptions)
@with_output
def inspections(
    context: typer.Context,
    file: Records,
    unit: Unit = None,
    time: Time = None,
    state: Annotated[Text, column_option("of levels")] = None,
    order: Annotated[Text, typer.Option(metavar="9,8,7", help="The levels, from best to worst.")] = None,
    merge: Annotated[
        Texts, typer.Option(metavar="4,3,2", help="Count these levels as the first of them. Repeatable.")
    ] = None,
    skip: Annotated[Text, typer.Option(metavar="N,99", help="Marks that mean no rating.")] = None,
    moves: Annotated[Text, typer.Option(metavar="1:2,2:1", help="The moves that can happen.")] = None,
    misread: Annotated[
        Text, typer.Option(metavar="1:2,2:1", help="Also fit the chance of reading each first level as the second.")
    ] = None,
    exact_level: Annotated[Text, typer.Option(metavar="LEVEL", help="A level that is seen at once.")] = None,
    period: Annotated[
        float | None, typer.Option(metavar="TIME", help="The length of the matrix's period. By default 1.")
    ] = None,
    covariates: Covariates = None,
    date_format: DateFormat = None,
    time_unit: TimeUnit = None,
    where: Where = None,
    by: By = None,
    ignore: Ignore = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Fit deterioration rates to inspections at uneven intervals."""
    return _fit(context, file)


@app.command(cls=GroupedOptions)
@with_output
def degradation(
    context: typer.Context,
    file: Records,
    unit: Unit = None,
    time: Time = None,
    reading: Annotated[Text, column_option("of measured wear")] = None,
    date_format: DateFormat = None,
    time_unit: TimeUnit = None,
    where: Where = None,
    by: By = None,
    ignore: Ignore = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Fit a gamma process to measurements of wear."""
    return _fit(context, file)


@app.command(cls=GroupedOptions)
@with_output
def costs(
    context: typer.Context,
    file: Records,
    age: Annotated[Text, column_option("of ages from 0, or of years of service from 1")] = None,
    cost: Annotated[Text, column_option("of one unit's cost for one period")] = None,
    weight: Annotated[Text, column_option("of how many units or years each cost is the mean of")] = None,
    form: Annotated[Text, typer.Option(metavar="NAME", help="linear, quadratic, cubic or exponential.")] = None,
    where: Where = None,
    by: By = None,
    ignore: Ignore = None,
    time_limit: TimeLimit = None,
) -> "Result":
    """Fit upkeep as a function of age."""
    return _fit(context, file)
