"""All that a program may rely on, as a set of lines.

`python surface.py FILE`, under a release, writes its list. A release's file holds the lines that no earlier one has.
`python surface.py unreleased.txt`, in this folder, writes the lines of the present code that no release has.
"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import os
import shlex
import shutil
import sys
import tempfile
import typing
from pathlib import Path

import openpyxl
import typer
from pydantic import BaseModel
from typer.testing import CliRunner

import lpmdp
from lpmdp.cli.main import app

SAMPLES = Path(__file__).absolute().parents[1] / "formats" / "1"
ADDED = SAMPLES / "added"
UNRELEASED = Path(__file__).absolute().with_name("unreleased.txt")
MODELS = (
    "machine",
    "forklift",
    "van-from-records",
    "pm-failure-limit",
    "turbine-block",
    "pump-station",
    "bridge-fleet",
)
RECORDS = {
    "repairs.csv": "unit,time,event\na,3,1\na,7,1\na,9,0\nb,5,1\nb,8,1\nb,9,0\n",
    "looks.csv": "unit,time,state\na,2020-01-05,0\na,2021-01-05,1\nb,2020-01-05,0\nb,2021-01-05,0\n",
    "wear.csv": "unit,time,reading\na,0,0\na,1,1.2\na,2,1.9\na,3,3.4\nb,0,0\nb,1,0.7\nb,2,2.1\nb,3,2.6\n",
    "history.csv": "action,inspection,reading\nnothing,visual,worn\nnothing,visual,poor\n",
}
COMMANDS = [
    *(f"solve {name} --out {name}.json --out {name}.csv" for name in MODELS),
    "solve forklift --budget 600",
    "solve forklift --budget 600 --deterministic",
    "solve forklift --budget 300",
    "solve machine --exact",
    "solve k131 --set objective.horizon=2",
    "solve bridge-fleet --set targets.1.from_period=3",
    "solve nothing",
    "examples",
    "frontier forklift",
    "verify machine machine.json --exact",
    "evaluate forklift forklift.csv --budget 600",
    "simulate forklift --runs 1000",
    "sweep k131 --vary price=1000,3000 --jobs 1",
    "fit lifetimes data/van/lifetimes.csv",
    "fit costs data/van/upkeep.csv",
    "fit repairs repairs.csv",
    "fit inspections looks.csv",
    "reproduce",
    "solve seal --gap 0.01",
    "solve deck-condition",
    "solve forklift --against forklift.csv",
    "solve forklift --budget 600 --method decomposition",
    "solve howard-automobile --time-limit 1e-9",
    "solve bridge-fleet --budget 1",
    "advise seal history.csv --gap 0.01",
    "needs bridge-fleet",
    "compare forklift-diesel forklift-battery --break-even purchase_cost=0:90000",
    "frontier portfolio.toml",
    "solve portfolio.toml",
    "simulate portfolio.toml --runs 200",
    "fit degradation wear.csv",
    "prepare register.csv work-orders.csv plant --cost Labour,Material --failed BRK --replaced REPL --repaired CM "
    "--serviced PM",
]
WORKBOOKS = ("solve forklift --budget 600", "solve portfolio.toml", "solve seal --gap 0.01", "frontier forklift")
# The first row of these sheets is prose, which may be worded anew.
SHEETS_FOR_PEOPLE = ("summary", "overview", "charts", "chart_data")
# What the manual tells the author of a new kind to import, by module.
FOR_KINDS = {
    "lpmdp.base.keys": ("Keys", "NonNegative", "Share"),
    "lpmdp.base.outline": ("Chart", "Section", "Series", "Table"),
    "lpmdp.mdp.answer": ("EvaluatedPolicy", "FarkasCertificate", "Optimum", "Policy"),
    "lpmdp.mdp.build.pairs": ("Pairs", "build_mdp"),
    "lpmdp.mdp.check": ("Check",),
    "lpmdp.mdp.exact_pairs": ("ExactPairs",),
    "lpmdp.mdp.model": ("MDP",),
    "lpmdp.mdp.outcome": ("Sample", "Step"),
    "lpmdp.mdp.pomdp": ("POMDP",),
    "lpmdp.problems.common.alternatives": ("Alternative",),
    "lpmdp.problems.common.calendar": ("Steppable",),
    "lpmdp.problems.common.protocols": (
        *("Audited", "Calendar", "Cautious", "Choice", "FollowUp", "Goal", "Hideable", "OwnSections"),
        *("PolicyReader", "Rational", "SearchContext", "SolveContext", "WorkPlanner"),
    ),
    "lpmdp.problems.loading.kinds": ("KINDS",),
    "lpmdp.problems.problem": ("Problem",),
}
HOOKS = (
    *("build", "decisions", "advice", "alternatives", "remarks", "greatest", "phrase", "breakdown", "charts"),
    *("searches", "choose", "admits", "simulator", "is_hidden"),
)
# The fields of these types are passed by a kind. Of the others, a kind only reads what the manual names.
MADE_BY_KINDS = ("Alternative", "Chart", "Check", "Choice", "Pairs", "Sample", "Section", "Series", "Table")


# What the manual has told the author of a kind or of a reduction to import since 0.2.0, by module.
ADDED_FOR_KINDS = {
    "lpmdp.problems.common.capabilities": (
        *("Audited", "Calendar", "FollowUp", "Hideable", "PolicyReader", "Rational", "WorkPlanner"),
    ),
    "lpmdp.problems.common.per_asset": ("PerAsset",),
    "lpmdp.problems.common.shared_choices": ("SharesMenus", "SharesSchedule"),
    "lpmdp.problems.presenter": ("Presenter",),
    "lpmdp.solving.reductions.base": ("Reduction",),
    "lpmdp.solving.reductions.table": ("REDUCTIONS", "Entry"),
}
# These samples are not made again here, to save time. The tests of the samples themselves read their members.
NOT_REPEATED = (
    *("robust-intervals", "hedge-search", "schedule", "per-asset", "independent-parts", "fitted-risk"),
    *("proof-test-log", "fit-covariates", "fit-causes", "fit-frailty", "update"),
)
ADDED_WORKBOOKS = ("robust-counts", "hedge-policy", "hedge-fleet", "total-cost", "diff")
# Only `verify` reads these members, and their keys may hold computed numbers. The saved samples cover them.
FOR_VERIFY = (" .proof.", " .seal.", ".schedule_policies")


def read_commands(path):
    """Return the command line that made each sample, by the sample's name."""
    return dict(line.split(": ", 1) for line in path.read_text(encoding="utf-8").splitlines())


def read_list(path):
    return set(path.read_text(encoding="utf-8").splitlines())


def read_released():
    """Return the lines of every release's list."""
    return {line for path in UNRELEASED.parent.glob("*.txt") if path != UNRELEASED for line in read_list(path)}


def arguments(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = "" if each.default is each.empty else f"={each.default!r}"
        where = f"#{place}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.description
        yield f"{name}({each.name}{default}) {where}"
        if default:  # An argument that was once required may become optional.
            yield f"{name}({each.name}) {where}"


def keys(name, annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield f"{name}.{field.alias or key}"
            yield from keys(f"{name}.{field.alias or key}", field.annotation)
    for part in typing.get_args(annotation):
        yield from keys(name, part)


def attributes(results):
    for name, result in results.items():
        for member in (each for each in dir(result) if not each.startswith("_")):
            own = getattr(result, member)
            yield from arguments(f"{name}().{member}", own) if inspect.ismethod(own) else [f"{name}().{member}"]


def names():
    for name in lpmdp.__all__:
        value = getattr(lpmdp, name)
        if isinstance(value, type) and issubclass(value, BaseModel):
            yield from keys(name, value)
            yield from arguments(f"{name}.changed", value.changed)
        elif callable(value) and name not in ("MDP", "Solution"):
            yield from arguments(name, value)
        yield name
    for name in ("from_pairs", "from_arrays", "from_frames", "from_function", "from_quantecon"):
        yield from (line.replace("costs=None", "costs") for line in arguments(f"MDP.{name}", getattr(lpmdp.MDP, name)))
    solution, program = lpmdp.solve("machine"), lpmdp.formulate("machine")
    results = {
        "solve": solution,
        "formulate": program,
        "frontier": lpmdp.frontier("bridge-decks"),
        "verify": lpmdp.verify("machine", solution),
        "evaluate": lpmdp.evaluate("machine", solution),
        "check_values": lpmdp.check_values("machine", solution.values),
        "simulate": lpmdp.simulate("machine", runs=2),
        "sweep": lpmdp.sweep("k131", "price=1000"),
        "fit": lpmdp.fit("costs", "data/van/upkeep.csv"),
        "examples": lpmdp.examples(),
        "advise": lpmdp.advise("seal", "history.csv", gap=0.01),
        "needs": lpmdp.needs("portfolio.toml"),
        "compare": lpmdp.compare(["forklift-diesel", "forklift-battery"]),
    }
    yield from attributes(results)
    yield from (f"formulate().model.{part.name}" for part in program.model.component_objects())


def hook(name, value):
    """A hook is called by position, so its arguments' names may change."""
    if inspect.isfunction(value):
        yield from (f"{name} takes argument {place}" for place in range(1, len(inspect.signature(value).parameters)))
    yield name


def for_kinds():
    for module, own_names in FOR_KINDS.items():
        for name in own_names:
            value = getattr(importlib.import_module(module), name)
            yield f"from {module} import {name}"
            if name in MADE_BY_KINDS and dataclasses.is_dataclass(value):
                yield from (f"{name} field {at}: {field.name}" for at, field in enumerate(dataclasses.fields(value)))
            if getattr(value, "_is_protocol", False) or (inspect.isabstract(value) and name != "Problem"):
                for member in (each for each in dir(value) if not each.startswith("_")):
                    yield from hook(f"{name}.{member}", getattr(value, member))
    problem = importlib.import_module("lpmdp.problems.problem").Problem
    for name in HOOKS:
        yield from hook(f"Problem.{name}", getattr(problem, name))


def sheets(command):
    for sheet in openpyxl.load_workbook("out.xlsx"):
        yield f"{command} sheet {sheet.title}"
        if sheet.title not in SHEETS_FOR_PEOPLE:
            yield from (f"{command} sheet {sheet.title}: {cell.value}" for cell in sheet[1])


def workbooks():
    for command in WORKBOOKS:
        CliRunner().invoke(app, [*command.split(), "--out", "out.xlsx"], catch_exceptions=False)
        yield from sheets(command)


def flags(name, command):
    for each in command.params:
        yield from (f"{name} {flag}" for flag in (*each.opts, *each.secondary_opts))
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def members(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from members(f"{path}.{'*' if path.endswith('values') else key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from members(f"{path}[]", item)
    elif value is not None and "checks." not in path:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"
    else:
        yield path


def output(label, words):
    Path("out.csv").unlink(missing_ok=True)
    done = CliRunner().invoke(app, [*words, "--json", "--out", "out.csv"], catch_exceptions=False)
    yield f"{label} exits {done.exit_code}"
    if done.stdout:
        yield from (line for line in members(f"{label} ", json.loads(done.stdout)) if "warnings[]" not in line)
        header = Path("out.csv").read_text(encoding="utf-8-sig").splitlines()[0]
        yield from (f"{label} CSV column {at}: {name}" for at, name in enumerate(header.split(","), 1))


def outputs():
    for command in COMMANDS:
        yield from output(command, command.split())


def added_outputs():
    """List what each sample's command gives now. A line starts with the name of the sample."""
    commands = read_commands(ADDED / "results.txt") | read_commands(ADDED / "commands.txt")
    for name, command in commands.items():
        if name in NOT_REPEATED:
            continue
        workbook = ["--out", "out.xlsx"] if name in ADDED_WORKBOOKS else []
        yield from output(name, [*shlex.split(command), *workbook])
        if workbook:
            yield from sheets(name)


def added_names():
    for name in ("from_rates", "from_storm", "changed"):
        yield from arguments(f"MDP.{name}", getattr(lpmdp.MDP, name))
    for module, own_names in ADDED_FOR_KINDS.items():
        imported = importlib.import_module(module)
        yield from (f"from {module} import {name}" for name in own_names if hasattr(imported, name))
    together = lpmdp.formulate_together({"east": "pump.toml", "west": "pump.toml"})
    results = {
        "solve-robust": lpmdp.solve("press.toml", robust=True),
        "solve-total": lpmdp.solve("ladder.toml"),
        "hedge": lpmdp.hedge("pump.toml", vary={"price": [9000, 11000]}, jobs=1),
        "diff": lpmdp.diff("schedule.json", "per-asset.json"),
        "formulate_together": together,
        "formulate_together().solve": together.solve(),
    }
    yield from attributes(results)


def without_proofs(lines):
    return {line for line in lines if not any(part in line for part in FOR_VERIFY)}


def added_surface():
    """List what has been added since 0.2.0, in a copy of the samples' folder."""
    with contextlib.chdir(shutil.copytree(ADDED, "added")):
        lines = {*added_names(), *added_outputs()}
    return without_proofs(lines)


def surface():
    """It writes in the working folder."""
    lpmdp.init("van-from-records")
    lpmdp.init("plant")
    for name in ("portfolio.toml", "deck.toml", "decks.csv", "inspections.csv"):
        shutil.copy(SAMPLES / name, name)
    for name, text in RECORDS.items():
        Path(name).write_text(text, encoding="utf-8")
    lines = {*names(), *flags("lpmdp", typer.main.get_command(app)), *outputs(), *for_kinds(), *workbooks()}
    return lines | added_surface()


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        listed = surface()
        if target == UNRELEASED:
            listed = without_proofs(listed - read_released())
        target.write_text("\n".join(sorted(listed)) + "\n", encoding="utf-8")
