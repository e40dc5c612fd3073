"""Every example in the manual runs, and the manual covers every key."""

import doctest
import inspect
import json
import operator
import re
import shlex
from importlib import import_module

import pytest

import lpmdp
from lpmdp.problems.kinds import KINDS
from tests import key_tables
from tests.support import ROOT, bundled, run, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
METHODS = (
    "MDP.from_function",
    "MDP.from_quantecon",
    "MDP.from_pairs",
    "MDP.from_arrays",
    "MDP.from_frames",
    "Table.changed",
)
EXAMPLE_OF = {
    "table": "bridge-decks",
    "inspection": "forklift",
    "replacement": "k131",
    "imperfect-pm": "pm-failure-limit",
    "renewal": "turbine-age",
    "periodic-inspection": "bearing",
    "components": "pump-station",
    "condition": "deck-condition",
    "fleet": "bridge-fleet",
}


def run_line(line):
    status = int(match[1]) if (match := re.search(r"# exit (\d+)$", line)) else 0
    result = run(*shlex.split(line, comments=True)[1:], status=status)
    return " ".join((result.stdout + result.stderr).split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_and_links(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, file, body in BLOCK.findall(text):
        if file:
            write(file, body)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(body, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            names = test.globs
        elif language == "python":
            assert len(body.splitlines()) < 40
            exec(body, {})
        elif language == "sh":
            for line in re.findall("^lpmdp .*", body, re.MULTILINE):
                run_line(line)
        elif language == "console":
            for line, _, shown in (part.partition("\n") for part in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]):
                output = run_line(line)
                assert re.search(".*".join(re.escape(" ".join(part.split())) for part in shown.split("...")), output), (
                    output
                )
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_a_table_of_its_keys(kind):
    page = (ROOT / "docs" / "kinds" / f"{kind}.md").read_text(encoding="utf-8")
    assert f"<!-- keys: {type(lpmdp.load(EXAMPLE_OF[kind])).__name__} -->" in page


def test_the_guide_to_models_gives_each_kind_an_example_of_that_kind():
    page = (ROOT / "docs" / "which-model.md").read_text(encoding="utf-8")
    pairs = re.findall(r"\]\(kinds/([\w-]+)\.md\) \| `([\w-]+)` \|", page)
    assert {kind for kind, _ in pairs} == set(KINDS) - {"fleet"}
    assert [(lpmdp.load(example).kind, example) for _, example in pairs] == pairs


def test_tables_of_keys_hold_the_keys_own_descriptions():
    assert not [page.name for page in PAGES if key_tables.current(page) != page.read_text(encoding="utf-8")]


@pytest.mark.parametrize("name", [*sorted(set(lpmdp.__all__) - {"__version__"}), *METHODS])
def test_help_explains_every_argument_with_an_example_that_runs(name):
    public = operator.attrgetter(name)(lpmdp)
    text = inspect.getdoc(public)
    test = doctest.DocTestParser().get_doctest(text, {"lpmdp": lpmdp}, name, None, 0)
    assert test.examples and not doctest.DocTestRunner().run(test).failed
    arguments = (
        inspect.signature(public).parameters if inspect.isfunction(public) else getattr(public, "model_fields", {})
    )
    assert not [
        each for each in arguments if each != "self" and not re.search(rf"^(\*\*|\w+, )*{each}\b", text, re.MULTILINE)
    ]


def test_each_formula_names_a_function_that_exists():
    homes = re.findall(
        r"\[`([\w.]+)`\]\(\.\./(lpmdp/[\w/]+)\.py\)", (ROOT / "docs" / "mathematics.md").read_text(encoding="utf-8")
    )
    assert len(homes) > 20 and all(
        operator.attrgetter(name)(import_module(file.replace("/", "."))) for name, file in homes
    )


def test_every_public_name_is_on_the_python_page():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert not [name for name in lpmdp.__all__ if f"`{name}" not in page and name != "__version__"]


def commands_by_kind():
    rows = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8").partition("## Commands by kind")[2].splitlines()
    kinds, _, *rows = ([cell.strip(" `") for cell in row.strip("|").split("|")] for row in rows if row.startswith("|"))
    return [(row[0], kind, works == "yes") for row in rows for kind, works in zip(kinds[1:], row[1:], strict=True)]


@pytest.mark.parametrize(("command", "kind", "works"), commands_by_kind())
def test_each_command_with_each_kind(command, kind, works):
    name, (verb, *rest) = EXAMPLE_OF[kind], command.replace(" .", " file.").split()
    rest += {"verify": ["saved.json"], "evaluate": ["saved.csv"], "simulate": ["--runs", 20]}.get(verb, [])
    rest += ["--vary", "objective.interest=0.03,0.04"] * (verb in ("sweep", "hedge"))
    rest += ["--set", "periods=2", "--set", "targets=[]"] * (
        kind == "fleet" and command in ("solve --deterministic", "frontier", "hedge")
    )
    for form in ("json", "csv"):
        bundled(name).save(f"saved.{form}")
    result = run(verb, name, *rest, status=0 if works else 2)
    assert (result.stdout if works else result.stderr).strip()


def test_the_notebook_runs():
    cells, names = json.loads((ROOT / "docs" / "gallery" / "spares.ipynb").read_text(encoding="utf-8"))["cells"], {}
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names)
    assert round(names["solution"].present_value, 6) == 45.977642
