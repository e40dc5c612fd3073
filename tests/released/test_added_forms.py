"""Every form that has been added since 0.2.0 still opens, and gives what it gave when its sample was saved."""

import json
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import lpmdp
from tests.released.surface import ADDED, read_commands
from tests.released.test_samples import missing
from tests.support import run_json

RESULTS = read_commands(ADDED / "results.txt")
COMMANDS = read_commands(ADDED / "commands.txt")
# These members are prose for people, which may be worded anew.
PROSE = {"method", "explanation", "why"}


def read_sample(name):
    return json.loads((ADDED / f"{name}.json").read_text(encoding="utf-8"))


def model_of(name):
    return ADDED / shlex.split(RESULTS[name])[1]


def without_prose(value):
    if isinstance(value, dict):
        return {key: without_prose(item) for key, item in value.items() if key not in PROSE}
    return [without_prose(item) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("name", RESULTS)
def test_each_saved_result_verifies(name):
    assert lpmdp.verify(model_of(name), ADDED / f"{name}.json").passed


@pytest.mark.parametrize(
    ("name", "figure"),
    [("robust-counts", "nominal_cost_rate"), ("hedge-policy", "worst_regret"), ("total-cost", "present_value")],
)
def test_an_edited_figure_is_refused(name, figure):
    saved = read_sample(name)
    saved[figure] += 1
    with pytest.raises(lpmdp.SolverError, match="not verified"):
        lpmdp.verify(model_of(name), saved)


def test_the_saved_bound_for_independent_parts_is_proved_again():
    verification = lpmdp.verify(model_of("independent-parts"), read_sample("independent-parts"))
    assert verification.checks["independent_parts"]["verdict"] == "passed"


@pytest.mark.parametrize("tables", ["exported", "exported.xlsx"])
def test_exported_tables_stand_for_a_model_that_was_built_in_python(tables):
    assert lpmdp.verify(ADDED / tables, ADDED / "own-model.json").passed


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_gives_what_it_once_saved(name):
    shutil.copytree(ADDED, ".", dirs_exist_ok=True)
    assert not missing(without_prose(read_sample(name)), run_json(*shlex.split(COMMANDS[name])))


def test_a_saved_folder_is_updated_and_keeps_its_edited_price():
    shutil.copytree(ADDED, ".", dirs_exist_ok=True)
    run_json(*shlex.split(COMMANDS["update"]))
    model = tomllib.loads(Path("prepared/pumps.toml").read_text(encoding="utf-8"))
    fleet = tomllib.loads(Path("prepared/fleet.toml").read_text(encoding="utf-8"))
    assert (model["price"], fleet["first_year"]) == (9900, 2026)
