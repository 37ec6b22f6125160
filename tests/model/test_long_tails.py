"""Logs with a row for each view, and tables that leave out the days with none."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

from jaxalloc import InputError, read_history

START = dt.date(2025, 3, 3)
DAYS, SIZE = 14, 300


@pytest.fixture(scope="module")
def counts():
    """Views and follows by day and creator. Most creators have days with no views."""
    random = np.random.default_rng(0)
    views = random.poisson(random.lognormal(-0.7, 1.2, SIZE), (DAYS, SIZE))
    views = views[:, views.any(axis=0)]
    return views, random.binomial(views, 0.1)


def grouped(views, follows):
    day, creator = np.nonzero(views)
    return pl.DataFrame(
        {
            "date": [START + dt.timedelta(int(one)) for one in day],
            "creator": [f"c{one:03}" for one in creator],
            "views": views[day, creator],
            "follows": follows[day, creator],
        }
    )


def logged(views, follows):
    rows = grouped(views, follows).with_columns(nth=pl.int_ranges("views")).explode("nth")
    return rows.select(
        user_id=pl.int_range(pl.len()) % 97,
        author_id="creator",
        date=pl.col("date").cast(pl.Datetime) + pl.duration(minutes=7 * pl.col("nth")),
        is_follow=(pl.col("nth") < pl.col("follows")).cast(int),
    )


def assert_every_day(reading, views, follows):
    rows = reading.to_frame().sort("day", "creator")
    np.testing.assert_array_equal(rows["traffic"].to_numpy().reshape(DAYS + 1, -1)[1:], views)
    totals = rows["followers"].to_numpy().reshape(DAYS + 1, -1)
    np.testing.assert_array_equal(np.diff(totals, axis=0), follows)


def test_absent_days_had_no_views(counts):
    reading = read_history(grouped(*counts))
    assert_every_day(reading, *counts)
    assert f"absent days: {(counts[0] == 0).sum():,}," in " ".join(reading.readings)


def test_views_and_follows_may_be_grouped_apart(counts):
    rows = grouped(*counts)
    tables = [rows.drop("follows"), rows.drop("views").filter(pl.col("follows") > 0)]
    assert_every_day(read_history(tables), *counts)


def test_totals_of_followers_stand_still_on_absent_days(counts):
    views, follows = counts
    totals = 100 + follows.cumsum(axis=0)
    rows = read_history(grouped(views, totals).rename({"follows": "total followers"})).to_frame()
    day, creator = rows["day"].cast(int), rows["creator"].str.slice(1).cast(int)
    assert len(rows) == (views.cumsum(axis=0) > 0).sum()
    np.testing.assert_array_equal(rows["followers"], totals[day, creator])
    is_later = rows["creator"].is_first_distinct().not_().to_numpy()
    np.testing.assert_array_equal(rows["traffic"].filter(is_later), views[day, creator][is_later])


def test_a_large_creator_still_joins_and_leaves(counts):
    views, follows = (np.tile(grid, (3, 1)) for grid in counts)
    views[:, :2], follows[:, :2] = 0, 0
    views[30:, 0], views[:10, 1] = 500, 500
    rows = read_history(grouped(views, follows)).to_frame()
    days = rows.group_by("creator").agg(first=pl.min("day"), last=pl.max("day")).sort("creator")
    assert days.head(2).rows() == [("c000", 30, 42), ("c001", 0, 10)]


@pytest.mark.parametrize("change", ["large counts", "a zero", "daily"])
def test_a_missing_row_is_otherwise_no_zero(counts, change):
    rows, options = grouped(*counts), {}
    if change == "large counts":
        rows = rows.with_columns(pl.col("views") + 500)
    elif change == "a zero":
        rows[0, "views"], rows[0, "follows"] = 0, 0
    else:
        options = {"traffic_as": "daily"}
    # Gains bring each creator one opening row.
    assert len(read_history(rows, **options).to_frame()) == len(rows) + counts[0].shape[1]


def test_a_table_too_sparse_to_fill_is_warned_of():
    views = np.eye(500, dtype=int) + 2 * np.eye(500, k=2, dtype=int)
    reading = read_history(grouped(views, views // 2), traffic_as="counts", followers_as="counts")
    assert "too many to put back" in " ".join(reading.warnings)


ADVISED = {"creator_column": "author_id", "followers_as": "counts", "constant_traffic": 1}


@pytest.mark.parametrize(
    "heading, kind, options",
    [
        ("is_follow", pl.Int64, {}),
        ("followed", pl.Boolean, {}),
        ("follow", pl.Float64, {}),
        ("is_follow", pl.Int64, ADVISED | {"followers_column": "is_follow", "repeats": "sum"}),
        ("converted", pl.Int64, ADVISED | {"followers_column": "converted", "repeats": "sum"}),
    ],
)
def test_a_row_for_each_view_is_one_view(counts, tmp_path, heading, kind, options):
    log = logged(*counts).cast({"is_follow": kind}).rename({"is_follow": heading})
    log.sample(fraction=1, shuffle=True, seed=0).write_csv(path := tmp_path / "views.csv")
    reading = read_history(path, **options)
    assert_every_day(reading, *counts)
    assert f"{len(log):,} rows, each read as one view" in " ".join(reading.readings)
    assert "left out" not in " ".join(reading.readings)


def test_a_log_counts_what_was_shown_and_sums_revenue(counts):
    shown = logged(*counts).with_columns(shown=1, ad_revenue=0.25)
    reading = read_history(pl.concat([shown, shown.with_columns(shown=0)]), revenue_as="counts")
    assert_every_day(reading, *counts)
    assert reading.to_frame()["ad_revenue"].sum() == 0.25 * counts[0].sum()


def test_the_viewer_is_never_taken_for_the_creator(counts):
    log = logged(*counts).drop("author_id")
    with pytest.raises(InputError, match=r"unclear whose.*user_id.*creator_column"):
        read_history(log)
    rows = read_history(log, creator_column="none").to_frame()
    np.testing.assert_array_equal(rows["traffic"][1:], counts[0].sum(axis=1))


def test_a_named_column_of_daily_gains_is_no_flag(counts):
    rows = grouped(*counts).rename({"follows": "followed"})
    tables = [rows.drop("followed"), rows.drop("views")]
    reading = read_history(tables, followers_column="followed", followers_as="counts")
    assert_every_day(reading, *counts)


def test_a_log_adds_up_the_spellings_of_a_name(counts):
    name, is_odd = pl.col("author_id"), pl.col("user_id") % 2 == 1
    wide = pl.when(is_odd).then(name.str.replace("c", "\N{FULLWIDTH LATIN SMALL LETTER C}"))
    reading = read_history(logged(*counts).with_columns(wide.otherwise(name)))
    views = reading.to_frame().group_by("creator").agg(pl.sum("traffic"))["traffic"]
    np.testing.assert_array_equal(views.sort(), np.sort(counts[0].sum(axis=0)))


def test_a_flag_that_is_no_flag_is_refused(counts):
    log = logged(*counts)
    log[5, "is_follow"] = 3
    with pytest.raises(InputError, match=r"row \d+.*is_follow.*give 1 or 0"):
        read_history(log)
