"""No small or damaged file exhausts the memory or ends the process."""

import gzip
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from histories import ANA, assert_reads, cells, plain

from jaxalloc import InputError, read_history
from jaxalloc._io.tables import allowance
from jaxalloc._io.tables.parquet_footer import footer_of, unpacked_sizes

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
RECORDS = json.loads(plain(ANA).write_json())


@pytest.fixture
def small_limits(monkeypatch):
    limits = {"rows": 1000, "cells": 5000, "bytes of text": 100_000}
    monkeypatch.setattr(allowance, "_LIMITS", limits)
    monkeypatch.setattr(allowance, "MAX_TABLES", 20)


@pytest.mark.parametrize(
    "text, limit",
    [
        (plain(ANA).write_csv() + "\n" * 1000, "rows than the limit of 1,000"),
        ("date,views" + ",x" * 100 + "\n1" * 100, "cells than the limit of 5,000"),
        ("date,views" + "," * 30_000 + "\n1,2", "columns than the limit of 20,000"),
        ("".join(f"Table {n}\ndate,views\n1,2\n2,3\n" for n in range(30)), "tables than the limit"),
        ("[" + "[]," * 2000 + "[]]", "cells than the limit"),
        (json.dumps({f"k{n}": "x" * 200 for n in range(25)} | {"rows": RECORDS}), "bytes of text"),
        (
            "views\ndate," + ",".join(f"c{n}" for n in range(40)) + ("\n1" + ",1" * 40) * 40,
            "rows than the limit",
        ),
    ],
    ids=range(7),
)
def test_each_limit_is_named(tmp_path, small_limits, text, limit):
    (tmp_path / "h.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.raises(InputError, match=f"h.gz.*{limit}"):
        read_history(tmp_path / "h.gz")


def test_the_members_of_an_archive_share_the_limits(tmp_path, small_limits):
    with zipfile.ZipFile(tmp_path / "h.zip", "w") as archive:
        for name in "ab":
            archive.writestr(f"{name}.csv", plain(ANA).write_csv() + "\n" * 600)
    with pytest.raises(InputError, match="b.csv: expands to more rows"):
        read_history(tmp_path / "h.zip")


def test_json_records_inherit_no_prose_and_few_labels(tmp_path, small_limits):
    labels = {f"k{n}": "x" for n in range(200)} | {"about": "x" * 10_000, "channel": "Ana Lis"}
    (tmp_path / "h.json").write_text(json.dumps(labels | {"rows": RECORDS}))
    assert_reads(found := read_history(tmp_path / "h.json"))
    assert found.totals()["name"].item() == "Ana Lis"


@pytest.mark.parametrize(
    "unused",
    [
        {f"x{number}": 1 for number in range(200)},
        {"x0": pl.lit("x" * 10_000)},
        {"x0": pl.lit("x" * 10_000).cast(pl.Categorical)},
        {"x0": pl.lit("x" * 10_000) + pl.int_range(pl.len()).cast(pl.String)},
    ],
)
def test_parquet_that_expands_far_loses_its_unused_columns(tmp_path, small_limits, unused):
    plain(ANA).with_columns(**unused).write_parquet(tmp_path / "h.parquet")
    assert_reads(found := read_history(tmp_path / "h.parquet"))
    assert "'x0'" in found.warnings[0]


def test_the_footer_gives_each_columns_unpacked_size(tmp_path):
    texts = pl.DataFrame(
        {"text": [f"{number:01000}" for number in range(2000)], "list": [[1]] * 2000}
    )
    texts.write_parquet(tmp_path / "t.parquet", row_group_size=100, statistics=False)
    with (tmp_path / "t.parquet").open("rb") as file:
        sizes = unpacked_sizes(footer_of(file))
    assert sizes.keys() == {"text", "list"} and sizes["text"] == pytest.approx(2e6, rel=0.02)


@on_linux
@pytest.mark.parametrize("cell, message", [("XFD1048576", "more memory"), ("CV100", "cell CV100")])
def test_a_stray_cell_is_refused(tmp_path, small_limits, cell, message):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, cells(plain(ANA))[0])
        sheet.write(cell, 1)
    with pytest.raises(InputError, match=f"{message}.*stray cells"):
        read_history(tmp_path / "b.xlsx")


def test_a_long_shared_text_is_cut(tmp_path, small_limits):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(cells(plain(ANA).with_columns(About=pl.lit("é & " * 8000)))):
            sheet.write_row(number, 0, row)
    assert_reads(read_history(tmp_path / "b.xlsx"))


@on_linux
@pytest.mark.parametrize("seed, count", [(0, 100), pytest.param(1, 1500, marks=pytest.mark.slow)])
def test_damaged_files_are_read_or_refused(seed, count):
    command = [sys.executable, Path(__file__).parents[1] / "fuzz.py", str(seed), str(count)]
    # Each thread's stack and heap would count against the cap.
    variables = os.environ | {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
