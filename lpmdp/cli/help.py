"""The layout of `--help`: commands and options under headings that give their purpose.

Typer groups them only in its Rich layout, which is slower to start, and its plain layout cuts descriptions short.
"""

from collections.abc import Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

# Each heading is followed by the names that it holds, in the order in which they are shown.
Headings = Mapping[str, str]
# A name as it is typed, and its description.
Row = tuple[str, str]

COMMAND_HEADINGS: Headings = {
    "Start from an example": "examples init",
    "Turn records into models": "prepare fit",
    "Decide": "solve needs frontier compare advise",
    "See how sure the answer is": "sweep simulate hedge",
    "Check and explain a result": "evaluate verify diff reproduce",
    "Use another tool": "export",
}

_SHARED_HEADINGS: Headings = {
    "The model and its limits": "--set --budget --availability --limit --chance",
    "Output": "--out --table --json --digits",
    "General": "--time-limit --jobs --scheduler --help",
}

_FIT_HEADINGS: Headings = {
    "Columns": (
        "--unit --time --event --state --reading --age --cost --weight --count --entry --last-good --truncated-at "
        "--installed --life --cause --ignore"
    ),
    "How to read them": (
        "--where --failed --serviced --started --found-failed --renewed-by --gaps --order --merge --skip --until "
        "--date-format --time-unit"
    ),
    "What to fit": (
        "--distribution --form --fix --by --covariates --exposure --frailty --improves --kijima --moves --misread "
        "--exact-level --period"
    ),
}

# A command that is not listed here has few options of its own, and they go under "Options".
_HEADINGS_BY_COMMAND: Mapping[str, Headings] = {
    "solve": {
        "The policy": "--deterministic --confidence --robust --against",
        "The method and the proof": "--method --solver --gap --exact --cross-check",
    },
    "hedge": {
        "The scenarios": "--vary --draws --seed",
        "The policy": "--criterion --confidence --gap",
    },
    "prepare": {
        "The register": "--asset --class --installed --age --retired --where",
        "The work orders": "--order-asset --date --type --cost --measure --order-where",
        "What each type of order means": "--failed --replaced --repaired --serviced --skip --on-failure",
        "Dates and prices": "--since --until --date-format --inflation --price-index",
        "Each asset's own risk and price": "--covariates --exposure --frailty --per-asset",
        "Components and meters": "--component --meter --last-meter --meter-unit",
        "Reading the exports": "--ignore --update",
    },
    "lifetimes": _FIT_HEADINGS,
    "repairs": _FIT_HEADINGS,
    "inspections": _FIT_HEADINGS,
    "degradation": _FIT_HEADINGS,
    "costs": _FIT_HEADINGS,
}


class GroupedCommands(TyperGroup):
    """A group whose help lists its commands by purpose, each with its whole description."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        rows = {name: (name, command.help or "") for name, command in self.commands.items()}
        _write_sections(formatter, rows, COMMAND_HEADINGS, default_heading="Commands")


class GroupedOptions(TyperCommand):
    """A command whose help lists its options by purpose."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments: dict[str, Row] = {}
        options: dict[str, Row] = {}
        for parameter in self.get_params(ctx):
            row = parameter.get_help_record(ctx)
            if row is None:
                continue
            name = parameter.opts[0]
            if parameter.param_type_name == "argument":
                # Typer follows an argument's name with its Python type, which tells a user nothing.
                arguments[name] = (parameter.metavar or name.upper(), row[1])
            else:
                options[name] = row
        headings = {**_HEADINGS_BY_COMMAND.get(self.name or "", {}), **_SHARED_HEADINGS}
        _write_sections(formatter, arguments, {}, default_heading="Arguments")
        _write_sections(formatter, options, headings, default_heading="Options")


def _write_sections(formatter: Any, rows: Mapping[str, Row], headings: Headings, default_heading: str) -> None:
    """Write each row under the heading that names it. Rows that no heading names come first, under the default one."""
    sections = {heading: [name for name in names.split() if name in rows] for heading, names in headings.items()}
    placed = {name for names in sections.values() for name in names}
    unplaced = [name for name in rows if name not in placed]
    for heading, names in {default_heading: unplaced, **sections}.items():
        if names:
            with formatter.section(heading):
                formatter.write_dl([rows[name] for name in names])
