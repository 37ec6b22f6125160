import bz2
import datetime as dt
import gzip
import itertools
import json
import lzma
import re
import tracemalloc
from functools import reduce

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from archives import tarred, zipped
from hypothesis import given
from hypothesis import strategies as st

from jaxalloc import InputError
from jaxalloc._io.files.toml import read_toml
from jaxalloc._io.tables import archive
from jaxalloc._io.tables import read as read_module
from jaxalloc._io.tables import table as table_module
from jaxalloc._io.tables import text as text_module
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.options import Part, TableOptions
from jaxalloc._io.tables.part import read_part
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.totals import without_totals
from jaxalloc._io.tables.write import write_table

KNOWN = {"name", "followers", "rate"}
CLEAN = "name,followers,rate\nZoë,1200,0.5\nbob,35,1234.25\n"
EXPECTED = (["Zoë", "bob"], [1200, 35], [0.5, 1234.25])


def contents(source, **options):
    table = read_table(source, KNOWN, TableOptions(**options))
    name, followers, rate = (table.find(heading) for heading in ("name", "followers", "rate"))
    table = without_totals(table, name, [followers, rate])
    numbers = read_numbers(table, [followers, rate], [followers])
    return table.names(name).to_list(), numbers[followers].to_list(), numbers[rate].to_list()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("ë", "e\u0308"),
        CLEAN.replace(",", ", ").replace("Zoë", '"Zoë"'),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Creators, by name\nExported,2025-01-01\n\n" + CLEAN + "\n,,\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN + "Total,1235,\n",
        CLEAN.replace("\nbob", "\n   \nname,followers,rate\nbob"),
        CLEAN.replace("name,followers,rate", "\u200bNAME ,Followers\u00a0,Rate (USD)"),
        "name;followers;rate\nZoë;1.200;0,5\nbob;35;1.234,25\n",
        "name;followers;rate\nZoë;1\u00a0200;0,50 €\nbob;35;1\u202f234,25 €\n",
        'name,followers,rate\nZoë,"1,200",$0.5\nbob,３５,"$1,234.25"\n',
        "name,followers,rate\nZoë,0.12万,0.5元\nbob,35,1234.25元\n",
        "name;followers;rate\nZoë;1,2 Tsd.;0,5\nbob;35;1234,25\nInsgesamt;1235;\n",
        "name,followers,rate\nZoë,1.2K,50%\nbob,3.5e1,1'234.25\n",
    ],
)
def test_a_file_reads_as_its_clean_form(saved, content):
    assert contents(saved(content)) == EXPECTED


@pytest.mark.parametrize(
    "page, names",
    [
        ("cp1252", ["Zoë"]),
        ("cp1252", ["Chloé", "François", "Hélène"]),
        ("cp1252", ["Åsa", "Ana’s Küche", "João Muñoz"]),
        ("cp1250", ["Jiří Dvořák", "Šárka"]),
        ("cp1250", ["Paweł"]),
        ("cp1251", ["Оля", "Пётр"]),
        ("cp1253", ["Νίκος Παπάς"]),
        ("cp1254", ["Ayşe Yılmaz", "Çağrı"]),
        ("gbk", ["晓峰说车", "岚岚"]),
        ("cp950", ["陳小明", "美食頻道"]),
        ("cp932", ["佐藤花子", "ポンタ"]),
        ("cp949", ["최지우", "정하늘"]),
    ],
)
def test_a_code_page_is_detected_and_named(saved, caplog, page, names):
    rows = "".join(f"{name},1,2\r\n" for name in names)
    assert contents(saved(f"name,followers,rate\r\n{rows}".encode(page)))[0] == names
    assert f"code page {page.replace('gbk', 'gb18030')}" in caplog.text


def test_an_open_choice_of_code_page_matters_only_for_names(saved, monkeypatch):
    monkeypatch.setattr(read_module, "likely_code_pages", lambda *_: ["cp1252", "cp1250"])
    path = saved("name,followers,rate\nAgnès,1,2\n".encode("cp1252"))
    with pytest.raises(InputError, match="row 2.*'Agnčs'.*--encoding cp1252.*--encoding cp1250"):
        contents(path)
    assert contents(path, encoding="cp1250")[0] == ["Agnčs"]
    assert contents(saved("name,followers,rate,note\nZoë,1,2,très\n".encode("cp1252")))[0] == [
        "Zoë"
    ]


def test_damaged_unicode_is_not_taken_for_a_code_page(saved):
    with pytest.raises(InputError, match="line 4.*0xEB.*--encoding"):
        contents(saved(CLEAN.encode() + b"Chlo\xeb,1,2\n"))


COLUMNS = dict(zip(("name", "followers", "rate"), EXPECTED, strict=True))
RECORDS = pl.DataFrame(COLUMNS).to_dicts()


@pytest.mark.parametrize(
    "content",
    [
        *(pack(CLEAN.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress, tarred)),
        gzip.compress(tarred(CLEAN.encode())),
        zipped(
            {"../../t.csv": CLEAN, "__MACOSX/._t.csv": "\0", "a.png": "x", "b.txt": "a,b\n1,2,3"}
        ),
        zipped({"inner.zip": zipped({"t.csv.gz": gzip.compress(CLEAN.encode())})}),
        json.dumps(RECORDS),
        json.dumps({"meta": {"pages": 1}, "data": RECORDS}, indent=1),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps(COLUMNS),
        json.dumps({"columns": list(COLUMNS), "data": [list(row.values()) for row in RECORDS]}),
        json.dumps([{"name": row["name"], "stats": row | {"name": None}} for row in RECORDS]),
    ],
    ids=itertools.count(),
)
def test_containers_and_json_hold_the_same_table(saved, content):
    path = saved(content)
    assert contents(path) == EXPECTED
    assert list(path.parent.iterdir()) == [path]


def test_one_of_an_archives_tables_can_be_chosen(saved):
    path = saved(zipped({"a.csv": CLEAN.replace("bob", "cy"), "b.csv": CLEAN}))
    with pytest.raises(InputError, match="--sheet a.csv or --sheet b.csv"):
        contents(path)
    assert contents(path, sheet="b.csv") == EXPECTED


def understated(data):
    """A zip file that declares ten bytes."""
    packed = bytearray(zipped({"t.csv": data}))
    size = packed.rindex(b"PK\x01\x02") + 24
    packed[size : size + 4] = (10).to_bytes(4, "little")
    return bytes(packed)


@pytest.mark.parametrize(
    "make, message",
    [
        (gzip.compress, "unpacks to more than the limit"),
        (lambda data: zipped({"t.csv": data}), "unpacks to more than the limit"),
        (lambda data: zipped({"xl/workbook.xml": data}), "unpacks to more than the limit"),
        (lambda data: zipped({f"{n}.gz": gzip.compress(data[: 2**19]) for n in range(4)}), "limit"),
        (understated, "not a workbook or archive"),
        (lambda _: gzip.compress(CLEAN.encode())[:-9], "not a workbook or archive"),
        (lambda _: reduce(lambda data, _: gzip.compress(data), range(6), b"a"), "4 deep"),
        (lambda _: b"[" * 100_000, "nested deeper"),
        (lambda _: b'{"a":' * 30 + b"1" + b"}" * 30, "nested deeper"),
        (lambda _: json.dumps([{f"k{n}": 1} for n in range(3000)]), "different keys"),
        (lambda _: '[{"name": "a"},\n{"name": ', "line 2: is not valid JSON"),
    ],
)
def test_a_container_past_a_limit_is_refused_before_it_is_held(saved, monkeypatch, make, message):
    monkeypatch.setattr(archive, "ANY_RATIO_BYTES", 2**20)
    path = saved(make(bytes(20 * 2**20)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            contents(path)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


def test_an_empty_column_of_a_workbook_is_not_reported(tmp_path, caplog):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["name", "note", "followers", "rate"], ["a", None, 1, 2]]):
            sheet.write_row(number, 0, row)
    assert contents(tmp_path / "book.xlsx") == (["a"], [1], [2])
    assert not caplog.records


@pytest.mark.parametrize(
    "line, name, cure",
    [
        ("fee\u00a0= 2", "no-break space", " "),
        ("fee = 2\u202f", "narrow no-break space", " "),
        ("name = “a”", "left double quotation mark", '"'),
        ('name = "a”', "right double quotation mark", '"'),
        ("fee = \u22122", "minus sign", "-"),
        ("\u200bfee = 2", "zero width space", ""),
    ],
)
def test_a_character_that_breaks_toml_is_named(saved, line, name, cure):
    path = saved("")
    path = path.with_suffix(".toml")
    path.write_text(f"traffic = 1\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=rf"line 2.* a {name} \(U\+"):
        read_toml(path)
    path.write_text(re.sub(r"[^ -~]", cure, line), "utf-8")
    assert len(read_toml(path)) == 1


def test_an_unclear_decimal_mark_is_asked_for(saved):
    path = saved("name;followers;rate\na;1.200;3\n")
    with pytest.raises(InputError, match="row 2: followers is '1.200'.*--decimal comma"):
        contents(path)
    assert contents(path, decimal="comma")[1] == [1200]
    assert contents(path, decimal="point")[1] == [1.2]


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        (CLEAN + "Smith, Jo,3,4\n", "row 4: has more cells"),
        (CLEAN + '"open,3,4\nnext,5,6\n', "row 4: a quotation mark"),
        ("Title\n\n" + CLEAN + "\nx,about 3,4\n", "row 7: followers is 'about 3'"),
        (CLEAN + 'x,3,"4,5"\n', "row 4: rate is '4,5'.*one way"),
        ("name,followers,rate,Followers\na,1,2,3\n", "columns 2 and 4"),
        ("name;followers;rate\na;1,200;0,5\nb;2,300;1\nc;4,100;1\n", "row 2.*between thousands"),
        (b"PAR1 cut short", "damaged Parquet"),
        (b"PK\x03\x04 cut short", "not a workbook"),
    ],
)
def test_a_fault_is_named_with_its_place(saved, content, message):
    with pytest.raises(InputError, match=message):
        contents(saved(content))


def test_odd_names_stay_names_and_odd_numbers_are_missing(saved):
    rows = 'Total,9,N/A\nN/A,undefined,1\n12" Vinyl,3,-\n"two\nlines",1,1\n7" too,2,2\n'
    names, followers, rates = contents(saved("name,followers,rate\n" + rows))
    assert names == ["Total", "N/A", '12" Vinyl', "two\nlines", '7" too']
    assert (followers, rates) == ([9, None, 3, 1, 2], [None, 1, None, 1, 2])


def test_a_workbook_keeps_every_digit_and_finds_its_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "nothing here")
        book.add_worksheet("Blank")
        sheet = book.add_worksheet("Data")
        rows = [["A title"], [], ["Name", "Followers", "Rate"], [7, 12, 1.234567890123e-12]]
        for number, row in enumerate([*rows, [8, -3, 2]]):
            sheet.write_row(number + 1, 1, row)
    assert contents(tmp_path / "book.xlsx") == (["7", "8"], [12, -3], [1.234567890123e-12, 2])
    assert read_table(tmp_path / "book.xlsx", KNOWN, TableOptions()).rows.to_list() == [5, 6]
    with pytest.raises(InputError, match="no sheet 'Dta'.*Blank, Data"):
        contents(tmp_path / "book.xlsx", sheet="Dta")


@pytest.mark.parametrize("kind", [dict, pl.DataFrame, pd.DataFrame])
def test_frames_in_memory(kind):
    assert (
        contents(kind(dict(zip(("name", "followers", "rate"), EXPECTED, strict=True)))) == EXPECTED
    )


def test_the_size_limits(saved, monkeypatch):
    monkeypatch.setattr(table_module, "MAX_ROWS", 1)
    with pytest.raises(InputError, match="2 rows, above the limit"):
        contents(saved(CLEAN))
    monkeypatch.setattr(text_module, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="GB, above the limit"):
        contents(saved(CLEAN))


def dates(cells, **options):
    return read_dates(read_table({"date": cells}, {"date"}, TableOptions(**options)), 0)


SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y"),
    *("%B %d, %Y", "%a %b %d %Y", "%A, %d %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S UTC"),
    *("%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M:%S +0000", "%Y年%m月%d日", "%Y-%m-%dT%H:%M:%S.%f"),
    "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling(spelling):
    days = [dt.datetime(2023, 12, 25) + dt.timedelta(17 * step) for step in range(24)]
    found = dates([day.strftime(spelling) for day in days])
    assert found["time"].to_list() == [(day - dt.datetime(1970, 1, 1)).days for day in days]


def test_a_zone_moves_the_time_but_not_the_day():
    found = dates(["2025-01-01T23:30:00-05:30", "1st Jan 2025 6:00 pm PST"])
    assert found["day"].to_list() == [20089, 20089]
    np.testing.assert_allclose((found["time"] - 20090) * 24, [5, 2], atol=1e-8)


@pytest.mark.parametrize(
    "cells, days",
    [
        (["January 2", "December 30", "March 1"], [3, 0, 61]),
        (["Dec 30", "Feb 29", "Mar 1"], [0, 61, 62]),
        (["30.12", "02.01"], [0, 3]),
        (["lun. 30 déc. 2024", "mar. 31 déc. 2024", "mar. 4 mars 2025"], [0, 1, 64]),
        (["Mo, 30.12.2024", "Do, 02.01.2025"], [0, 3]),
        ([45658, 45660], [0, 2]),
        ([1735689600, 1735862400], [0, 2]),
        ([2023, 2024], [0, 365]),
        (["2024-02", "2024-03"], [0, 29]),
        (["2024-W52", "2025-W02"], [0, 14]),
        (["Q4 2024", "Q1 2025"], [0, 92]),
        (["KW 51", "KW 52", "KW 1"], [0, 7, 14]),
        (["第1周", "第3周"], [0, 14]),
        (["3月1日", "3月4日"], [0, 3]),
        (["November", "December", "January"], [0, 30, 61]),
    ],
)
def test_dates_without_a_year_or_as_numbers(cells, days):
    found = dates(cells)["time"]
    assert (found - found.min()).to_list() == days


def test_a_whole_year_without_its_number_needs_rows_in_order():
    cells = [f"{dt.date(2024, 6, 1) + dt.timedelta(day):%B %d}" for day in range(365)]
    assert (dates(cells)["day"].diff() == 1).all() and (
        dates(cells[::-1])["day"].diff() == -1
    ).all()
    with pytest.raises(InputError, match="Add the year"):
        dates(sorted(cells))


def test_an_unclear_or_impossible_date_is_refused():
    with pytest.raises(InputError, match="row 2: date is '01/02/2025'.*--date-order dmy"):
        dates(["01/01/2025", "01/02/2025"])
    assert dates(["01/01/2025", "01/02/2025"], date_order="dmy")["time"].diff()[1] == 31
    with pytest.raises(InputError, match="row 2: date is '2025-02-30'"):
        dates(["2025-02-27", "2025-02-30"])


NAMES = (
    st.text("'=+-@\",;a1 \n", max_size=5)
    .map(lambda text: text + "x")
    .filter(lambda n: n == n.strip())
)


@given(
    st.dictionaries(NAMES, st.floats(-1e300, 1e300), min_size=1, max_size=6),
    st.sampled_from([".csv", ".tsv", ".parquet"]),
)
def test_what_is_written_reads_back(tmp_path_factory, rows, suffix):
    path = tmp_path_factory.mktemp("written") / f"table{suffix}"
    write_table(
        pl.DataFrame({"name": list(rows), "followers": 1, "rate": list(rows.values())}), path
    )
    names, _, rates = contents(path)
    assert dict(zip(names, rates, strict=True)) == rows


def test_formulas_are_inert_and_other_formats_refused(tmp_path):
    frame = pl.DataFrame({"name": ["=1+1", "@handle", "plain"], "rate": [-1, 2, 3]})
    write_table(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "name,rate\n'=1+1,-1\n'@handle,2\nplain,3\n"
    with pytest.raises(InputError, match=r"\.csv, \.tsv or \.parquet"):
        write_table(frame, tmp_path / "out.xlsx")
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_text_stays_one_cell_under_any_separator(tmp_path, suffix):
    names = ["x;=1+1", "x\t=1+1", "x,=1+1", 'a "b"', None, "plain"]
    write_table(pl.DataFrame({"name": names}), path := tmp_path / f"out{suffix}")
    assert path.read_text() == 'name\n"x;=1+1"\n"x\t=1+1"\n"x,=1+1"\n"a ""b"""\n\nplain\n'


def in_parts(path, count):
    tables = [read_part(path, KNOWN, TableOptions(), Part(n, count)) for n in range(count)]
    return [name for table in tables for name in table.names(0)]


@given(st.integers(1, 150), st.integers(1, 9), st.sampled_from(["\n", "\r\n", ""]))
def test_the_parts_of_a_file_hold_each_row_once(tmp_path_factory, rows, count, ending):
    names, folder = [f"Zoë {'x' * (n % 7)}{n}" for n in range(rows)], tmp_path_factory.mktemp("p")
    lines = ["\ufeffA title", "", "name,followers", *(f'"{name}",1' for name in names)]
    (folder / "t.csv").write_bytes(((ending or "\n").join(lines) + ending).encode())
    pl.DataFrame({"name": names}).write_parquet(folder / "t.parquet", row_group_size=16)
    assert in_parts(folder / "t.csv", count) == in_parts(folder / "t.parquet", count) == names


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN + "Total,1235,\n", "may be a total"),
        ("name;followers;rate\na;1;1.200\nb;2;0,5\n", "decimal mark"),
        (CLEAN.encode("utf-16"), "cannot be told apart"),
        ('name,followers\n"a long name\nb",1\nc,2\n', "within a value|never closed"),
    ],
)
def test_a_part_refuses_what_only_the_whole_can_settle(saved, content, message):
    with pytest.raises(InputError, match=message):
        in_parts(saved(content), 2)
