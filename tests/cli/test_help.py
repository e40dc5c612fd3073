"""`--help` shows every command and option once, with its whole description, under a heading for its purpose."""

import re

import pytest
import typer

from lpmdp.cli.main import app
from tests.support import run

PROGRAM = typer.main.get_command(app)
GROUPS = {"": PROGRAM, "fit": PROGRAM.commands["fit"]}
COMMANDS = {
    f"{prefix} {name}".strip(): command
    for prefix, group in GROUPS.items()
    for name, command in group.commands.items()
    if name not in GROUPS
}


def read_help(words):
    return run(*words.split(), "--help").stdout


def list_names_by_heading(text):
    sections = re.findall(r"^(\S.*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {heading: re.findall(r"^  (\S+)", body, re.MULTILINE) for heading, body in sections}


def remove_spaces(text):
    """A line may be wrapped at a space or after a hyphen."""
    return "".join(text.split())


@pytest.mark.parametrize("words", GROUPS)
def test_no_description_of_a_command_is_cut_short(words):
    shown = remove_spaces(read_help(words))
    for name, command in GROUPS[words].commands.items():
        assert shown.count(remove_spaces(name + command.help)) == 1


def test_every_command_is_under_a_purpose():
    sections = list_names_by_heading(read_help(""))
    assert "Commands" not in sections
    assert sections["Turn records into models"] == ["prepare", "fit"]


@pytest.mark.parametrize("words", COMMANDS)
def test_every_option_is_shown_once_and_described_in_full(words):
    text = read_help(words)
    shown = [name for names in list_names_by_heading(text).values() for name in names]
    for parameter in COMMANDS[words].params:
        assert remove_spaces(parameter.help) in remove_spaces(text)
        if parameter.param_type_name == "option":
            assert shown.count(parameter.opts[0]) == 1


def test_options_are_under_their_purpose():
    solve = list_names_by_heading(read_help("solve"))
    assert "--budget" in solve["The model and its limits"]
    assert "--out" in solve["Output"]
    assert "--failed" in list_names_by_heading(read_help("prepare"))["What each type of order means"]
    assert "--distribution" in list_names_by_heading(read_help("fit lifetimes"))["What to fit"]
