"""Names stay text in the terminal."""

import json

import polars as pl
import pytest

from jaxalloc.scripts._terminal import output


@pytest.mark.parametrize("character", ["\x1b", "\x7f", "\x9b", "\u202e", "\u2066", "\u2028"])
def test_nothing_that_steers_a_terminal_reaches_it(capsys, character):
    table = pl.DataFrame({"name": [name := f"Zoë{character}b"]})
    output.show_table(table, name)
    output.warn(name)
    text = output.to_json({"creators": table})
    assert character not in "".join([*capsys.readouterr(), text])
    assert json.loads(text)["creators"] == [{"name": name}]
