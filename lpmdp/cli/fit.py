"""The `fit` commands."""

from typing import Annotated, Any

import typer

import lpmdp
from lpmdp.cli.options import Json, Outs, settings_of
from lpmdp.cli.running import deliver

app = typer.Typer(help="Model parameters from your own records.", no_args_is_help=True, rich_markup_mode=None)

Records = Annotated[str, typer.Argument(metavar="FILE", help='A CSV file, or "book.xlsx#sheet".')]
Time = Annotated[str, typer.Option(metavar="COLUMN", help="The column of times.")]
Fixed = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a parameter fixed.")]
Unit = Annotated[str, typer.Option(metavar="COLUMN", help="The column that names each unit.")]


def _column(meaning: str) -> Any:
    return typer.Option(metavar="COLUMN", help=f"The column {meaning}.")


@app.command()
def lifetimes(
    file: Records,
    time: Time = "time",
    event: Annotated[str, _column("with 1 for failed and 0 for still running")] = "event",
    entry: Annotated[str | None, _column('of ages when observation began; "entry" if there is one')] = None,
    distribution: Annotated[
        str | None, typer.Option(help="weibull, gamma, lognormal, exponential or gompertz.")
    ] = None,
    fix: Fixed = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """A life distribution, with censoring and late entry."""
    columns = {"time": time, "event": event, "entry": entry}
    deliver(
        lambda: lpmdp.fit("lifetimes", file, **columns, distribution=distribution, fix=settings_of(fix)), as_json, outs
    )


@app.command()
def repairs(
    file: Records,
    unit: Unit = "unit",
    time: Time = "time",
    event: Annotated[str, _column("with 1 for a repair and 0 for the end of observation")] = "event",
    fix: Fixed = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """The power-law process under minimal repair."""
    deliver(lambda: lpmdp.fit("repairs", file, unit=unit, time=time, event=event, fix=settings_of(fix)), as_json, outs)


@app.command()
def inspections(
    file: Records,
    unit: Unit = "unit",
    time: Time = "time",
    state: Annotated[str, _column("of levels")] = "state",
    order: Annotated[str | None, typer.Option(metavar="9,8,7", help="The levels, from best to worst.")] = None,
    merge: Annotated[
        list[str] | None, typer.Option(metavar="4,3,2", help="Count these levels as the first of them. Repeatable.")
    ] = None,
    skip: Annotated[str | None, typer.Option(metavar="N,NA", help="Marks that mean no rating.")] = None,
    time_unit: Annotated[str, typer.Option(help="The unit of the rates, where times are dates.")] = "year",
    period: Annotated[float, typer.Option(help="The length of the matrix's period.")] = 1.0,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """A wear rate for each level, from inspections at uneven gaps."""
    options = {"order": order, "merge": merge, "skip": skip, "time_unit": time_unit, "period": period}
    deliver(lambda: lpmdp.fit("inspections", file, unit=unit, time=time, state=state, **options), as_json, outs)


@app.command()
def costs(
    file: Records,
    age: Annotated[str, _column("of ages")] = "age",
    cost: Annotated[str, _column("of costs")] = "cost",
    form: Annotated[str | None, typer.Option(help="linear, quadratic, cubic or exponential.")] = None,
    as_json: Json = False,
    outs: Outs = None,
) -> None:
    """Upkeep by age."""
    deliver(lambda: lpmdp.fit("costs", file, age=age, cost=cost, form=form), as_json, outs)
