"""The arguments that several commands share, and their translation into the library's terms."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar, cast

import typer

import lpmdp
from lpmdp.cli.running import run_and_report

if TYPE_CHECKING:
    from lpmdp.report.result import Result

T = TypeVar("T")

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the model. Repeatable.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
Outs = Annotated[
    list[Path] | None,
    typer.Option("--out", metavar="FILE", help="Save as .json, .csv, .xlsx, .html, .png or .svg. Repeatable."),
]
TableName = Annotated[str | None, typer.Option(metavar="NAME", help="The table that a .csv file holds.")]
Digits = Annotated[int | None, typer.Option(metavar="N", help="Significant digits in summaries. By default 4.")]
Budget = Annotated[float | None, typer.Option(metavar="AMOUNT", help="The most to spend per time unit.")]
Availability = Annotated[float | None, typer.Option(metavar="SHARE", help="The least availability, such as 0.995.")]
Limits = Annotated[
    list[str] | None, typer.Option("--limit", metavar="LIMIT", help='A limit such as "failures<=0.01". Repeatable.')
]
Chances = Annotated[
    list[str] | None,
    typer.Option(
        "--chance", metavar="LIMIT", help='A limit on a probability, such as "failures<=0.1 within 5". Repeatable.'
    ),
]
Confidence = Annotated[
    float | None,
    typer.Option(metavar="SHARE", help="For a fleet, the least probability of keeping the budget, such as 0.9."),
]
Exact = Annotated[bool, typer.Option("--exact", help="Prove optimality in rational arithmetic.")]
Gap = Annotated[
    float, typer.Option(metavar="SHARE", help="With hidden wear, the relative gap allowed above the lower bound.")
]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Processes to use. By default, one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="End the whole command after this long, with the best found so far."),
]


def parse_settings(texts: list[str] | None) -> dict[str, object]:
    """Read each `KEY=VALUE` text of `--set`."""
    from lpmdp.problems.inputs.settings import read_setting

    return dict(map(read_setting, texts or []))


def parse_limits(
    budget: float | None, availability: float | None, texts: list[str] | None, chances: list[str] | None = None
) -> "list[lpmdp.Limit]":
    """Collect the limits from `--budget`, `--availability`, and each `--limit` and `--chance`."""
    from lpmdp.mdp.chance import Chance

    limits: list[lpmdp.Limit] = []
    if budget is not None:
        limits.append(lpmdp.Budget(budget))
    if availability is not None:
        limits.append(lpmdp.Availability(availability))
    limits.extend(lpmdp.Limit.parse(text) for text in texts or [])
    limits.extend(Chance.parse(text) for text in chances or [])
    return limits


def with_output(work: "Callable[..., Result]") -> Callable[..., None]:
    """Add the output options to a command, and print and save the result that `work` returns."""

    def command(
        *, as_json: AsJson = False, outs: Outs = None, table: TableName = None, digits: Digits = None, **options: object
    ) -> None:
        time_limit = cast("float | None", options.get("time_limit"))
        run_and_report(partial(work, **options), as_json, outs, table, digits, time_limit)

    return _merge_signatures(command, work)


def with_model(work: Callable[..., T]) -> Callable[..., T]:
    """Add the model and its limits to a command, and pass them to `work` as its first two arguments."""

    def command(
        model: ModelName,
        *,
        settings: Settings = None,
        budget: Budget = None,
        availability: Availability = None,
        limits: Limits = None,
        chances: Chances = None,
        **options: object,
    ) -> T:
        problem = lpmdp.load(model, parse_settings(settings))
        return work(problem, parse_limits(budget, availability, limits, chances), **options)

    return _merge_signatures(command, work, supplied=2)


def _merge_signatures(command: Callable[..., T], work: Callable[..., object], supplied: int = 0) -> Callable[..., T]:
    """Replace `**options` in the signature of `command` by the parameters of `work`, so that Typer can read them.

    The first `supplied` parameters of `work` are left out, because `command` supplies them itself.
    """
    shared = list(inspect.signature(command).parameters.values())[:-1]
    specific = list(inspect.signature(work).parameters.values())[supplied:]
    # A stable sort by kind leaves the arguments in order, and the shared options last.
    parameters = sorted([*shared, *specific], key=lambda parameter: parameter.kind)
    command.__dict__["__signature__"] = inspect.Signature(parameters)
    command.__name__ = work.__name__
    command.__doc__ = work.__doc__
    command.__annotations__ = {}
    return command
