import csv
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import case
from hypothesis import given
from hypothesis import strategies as st

from jaxalloc import InputError, load_problem, save_problem
from jaxalloc._io.files.problem_file import read_problem_file
from jaxalloc._io.files.problem_writer import write_problem_file
from jaxalloc._io.files.state import with_state

SAMPLES = Path(__file__).parents[1] / "samples"
TOP = "traffic = 10\ndiscount_rate = 1\nfee = 2\nconversion = 1\nword_of_mouth = 20\n"
BLOCKS = """
[[creators]]
name = "star"
capability = 2
capacity = 10
followers = 1

[[creators]]
name = "Zoë"
capability = 1.5
capacity = 15
followers = 0
"""
TABLE = "name,capability,capacity,followers,country\nstar,2,10,1,FR\nZoë,1.5,15,0,DE\n"


@pytest.fixture
def load(tmp_path):
    def load(text, table=None, encoding="utf-8"):
        if table is not None:
            (tmp_path / "creators.csv").write_bytes(table.encode(encoding))
        (tmp_path / "p.toml").write_bytes(text.encode("utf-8" if table else encoding))
        return load_problem(tmp_path / "p.toml")

    return load


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_blocks_and_tables_give_the_problem(load, encoding):
    expected = case(names=["star", "Zoë"])
    assert_same(load((TOP + BLOCKS).replace("\n", "\r\n"), encoding=encoding), expected)
    assert_same(load(TOP + 'creators = "creators.csv"', TABLE, encoding), expected)


def test_a_creator_overrides_the_top(load):
    problem = load(TOP + BLOCKS + "conversion = 3\ncount = 5\n")
    assert (problem.conversion.tolist(), problem.count.tolist()) == ([1, 3], [1, 5])
    table = "capability,capacity,followers,conversion\n2,10,1,\n1,15,0,3\n"
    assert load(TOP + 'creators = "creators.csv"', table).conversion.tolist() == [1, 3]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("discount_rate", "discount", r"p\.toml: the key 'discount'.*'discount_rate'"),
        ("fee = 2\n", "", "fee is missing"),
        ("fee = 2", 'fee = "2"', "fee is '2'; give one number"),
        ("fee = 2", "fee = true", "fee is True"),
        ("fee = 2", "fee = 2,5", "not valid TOML.*line 3"),
        ("discount_rate = 1", "discount_rate = 0", "discount_rate is 0; it must be above zero"),
        ("traffic = 10", "traffic = [10, 20]", "rows of from-time and rate"),
        ("traffic = 10", "format_version = 4\nnovelty = 1", "format_version 4.*Upgrade"),
        ("capacity = 15", "capcity = 15", r"block 2 \('Zoë'\).*'capacity'"),
        ("capacity = 15\n", "", "block 2.*capacity is missing"),
        ("capacity = 15", "capacity = nan", "block 2.*capacity is nan"),
        ("followers = 0", "followers = -1", "block 2.*followers is -1"),
        ("followers = 1", "followers = 11", "block 1.*above capacity"),
        ("followers = 0", "followers = 0\nfee = 1", "block 2.*Move it above"),
        ("Zoë", "star", "block 2.*'star' is repeated"),
        (BLOCKS, "", "has no creators"),
        (BLOCKS, 'creators = "absent.csv"', r"absent\.csv: cannot be read"),
        (BLOCKS, BLOCKS + "[calibration]\nbasis = 1", r"\[calibration\] block cannot be read"),
    ],
)
def test_a_fault_in_the_file_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load((TOP + BLOCKS).replace(old, new))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("capacity", "capcity", "'capcity' is unknown. Did you mean 'capacity'"),
        ("country", "word_of_month", "Did you mean 'word_of_mouth'"),
        ("followers", "x", "has no column 'followers'"),
        ("capacity", "x", "has no column 'capacity'"),
        ("1.5", "NaN", r"creators\.csv, row 3: capability is 'NaN'"),
        ("1.5", "", "row 3: capability is empty"),
        ("\nZoë,1.5,15,0", "\n\nZoë,1.5,15,16", "row 4: followers is 16; that is above capacity"),
        ("Zoë", "star", "row 3: name 'star' is repeated"),
        ("star,2,10,1,FR\nZoë,1.5,15,0,DE\n", "", "has no creators"),
    ],
)
def test_a_fault_in_the_table_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TOP + 'creators = "creators.csv"', TABLE.replace(old, new))


def test_the_file_can_settle_its_tables_encoding(load):
    assert load(TOP + 'creators = "creators.csv"', TABLE, "cp1252").names == ("star", "Zoë")
    line = 'creators = { file = "creators.csv", encoding = "cp1252" }'
    assert load(TOP + line, TABLE, "cp1252").names == ("star", "Zoë")


@given(
    st.lists(st.text(min_size=1).filter(str.strip), min_size=2, max_size=2, unique=True)
    | st.none(),
    st.floats(1e-300, 1e300),
    st.sampled_from(
        [{}, {"count": [2, 3], "types": "even"}, {"traffic": [[0, 4], [0.1, 25]], "horizon": 2}]
        + [{"churn": [0.1, 0], "min_share": 0.1, "max_share": [0.9, 0.5]}]
    ),
)
def test_a_saved_problem_loads_to_the_last_digit(tmp_path_factory, names, fee, extras):
    problem, path = case(names=names, fee=fee, **extras), tmp_path_factory.mktemp("p") / "p.toml"
    save_problem(problem, path)
    assert_same(load_problem(path), problem)


def test_a_file_of_blocks_does_not_load_polars():
    code = (
        "import sys, jax, jaxalloc; jax.config.update('jax_enable_x64', True);"
        "jaxalloc.load_problem(sys.argv[1]); print('polars' in sys.modules)"
    )
    command = [sys.executable, "-c", code, SAMPLES / "calibrated_v1.toml"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "False\n"


def test_the_stored_problem_opens_whole():
    expected = case(
        names=["star", '=Zoë "Z"'],
        traffic=[[0, 4], [0.1, 25]],
        horizon=2,
        churn=[0.1, 0],
        count=[1, 2],
        min_share=0.1,
        max_share=[0.9, 0.5],
        types="even",
    )
    assert_same(load_problem(SAMPLES / "problem_v1.toml"), expected)


def test_the_stored_calibration_opens_whole(tmp_path):
    stored = read_problem_file(SAMPLES / "calibrated_v1.toml")
    assert stored.time_unit == "day"
    assert stored.calibration.draws.log_ratios()["capacity"].shape == (40, 2)
    write_problem_file(stored, tmp_path / "again.toml")
    texts = (path.read_text() for path in (tmp_path / "again.toml", SAMPLES / "calibrated_v1.toml"))
    assert tomllib.loads(next(texts)) == tomllib.loads(next(texts))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_the_stored_tables_open_whole(load, suffix):
    problem = load(TOP + f"creators = '{SAMPLES / 'creators_v1'}.{suffix}'")
    assert_same(problem, case(names=["star", '=Zoë "Z"']))


def test_the_twitch_table(public_data):
    problem = load_problem(public_data / "twitch_1000" / "problem.toml")
    with open(public_data / "twitch_1000" / "creators.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert problem.names == tuple(row["name"] for row in rows)
    assert problem.conversion.tolist() == [float(row["conversion"]) for row in rows]


def updated(tmp_path, text, **options):
    (tmp_path / "state.csv").write_text(text)
    warnings, problem = [], case(names=["star", "new"])
    return with_state(problem, tmp_path / "state.csv", warn=warnings.append, **options), warnings


@pytest.mark.parametrize(
    "text",
    [
        "name,followers\nnew,4\nstar,3\n",
        "Channel;Subscribers\nstar;3,0\nnew;4\nTotal;7\n",
        "date,creator,followers\n2025-01-02,star,3\n2025-01-01,star,2\n2025-01-01,new,4\n",
    ],
)
def test_a_state_sets_the_followers(tmp_path, text):
    problem, warnings = updated(tmp_path, text)
    assert (problem.followers.tolist(), warnings) == ([3, 4], [])


def test_a_partial_state_says_who_is_left_out(tmp_path):
    problem, (kept, ignored) = updated(tmp_path, "name,followers\nnew,4\nother,9\n")
    assert problem.followers.tolist() == [1, 4]
    assert "'star'" in kept and "'other'" in ignored


def test_only_an_estimated_capacity_gives_way(tmp_path):
    text = "name,followers\nstar,12\nnew,0\n"
    with pytest.raises(InputError, match="'star' has 12 followers, above its capacity of 10"):
        updated(tmp_path, text)
    problem, warnings = updated(tmp_path, text, raise_capacity=True)
    assert problem.capacity.tolist() == [12, 15] and len(warnings) == 1


@pytest.mark.parametrize(
    "text, message",
    [
        ("name,followers\nx,1\n", "none of the problem's creators"),
        ("name,followers\nstar,-1\n", "row 2: followers is '-1'"),
        ("name,followers\nstar,1\nstar,2\n", "row 3: name is 'star'; that is repeated"),
        ("name,likes\nstar,1\n", "--followers-column"),
        ("followers\n1\n2\n", "--creator-column"),
        ("date,name,new followers\n2025-01-01,star,1\n", "not totals"),
    ],
)
def test_a_bad_state_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        updated(tmp_path, text)
