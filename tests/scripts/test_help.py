"""`--help` says who needs which command, and gives an example of each."""

import shlex

import pytest
import typer
from typer.testing import CliRunner

from jaxalloc.scripts._main import app

COMMANDS = typer.main.get_command(app).commands


def test_a_platforms_four_commands_come_first():
    text = CliRunner().invoke(app, ["--help"]).output
    first = text.partition("To run a platform")[2].partition("To fit the model")[0]
    listed = {name for name in COMMANDS if f" {name}  " in first}
    assert listed == {"demo", "read", "replan", "pace"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_example_is_a_valid_call(name):
    text = CliRunner().invoke(app, [name, "--help"]).output
    program, command, *arguments = shlex.split(text.partition("Example:")[2])
    assert (program, command) == ("jaxalloc", name)
    COMMANDS[name].make_context(name, arguments)
