"""One pattern for a column of dates, which accounts for every part of every cell."""

import datetime as dt

import numpy as np
import pytest
from babel.dates import format_date
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxalloc import InputError
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.read import read_table

EPOCH = dt.datetime(1970, 1, 1)


def read(cells, unit="day", told=None, **options):
    table = read_table({"date": cells}, {"date"}, TableOptions(**options))
    return read_dates(table, 0, unit, (told if told is not None else []).append)


def moments(cells, **options):
    return [EPOCH + dt.timedelta(seconds=round(t * 86400)) for t in read(cells, **options)["time"]]


def days(first, count, step=1):
    return [dt.datetime.fromisoformat(first) + dt.timedelta(step * n) for n in range(count)]


def months(year, month, count, day=1):
    numbers = range(month - 1, month - 1 + count)
    return [dt.datetime(year + n // 12, n % 12 + 1, day) for n in numbers]


@pytest.mark.parametrize(
    "spelling, right",
    [
        *(
            (s, months(2024, 1, 24))
            for s in ("%b-%y", "%m/%y", "%y-%b", "%b '%y", "%Y.%m", "%m.%Y")
        ),
        *((s, months(2024, 3, 6)) for s in ("%b-%y", "%m/%y", "%y/%m", "%Y%m")),
        *((s, days("2025-03-03", 26)) for s in ("%y/%m/%d", "%y%m%d", "%d.%m.%y", "%m/%d/%y")),
        *((s, days("2024-12-20", 90)) for s in ("%y-%m-%d", "%d%m%y", "%d%m%Y", "%y-%b-%d")),
        *((s, months(2024, 11, 6)) for s in ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y")),
        ("%d/%m/%y", months(2015, 1, 120, day=15)),
        ("%a %d/%m/%Y", days("2025-03-03", 5)),
        *(
            (s, days("2025-03-03", 60, 1 / 24))
            for s in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%SZ")
        ),
        *(
            (s, days("2025-03-13", 30, 1 / 24))
            for s in ("%Y-%m-%d %H", "%Y年%m月%d日%H时", "%x %I %p")
        ),
    ],
)
def test_the_pattern_with_ordered_and_even_rows_wins(spelling, right):
    for rows in (right, right[::-1], right * 2):
        assert moments([moment.strftime(spelling) for moment in rows]) == rows


@settings(max_examples=200)
@given(
    st.dates(dt.date(2012, 1, 1), dt.date(2030, 1, 1)),
    st.sampled_from([1, 1, 7, 14]),
    st.sets(st.integers(0, 60), min_size=5),
    st.sampled_from(["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%y%m%d"]),
)
def test_dates_with_gaps_are_read_rightly_or_refused(first, step, numbers, spelling):
    right = [days(str(first), 61, step)[n] for n in sorted(numbers)]
    try:
        assert moments([moment.strftime(spelling) for moment in right]) == right
    except InputError as error:
        assert "--date-order" in str(error)


@pytest.mark.parametrize(
    "language",
    [
        "en",
        "de",
        "fr",
        "es",
        "pt",
        "it",
        "nl",
        "pl",
        "cs",
        "ru",
        "uk",
        "tr",
        "sv",
        "fi",
        "zh",
        "ja",
        "ko",
    ],
)
@pytest.mark.parametrize("length", ["medium", "long", "full"])
def test_each_language_reads_its_own_dates(language, length):
    right = days("2024-12-30", 40, 11)
    assert moments([format_date(day, length, language) for day in right]) == right


@pytest.mark.parametrize(
    "cell, right",
    [
        ("mardi 1er avril 2025", "2025-04-01"),
        ("martes, 1º de julio de 2025", "2025-07-01"),
        ("mar. 1 avr. 2025", "2025-04-01"),
        ("3. Mrz 2025", "2025-03-03"),
        ("2025/03/03(月)", "2025-03-03"),
        ("令和7年3月3日", "2025-03-03"),
        ("令和元年5月1日", "2019-05-01"),
        ("H31.4.30", "2019-04-30"),
        ("民國114年3月3日", "2025-03-03"),
        *(
            (c, "2025-04-01")
            for c in ("2025年第2季度", "2025年第二季度", "2025年第2四半期", "2Q25")
        ),
        *((c, "2025-04-01") for c in ("2025년 2분기", "2. Quartal 2025", "Q2 '25", "2025Q2")),
        *((c, "2025-02-10") for c in ("2025年第7周", "Woche 7 2025", "Week of Feb 10, 2025")),
        *((c, "2025-03-03") for c in ("Mar 3 - 9, 2025", "3.–9. März 2025", "3-9 Mar 2025")),
        *((c, "2025-03-03") for c in ("2025-03-03/2025-03-09", "2025年3月3日~3月9日")),
        *((c, "2024-12-30") for c in ("Dec 30 - Jan 5, 2025", "30/12/2024 to 05/01/2025")),
        ("2025/3/3 下午2:30", "2025-03-03 14:30"),
        ("13MAR2025:10:00:00", "2025-03-13 10:00"),
        ("2025-03-13-05:00", "2025-03-13 05:00"),
        ("March 13, 2025 10:00 AM Pacific Time", "2025-03-13 10:00"),
        ("3 mars 2025 à 14h30", "2025-03-03 14:30"),
        ("Mon Mar 03 10:00:00 CST 2025", "2025-03-03 16:00"),
        ("2025-03-03 10:00:00 +0100 CET", "2025-03-03 09:00"),
    ],
)
def test_one_date(cell, right):
    assert moments([cell]) == [dt.datetime.fromisoformat(right)]


def test_ranges_without_a_year_are_periods():
    found = read(["Dec 23 - 29", "Dec 30 - Jan 5", "Jan 6 - 12"], told=(told := []))
    assert found["day"].diff().to_list() == [None, 7, 7] and "yearless" in found
    assert "ranges" in told[0]


def test_a_date_that_gives_its_own_order_fits_any_column():
    cells = ["2025-03-11", "12 March 2025", "13/03/2025", "14/03/2025"]
    assert moments(cells) == days("2025-03-11", 4)


def test_a_range_of_hours_is_no_zone():
    cells = [f"2025-03-03 {hour:02}:00-{hour + 1:02}:00" for hour in range(8, 20)]
    assert moments(cells) == days("2025-03-03 08:00", 12, 1 / 24)


def test_summer_time_keeps_hours_apart():
    found = read(["2025-03-09 01:00 CST", "2025-03-09 03:00 CDT"], told=(told := []))
    np.testing.assert_allclose(24 * found["time"].diff()[1], 1)
    assert "CST" in told[0] and "UTC-6" in told[0]


@pytest.mark.parametrize(
    "cells, message",
    [
        (["2025-03-03", "2025-03-04 draft"], "row 2"),
        (["3 March 2025", "4 March 2025 (2)"], "row 2"),
        (["3 March 2025", "4 Marketing 2025"], "row 2"),
        (["7年3月3日"], "row 1"),
        (["3/3/2568"], "row 1"),
        (["2025-03-03 10:00", "2025-03-03 25:00"], "row 2.*write a time"),
        (["2025-03-03 10:00 UTC", "2025-03-04 10:00 XYZ"], "row 2.*write a time"),
        (["13/01/2025", "14/01/2025", "01/15/2025"], "row 3.*day/month/year"),
        (["2025-11-03", "2025-12-03", "13/03/2025", "14/03/2025"], "row 1.*swapped"),
        ([20250227, 20250228, 20250230], "row 3"),
        ([1, 2, 1e15], "row 3"),
        (["01/01/2025", "01/02/2025", "01/03/2025", "01/04/2025"], "--date-order dmy or"),
        (["15/01/25", "15/02/25", "15/03/25"], "--date-order dmy or --date-order ymd"),
    ],
)
def test_what_is_left_over_or_unclear_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


def test_the_option_and_the_heading_settle_a_tie():
    assert moments(["15/01/25", "15/02/25"], date_order="ymd") == months(2015, 1, 2, day=25)
    assert moments(["Jan-24", "Jan-25"], unit="month") == months(2024, 1, 13)[::12]
