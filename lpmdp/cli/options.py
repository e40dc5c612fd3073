"""The arguments that several commands share, and their translation into the library's terms."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from lpmdp.mdp.limits import Limit
    from lpmdp.problems.problem import Problem

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the model. Repeatable.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
Outs = Annotated[
    list[Path] | None,
    typer.Option("--out", metavar="FILE", help="Save as .json, .csv, .xlsx, .html, .png or .svg. Repeatable."),
]
Budget = Annotated[float | None, typer.Option(help="The most to spend per time unit.")]
Availability = Annotated[float | None, typer.Option(help="The least share of time up, such as 0.995.")]
Limits = Annotated[list[str] | None, typer.Option("--limit", help='A limit such as "failures<=0.01". Repeatable.')]
Exact = Annotated[bool, typer.Option("--exact", help="Prove optimality in rational arithmetic.")]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop with the best found so far.")]


def settings_of(texts: list[str] | None) -> dict[str, Any]:
    from lpmdp.problems.settings import read_setting

    return dict(map(read_setting, texts or []))


def problem_of(model: str, settings: list[str] | None) -> "Problem":
    from lpmdp.problems.kinds import load

    return load(model, settings_of(settings))


def limits_of(budget: float | None, availability: float | None, texts: list[str] | None) -> "list[Limit]":
    from lpmdp.mdp import limits

    given: list[limits.Limit] = [] if budget is None else [limits.Budget(budget)]
    given += [] if availability is None else [limits.Availability(availability)]
    return given + [limits.Limit.parse(text) for text in texts or []]
