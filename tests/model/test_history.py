import csv
import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from jaxalloc import InputError
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import read_history

DAYS = [dt.date(2024, 12, 26) + dt.timedelta(day) for day in range(10)]
VIEWS = [0, 120, 340, 90, 0, 410, 150, 600, 80, 220]
GAINS = [0, 3, 9, 0, 1, 11, -1, 14, 2, 5]
LEVELS = (500 + np.cumsum(GAINS)).tolist()
TOTALS = (9000 + np.cumsum(VIEWS)).tolist()
CLEAN = pl.DataFrame({"date": DAYS, "traffic": VIEWS, "followers": LEVELS})


def read(*inputs, **options):
    return read_history(inputs, HistoryOptions(**options))


def assert_clean(history, rows=slice(None)):
    np.testing.assert_array_equal(history.followers[rows], LEVELS)
    np.testing.assert_array_equal(history.traffic[rows][1:], VIEWS[1:])
    np.testing.assert_array_equal(history.elapsed[rows][1:], 1)


@pytest.mark.parametrize(
    "columns, traffic",
    [
        ({"Date": DAYS, "Views": VIEWS, "Subscribers": LEVELS}, "daily"),
        ({"day": DAYS, "traffic": TOTALS, "followers": LEVELS}, "totals"),
        ({"date_utc": DAYS, "viewCount": TOTALS, "subscriberCount": LEVELS}, "totals"),
        (
            {"Date": DAYS, "Video Views": VIEWS, "Followers": LEVELS, "New followers": GAINS},
            "daily",
        ),
    ],
)
def test_platform_headings_and_running_totals(columns, traffic):
    history, notes = read(columns)
    assert_clean(history)
    assert notes.kinds == {"traffic": traffic, "followers": "totals"}


@pytest.mark.parametrize(
    "columns",
    [
        {"Live Views": VIEWS, "Follows": GAINS},
        {"Views": VIEWS, "Subscribers": GAINS},
        {"Views": VIEWS, "Subscribers gained": np.add(GAINS, 2), "Subscribers lost": [2] * 10},
        {
            "Impressions (organic)": DAYS,
            "Impressions (total)": VIEWS,
            "Organic followers": GAINS,
            "Total followers": GAINS,
        },
    ],
)
def test_new_followers_are_added_up(columns):
    assert_clean(read({"Date": DAYS} | columns, start_followers=500)[0], slice(1, None))
    assert "--start-followers" in read({"Date": DAYS} | columns)[1].warnings[0]


@given(st.permutations(range(13)))
def test_order_and_repeats_do_not_matter(order):
    assert_clean(read(pl.concat([CLEAN, CLEAN[3:6]])[order])[0])


def test_conflicting_repeats_are_asked_about():
    halves = pl.concat([CLEAN, CLEAN[2].with_columns(traffic=pl.lit(60, pl.Int64))])
    with pytest.raises(InputError, match="row 3 and the table, row 11.*--repeats sum"):
        read(halves)
    assert read(halves, repeats="sum")[0].traffic[2] == 400
    assert read(halves, repeats="last")[0].traffic[2] == 60


def test_a_steady_ramp_is_asked_about():
    ramp = CLEAN.with_columns(traffic=100 * pl.int_range(10))
    with pytest.raises(InputError, match="running totals or.*--traffic-as totals"):
        read(ramp)
    assert read(ramp, traffic_as="totals")[0].traffic[5] == 100
    assert read(ramp, traffic_as="counts")[0].traffic[5] == 500


def test_a_missing_day_loses_traffic_only_in_a_daily_export():
    gapped = CLEAN.filter(pl.int_range(10) != 5)
    assert read(gapped)[0].traffic[5] == VIEWS[6]
    history, notes = read(gapped.rename({"traffic": "views"}))
    assert np.isnan(history.traffic).nonzero()[0].tolist() == [5]
    assert "1 of 9 rows are left out" in notes.warnings[0]


def test_missing_followers_and_a_dip_in_totals_join_two_intervals():
    levels, totals = [*LEVELS[:2], None, *LEVELS[3:]], [*TOTALS[:6], 10, *TOTALS[7:]]
    history, _ = read({"date": DAYS, "views": totals, "followers": levels}, traffic_as="totals")
    assert history.traffic[1:].tolist() == [120, 430, 0, 410, 750, 80, 220]


def test_a_lasting_fall_in_totals_is_not_traffic():
    totals = np.array(TOTALS) - 5000 * (np.arange(10) >= 5)
    history, _ = read({"date": DAYS, "views": totals, "followers": LEVELS})
    np.testing.assert_array_equal(history.traffic[1:], [120, 340, 90, 0, np.nan, 150, 600, 80, 220])


def test_files_of_one_metric_are_joined_on_the_day(tmp_path):
    for title, hour, values in (("Views", 1, VIEWS), ("Follows", 7, GAINS)):
        rows = "".join(f'"{d}T0{hour}:00:00","{v}"\n' for d, v in zip(DAYS, values, strict=True))
        text = f'sep=,\n"{title}"\n"Date","Primary"\n{rows}'
        (tmp_path / f"{hour}.csv").write_text(text, encoding="utf-16")
    history, _ = read(tmp_path / "7.csv", tmp_path / "1.csv", start_followers=500)
    assert_clean(history, slice(1, None))


def test_sheets_are_joined_and_months_appended(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("About").write(0, 0, "An export")
        CLEAN.drop("followers").write_excel(book, "Reach")
        CLEAN.drop("traffic").write_excel(book, "Audience")
    assert_clean(read(tmp_path / "book.xlsx")[0])
    assert_clean(read(CLEAN[5:], CLEAN[:6])[0])


def test_an_id_follows_a_creator_through_a_new_title():
    renamed = CLEAN.with_columns(
        channel_id=pl.lit("1"), channel_title=pl.Series(["a"] * 5 + ["b"] * 5)
    )
    others = [renamed.with_columns(channel_id=pl.lit(n), channel_title=pl.lit("c")) for n in "23"]
    history, _ = read(pl.concat([renamed, *others]))
    assert history.names == ("b", "c (2)", "c (3)")
    assert_clean(history, history.creator == 0)


@pytest.mark.parametrize("as_totals", [False, True])
def test_revenue_is_read_either_way(as_totals):
    earned = {"ad_revenue": 0.01 * np.array(VIEWS), "follower_revenue": 0.1 * np.sort(LEVELS)}
    columns = {key: np.cumsum(values) if as_totals else values for key, values in earned.items()}
    history, _ = read(CLEAN.with_columns(**columns))
    for key, values in earned.items():
        np.testing.assert_allclose(history.revenue[key][1:], values[1:], atol=1e-12)


@pytest.mark.parametrize(
    "frame, options, message",
    [
        (CLEAN.drop("traffic"), {}, "no column holds the traffic.*--traffic-column"),
        (CLEAN.drop("date"), {}, "--date-column"),
        (CLEAN, {"traffic_column": "trafic"}, "Did you mean 'traffic'"),
        (CLEAN, {"traffic_as": "total"}, "Did you mean 'totals'"),
        (CLEAN.with_columns(traffic=-pl.col("traffic")), {}, "row 2: traffic is -120"),
        (CLEAN.with_columns(traffic=np.inf), {}, "row 1: traffic is 'inf'"),
        (CLEAN.with_columns(followers=None), {}, "no creator has traffic between two dates"),
        (CLEAN[:1], {}, "at least two dates"),
        (CLEAN[:0], {}, "no rows"),
    ],
)
def test_a_bad_history_is_refused(frame, options, message):
    with pytest.raises(InputError, match=message):
        read(frame, **options)


def test_the_stored_history_opens_whole():
    path = Path(__file__).parents[1] / "samples" / "history_v1.csv"
    history, _ = read(path)
    rows = sorted(csv.DictReader(path.read_text().splitlines()), key=lambda row: row["creator"])
    found = {"traffic": history.traffic, "followers": history.followers} | history.revenue
    for column in ("traffic", "followers", "ad_revenue", "follower_revenue"):
        assert found[column].tolist() == [float(row[column]) for row in rows]


def spelt(first, days, spelling="%B %d"):
    return [(first + dt.timedelta(day)).strftime(spelling) for day in range(days)]


@pytest.mark.parametrize("spelling, days", [("%B %d", 130), ("%B %d", 365), ("%Y-%m-%d", 400)])
def test_a_short_export_without_years_meets_a_long_one(spelling, days):
    last = dt.date(2025, 4, 20)
    dates = spelt(last - dt.timedelta(days - 1), days, spelling)
    views = {"Date": dates, "Video Views": np.resize(VIEWS[::-1], days)[::-1]}
    assert_clean(read(views, {"Date": spelt(last - dt.timedelta(9), 10), "Followers": LEVELS})[0])


def test_months_without_a_year_follow_each_other():
    both = CLEAN.with_columns(date=pl.Series(spelt(dt.date(2025, 2, 24), 10)))
    assert_clean(read(both[5:], both[:5])[0])


def test_a_footnote_is_no_row(tmp_path):
    (tmp_path / "h.csv").write_text(CLEAN.write_csv() + "Showing top 500 results\n")
    assert_clean(read(tmp_path / "h.csv")[0])
