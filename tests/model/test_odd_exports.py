"""Exports with gaps, slips and oddities: each gives the right numbers, or says what is wrong."""

import datetime as dt
import zipfile

import numpy as np
import polars as pl
import pytest
from histories import ANA, BO, BOTH, DAYS, LENGTH, assert_reads, gains, plain, shown, write
from hypothesis import given
from hypothesis import strategies as st

from jaxalloc import InputError, read_history

ROW = pl.int_range(pl.len())
NOTES = ["", "", "new video", "Total", "$5 prize", '12" vinyl', 'a "b", c\nd, e', "x\n", "N/A", "7"]


@given(
    st.sampled_from(["Notes", "Revenue notes", "Bio\nand links", ""]),
    st.lists(st.sampled_from(NOTES), min_size=LENGTH, max_size=LENGTH).filter(
        lambda notes: sum(note.isascii() and note[:1].isalpha() for note in notes) > LENGTH / 3
    ),
)
def test_an_unused_column_changes_nothing(tmp_path_factory, heading, notes):
    rows = plain(ANA, name="Creator").with_columns(pl.Series(heading, notes).replace("", None))
    assert_reads(read_history(write(tmp_path_factory.mktemp("notes"), {"h.csv": rows})))


@pytest.mark.parametrize("first", [None, "x" * 200_000])
def test_notes_may_start_empty_or_be_long(tmp_path, first):
    rows = plain(ANA).with_columns(
        Notes=pl.when(ROW == 0).then(pl.lit(first)).otherwise(pl.lit('a"'))
    )
    text = rows.write_csv().replace('"a"""', 'a"')
    assert_reads(read_history(write(tmp_path, {"h.csv": text})))


def test_a_heading_may_hold_a_line_break(tmp_path):
    rows = plain(ANA, followers="Total\nfollowers")
    assert_reads(read_history(write(tmp_path, {"h.csv": "A title\n" + rows.write_csv()})))


def test_a_header_may_be_very_long(tmp_path):
    names = [f"{'channel ' * 12}{number}" for number in range(1200)]
    files = {
        f"{metric}.csv": pl.DataFrame({"date": DAYS[:3]} | dict.fromkeys(names, values))
        for metric, values in (("views", [7, 9, 8]), ("followers", [50, 51, 52]))
    }
    totals = read_history(write(tmp_path, files)).totals()
    assert totals["name"].to_list() == names and (totals["traffic"] == 17).all()


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_before_three_digits_groups_thousands_beside_plain_amounts(mark):
    amounts = [f"{views // 2:,} €".replace(",", mark) for views in ANA["views"]]
    found = read_history(plain(ANA).with_columns(Revenue=pl.Series(amounts)))
    assert_reads(found, ad_revenue=pl.col("views") // 2)


def test_three_decimals_stay_decimals_unless_they_could_be_thousands():
    amounts = pl.Series(np.resize(["2.125", "3", "1.375", "2"], LENGTH))
    found = read_history(plain(ANA).with_columns(Revenue=amounts))
    assert_reads(found, ad_revenue=pl.lit(amounts).cast(float))
    with pytest.raises(InputError, match="1.200 €.*decimal"):
        read_history(plain(ANA).with_columns(Revenue=pl.lit("1.200 €")))


def test_all_files_go_by_one_column_of_creators():
    rows = plain(BOTH, name="label").insert_column(1, BOTH["name"].str.to_uppercase().alias("code"))
    early, late = rows.filter(pl.col("Date") < DAYS[15]), rows.filter(pl.col("Date") >= DAYS[15])
    gapped = early.with_columns(code=pl.when(ROW != 3).then("code"))
    assert_reads(read_history([gapped, late]), BOTH.with_columns(pl.col("name").str.to_uppercase()))
    coded = late.with_columns(code="id of " + pl.col("code"))
    assert_reads(read_history([coded, early.drop("code")]), BOTH)


def test_an_empty_id_is_filled_in_or_its_row_left_out():
    rows = plain(BOTH, name="channel_name").with_columns(
        channel_id=pl.when(ROW % 7 != 0).then(pl.col("channel_name").str.slice(0, 1))
    )
    idle = pl.DataFrame({"Date": DAYS[:3], "channel_name": "No channel yet"})
    assert_reads(read_history(pl.concat([idle, rows], how="diagonal")), BOTH)
    with pytest.raises(InputError, match="row 1: channel_id is empty"):
        read_history(rows.with_columns(channel_name=pl.lit("twin")))


@pytest.mark.parametrize("as_totals", [True, False])
@pytest.mark.parametrize("regained", [400_000, 420_000])
def test_views_that_come_back_are_no_traffic(as_totals, regained):
    changes = np.zeros(LENGTH)
    changes[[8, 14, 20, 26]] = -600_000, 200_000, regained, 90_000
    views = ANA["views"] + changes
    found = read_history(
        plain(ANA).with_columns(Views=9e5 + views.cum_sum() if as_totals else views)
    )
    traffic = found.to_frame()["traffic"]
    assert traffic.is_null().arg_true().to_list() == [8, 14, 20]
    assert traffic[1:].sum() == views[1:].sum() - views[[8, 14, 20]].sum()
    assert "3 of 30 rows are left out" in found.warnings[-1]


@pytest.mark.parametrize("kept", [slice(0, 6), slice(0, 25), slice(10, 30)])
def test_a_part_of_a_sum_keeps_its_nearest_total(kept):
    found = read_history(plain(pl.concat([ANA, BO[kept]]), name="Platform"), repeats="sum")
    nearest = np.arange(LENGTH).clip(kept.start, kept.stop - 1)
    right = ANA.with_columns(
        followers=ANA["followers"] + BO["followers"][nearest],
        views=ANA["views"] + BO["views"] * (nearest == np.arange(LENGTH)),
    )
    assert_reads(found, right)
    assert "'Bo', stop early" in found.warnings[0]


def test_a_nameless_part_that_stops_is_warned_of():
    assert "stops" in read_history([plain(ANA), plain(BO[:20])], repeats="sum").warnings[0]


def test_a_total_that_never_changes_is_the_last():
    rows = gains(BOTH, name="Channel", followers="Followers")
    rows = rows.with_columns(pl.col("Followers").last().over("Channel"))
    assert_reads(read_history(rows), BOTH)
    assert_reads(read_history([rows.drop("Followers"), rows.drop("Views", "New followers")]), BOTH)
    halves = [rows.filter(pl.col("Date") < DAYS[9]), rows.filter(pl.col("Date") >= DAYS[9])]
    assert_reads(read_history(halves), BOTH)


@pytest.mark.parametrize(
    "name", ["top_%Y-%m-%d.csv", "%d.%m.%Y/top 100.csv", "top%Y%m%d.csv", "Top %b %d, %Y.csv"]
)
def test_the_date_may_be_in_the_name(tmp_path, name):
    right = BOTH.filter(pl.col("date") < DAYS[6])
    files = {
        day.strftime(name): plain(right.filter(date=day), name="Channel").drop("Date")
        for day in DAYS[:6]
    }
    assert_reads(read_history(write(tmp_path, files)), right)


@pytest.mark.parametrize(
    "headings",
    [
        "retrievedAt snippet.title statistics.viewCount statistics.subscriberCount",
        "meta.fetchedAt data.user.name data.counts.streams data.public_metrics.followers_count",
    ],
)
def test_the_keys_of_an_api_mean_what_their_words_do(headings):
    names = dict(zip(("date", "name", "views", "followers"), headings.split(), strict=True))
    others = {"gained": "video.name", "lost": "avg.views"}
    assert_reads(read_history(shown(BOTH, **others, **names)), BOTH)


def test_one_message_names_all_missing_columns():
    with pytest.raises(InputError, match="date_column.*followers_column.*traffic_column"):
        read_history(shown(ANA, date="a", views="b", followers="c"))


@pytest.mark.parametrize("right", [BOTH, ANA])
@pytest.mark.parametrize("row", [12, LENGTH - 1])
@pytest.mark.parametrize("years", ["1y", "-1y"])
def test_a_row_with_the_wrong_year_is_left_out(right, row, years):
    date = pl.when(row == ROW).then(pl.col("Date").dt.offset_by(years)).otherwise("Date")
    found = read_history(plain(right, name="Creator").with_columns(Date=date))
    dates = found.to_frame()["date"]
    assert len(dates) == len(right) - 1 and dates.is_in(DAYS).all()
    assert f"row {row + 1}: the date" in found.warnings[0]


def test_a_late_snapshot_of_everyone_stays_with_a_warning():
    late = pl.when(pl.col("Date") == DAYS[-1]).then(DAYS[-1] + dt.timedelta(40)).otherwise("Date")
    found = read_history(plain(BOTH, name="Creator").with_columns(Date=late))
    assert len(found.to_frame()) == len(BOTH) and "41 days after" in found.warnings[0]


def test_ranges_that_skip_a_week_are_asked_about():
    weeks = pl.Series(["Mar 3 - 9", "Mar 10 - 16", "Mar 17 - 23", "Mar 31 - Apr 6", "Apr 7 - 13"])
    rows = plain(ANA[:5]).with_columns(Date=weeks)
    with pytest.raises(InputError, match="row 4: its range.*daily"):
        read_history(rows)
    found = read_history(rows, traffic_as="daily").to_frame()
    assert found["day"].to_list() == [0, 7, 14, 28, 35] and found["traffic"][3] is None


@pytest.mark.parametrize("heading", ["Views", "Total views", "traffic"])
def test_hourly_totals_may_stand_still_and_be_corrected(heading):
    steps = np.zeros(72)
    steps[[5, 30, 31, 55]], steps[[12, 40, 41, 60]] = 900, -3
    hours = np.datetime64("2025-01-01", "ms") + np.arange(72).astype("timedelta64[h]")
    found = read_history({"time": hours, heading: 50_000 + steps.cumsum(), "followers": [90] * 72})
    assert found.totals()["traffic"].item() == 3600


@pytest.mark.parametrize(
    "steps", [[0, 0, 0, 1, 1, 2, 2, 2, 1, 1, 0, 0], [1, 2, 1, 3, 2, 1, 9, 2] * 3]
)
def test_gains_may_be_rounded_to_ten_thousand(steps):
    rows = plain(ANA[: len(steps)]).with_columns(Followers=10_000 * pl.Series(steps))
    followers = read_history(rows).to_frame()["followers"]
    assert followers.to_list() == [0, *(10_000 * np.cumsum(steps))]
    assert not np.signbit(followers[0])


def test_names_in_a_zip_file_are_utf8_without_its_flag_and_may_repeat(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "h.zip", "w") as archive, pytest.warns(UserWarning):
        archive.writestr("Zo??.csv", plain(ANA[:15]).write_csv())
        archive.writestr("Zo??.csv", plain(ANA[15:]).write_csv())
        archive.writestr("Bo.csv", plain(BO).write_csv())
    path.write_bytes(path.read_bytes().replace(b"Zo??", "Zoë".encode()))
    assert_reads(read_history(path), BOTH.with_columns(pl.col("name").replace("Ana Lis", "Zoë")))
