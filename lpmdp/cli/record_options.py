"""The options that the commands which read records have in common."""

from typing import Annotated, Any

import typer
from typer.models import OptionInfo

Text = str | None
Texts = list[str] | None


def column_option(meaning: str, *flag: str) -> OptionInfo:
    return typer.Option(*flag, metavar="COLUMN", help=f"The column {meaning}.")


def values_option(meaning: str) -> OptionInfo:
    return typer.Option(metavar="A,B", help=f"{meaning}.")


Records = Annotated[str, typer.Argument(metavar="FILE", help='A table, such as a CSV file or "book.xlsx#sheet".')]
Time = Annotated[Text, column_option("of times: ages, or dates")]
Unit = Annotated[Text, typer.Option(metavar="COLUMN,COLUMN", help="The column or columns that name each unit.")]
Entry = Annotated[Text, column_option("of ages when observation began")]
Count = Annotated[Text, column_option("of how many units each row stands for")]
Installed = Annotated[Text, typer.Option(metavar="COLUMN|DATE", help="The dates from which ages run, or one for all.")]
Until = Annotated[Text, typer.Option(metavar="DATE", help="The day on which the records end.")]
DateFormat = Annotated[
    Text, typer.Option(metavar="PATTERN", help="A strptime pattern such as %m%y; excel for serial days; or none.")
]
TimeUnit = Annotated[
    Text, typer.Option(metavar="UNIT", help="The unit of the fit, where times are dates or have a unit.")
]
Fixed = Annotated[Texts, typer.Option(metavar="NAME=VALUE", help="Hold a parameter fixed. Repeatable.")]
Where = Annotated[Texts, typer.Option(metavar="COLUMN=A,B", help="Keep only these rows; != drops them. Repeatable.")]
By = Annotated[Text, column_option("of groups, each of which gets a fit of its own")]
Covariates = Annotated[
    Text, typer.Option(metavar="COLUMN,COLUMN", help="Columns of numbers or text on which the risk depends.")
]
Exposure = Annotated[Text, column_option("that multiplies the hazard, such as a pipe's length")]
Ignore = Annotated[Texts, typer.Option(metavar="COLUMN", help="A column that has no role. Repeatable.")]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="Give up after this long, with no result.")]


def given_options(context: typer.Context, *positional: str) -> dict[str, Any]:
    """Return the options that the user gave, without the `positional` arguments and the choice of output."""
    excluded = ("as_json", "outs", "table", *positional)
    options = {name: value for name, value in context.params.items() if name not in excluded}
    return {name: value for name, value in options.items() if value is not None and value is not False and value != ()}
