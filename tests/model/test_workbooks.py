"""A workbook's cells keep their types, and its oddities are told."""

import json
import sys

import polars as pl
import pytest
import xlsxwriter
from histories import ANA, BO, LENGTH, assert_reads, cells, plain, workbook
from hypothesis import given
from hypothesis import strategies as st

from jaxalloc import InputError, load_problem, read_history
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.read import read_table

DATES = {"default_date_format": "yyyy-mm-dd"}


def fill(sheet, frame):
    for number, row in enumerate(cells(frame)):
        sheet.write_row(number, 0, row)
    return sheet


def rates(source):
    return read_numbers(read_table(source, {"rate"}, TableOptions()), [0])[0].to_list()


@pytest.mark.parametrize("text, value", [("-", None), ("2,50", 2.5), ("2.50", 2.5)])
def test_a_number_keeps_its_digits_beside_text(tmp_path, text, value):
    numbers = [4e-10, 2.125, -1234.567, 0.123456789012345, 1.5e22, 7]
    book = workbook(tmp_path / "b.xlsx", {"S": [["rate"], *([n] for n in numbers), [text]]})
    assert rates(book) == [*numbers, value]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_so_does_one_in_json_or_in_memory(tmp_path_factory, numbers):
    path = tmp_path_factory.mktemp("mixed") / "t.json"
    path.write_text(json.dumps([{"rate": rate} for rate in [*numbers, "2,50"]]))
    assert rates(path) == rates({"rate": [*numbers, "2,50"]}) == [*numbers, 2.5]


def test_so_does_one_in_a_wide_table(tmp_path):
    sheets = {"History": cells(plain(pl.concat([ANA[:2], BO[:2]]), name="Name"))}
    dates = ANA["date"]
    sheets["Ad revenue"] = [["Date", "Ana Lis", "Bo"], [dates[0], 1, 1], [dates[1], 2.125, "2,50"]]
    found = read_history(workbook(tmp_path / "b.xlsx", sheets), revenue_as="counts")
    assert found.totals()["ad_revenue"].to_list() == [2.125, 2.5]


def test_an_error_value_counts_only_where_it_is_used(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx", DATES) as book:
        sheet = fill(book.add_worksheet(), plain(ANA, lost="Likes"))
        sheet.write_formula(3, 3, "=NOSUCH()", None, "#NAME?")
        book.add_worksheet().write_formula(0, 0, "=1/0", None, "#DIV/0!")
        sheet = fill(
            book.add_worksheet("Creators"), pl.DataFrame({"capability": [1], "capacity": 9})
        )
        sheet.write_formula(1, 0, "=1/0", None, "#DIV/0!")
    assert_reads(read_history(tmp_path / "b.xlsx"))
    top = "traffic=1\ndiscount_rate=1\nfee=1\nconversion=1\nfollowers=0\ncapability=2\n"
    (tmp_path / "p.toml").write_text(top + 'creators = {file = "b.xlsx", sheet = "Creators"}')
    with pytest.raises(InputError, match="row 2: capability is '#DIV/0!'"):
        load_problem(tmp_path / "p.toml")


@pytest.mark.parametrize("stored", [0, ""])
def test_a_formula_that_was_never_calculated_has_no_value(tmp_path, stored):
    def read(rows):
        with xlsxwriter.Workbook(tmp_path / "b.xlsx", DATES) as book:
            sheet = fill(book.add_worksheet(), plain(ANA))
            for row in rows:
                sheet.write_formula(row + 1, 1, "=1+1", None, stored)
        return read_history(tmp_path / "b.xlsx")

    found = read([4, 9])
    assert found.to_frame()["traffic"].is_null().arg_true().to_list() == [4, 9]
    assert "2 formula(s), such as 'Views' in row 6, were never calculated" in found.warnings[0]
    with pytest.raises(InputError, match="never calculated"):
        read(range(LENGTH))


def test_a_calculated_formula_has_its_value_even_if_zero(tmp_path):
    right = ANA.with_columns(views=pl.when(pl.int_range(LENGTH) != 4).then("views").otherwise(0))
    with xlsxwriter.Workbook(tmp_path / "b.xlsx", DATES) as book:
        sheet = fill(book.add_worksheet(), plain(ANA))
        for row, views in enumerate(right["views"]):
            sheet.write_formula(row + 1, 1, f"={views}", None, views)
    assert_reads(found := read_history(tmp_path / "b.xlsx"), right)
    assert not found.warnings


def test_a_hidden_sheet_is_read_only_if_chosen(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "b.xlsx", DATES) as book:
        fill(book.add_worksheet("Now"), plain(ANA))
        fill(book.add_worksheet("Old"), plain(BO)).hide()
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Now!$B$2:$B$9"})
        book.add_chartsheet("Chart").set_chart(chart)
    assert_reads(found := read_history(path))
    assert f"{path}, sheet 'Old': passed over (a hidden sheet)" in found.readings
    assert_reads(read_history(path, sheet="Old"), BO)


def test_a_workbook_opens_where_no_interpreter_can_be_started(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", "")
    assert_reads(read_history(workbook(tmp_path / "b.xlsx", {"S": cells(plain(ANA))})))
