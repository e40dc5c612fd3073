"""The `prepare` command, which passes its options on by name."""

from typing import TYPE_CHECKING, Annotated

import typer

import lpmdp
from lpmdp.cli.options import with_output
from lpmdp.cli.record_options import (
    DateFormat,
    Ignore,
    Installed,
    Text,
    Texts,
    TimeLimit,
    Until,
    column_option,
    given_options,
    values_option,
)

if TYPE_CHECKING:
    from lpmdp.report.result import Result


@with_output
def prepare(
    context: typer.Context,
    register: Annotated[str, typer.Argument(metavar="REGISTER", help="A table with a row for each asset.")],
    orders: Annotated[str, typer.Argument(metavar="ORDERS", help="A table with a row for each work order.")],
    folder: Annotated[str, typer.Argument(metavar="DIR", help="Where to write the tables and models.")],
    asset: Annotated[Text, column_option("or columns that name each asset, in both tables")] = None,
    order_asset: Annotated[Text, column_option("that names the asset in the orders, if its header differs")] = None,
    class_: Annotated[Text, column_option("or columns of the register with each asset's class", "--class")] = None,
    installed: Installed = None,
    age: Annotated[
        Text, column_option("of the register with each asset's age at --until, in place of --installed")
    ] = None,
    retired: Annotated[Text, column_option("of the register with the date on which an asset left service")] = None,
    where: Annotated[
        Texts, typer.Option(metavar="COLUMN=A,B", help="Keep only these assets; != drops them. Repeatable.")
    ] = None,
    order_where: Annotated[
        Texts, typer.Option(metavar="COLUMN=A,B", help="Keep only these orders; != drops them. Repeatable.")
    ] = None,
    date: Annotated[Text, column_option("with each order's date")] = None,
    type: Annotated[Text, column_option("with each order's type")] = None,
    cost: Annotated[Text, typer.Option(metavar="COLUMN,COLUMN", help="The columns that add up to its cost.")] = None,
    failed: Annotated[Text, values_option("The types that replace an asset after it has failed")] = None,
    replaced: Annotated[Text, values_option("The types that replace one that is still running")] = None,
    repaired: Annotated[Text, values_option("The types that repair one")] = None,
    serviced: Annotated[Text, values_option("The types that are a PM")] = None,
    skip: Annotated[Text, values_option("The types to leave out")] = None,
    since: Annotated[Text, typer.Option(metavar="DATE", help="The day on which the log begins.")] = None,
    until: Until = None,
    date_format: DateFormat = None,
    ignore: Ignore = None,
    inflation: Annotated[
        float | None, typer.Option(metavar="RATE", help="Restate costs in the prices of --until, as with 0.03 a year.")
    ] = None,
    price_index: Annotated[
        Text, typer.Option(metavar="FILE", help="A table of year and index, in place of --inflation.")
    ] = None,
    measure: Annotated[
        Texts, typer.Option(metavar="NAME=COLUMN", help="Another amount on each order, such as hours. Repeatable.")
    ] = None,
    covariates: Annotated[
        Text, typer.Option(metavar="COLUMN,COLUMN", help="The columns of the register that affect the hazard.")
    ] = None,
    exposure: Annotated[Text, column_option("of the register that multiplies the hazard, such as length")] = None,
    frailty: Annotated[
        bool, typer.Option("--frailty", help="With repairs, let each asset's past failures predict its future ones.")
    ] = False,
    on_failure: Annotated[
        Text, typer.Option(metavar="replace|repair", help="Whether a --failed order renews the asset or repairs it.")
    ] = None,
    per_asset: Annotated[
        Texts, typer.Option(metavar="KEY=COLUMN", help="Take a key such as price from the register. Repeatable.")
    ] = None,
    component: Annotated[Text, column_option("with the system or part that each order concerns")] = None,
    meter: Annotated[Text, column_option("with the meter's reading on each order")] = None,
    last_meter: Annotated[Text, column_option("of the register with the meter's latest reading")] = None,
    meter_unit: Annotated[Text, typer.Option(metavar="UNIT", help="The meter's unit, such as km.")] = None,
    update: Annotated[
        bool, typer.Option("--update", help="Read newer exports with the flags saved in DIR, and keep your edits.")
    ] = False,
    time_limit: TimeLimit = None,
) -> "Result":
    """Turn an asset register and a work-order log into models, and a fleet that solves."""
    return lpmdp.prepare(register, orders, folder, **given_options(context, "register", "orders", "folder"))
