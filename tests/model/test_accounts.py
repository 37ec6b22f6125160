"""Every row, sheet and member of an archive is either used or left out for a reason."""

import json
import zipfile
from collections import Counter

import polars as pl
import pytest
from histories import ANA, BO, BOTH, DAYS, LENGTH, cells, gains, plain, shown, workbook, write
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from jaxalloc._io.history.accounts import accounts
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import read_history
from jaxalloc._io.tables.account import UNEXPLAINED
from jaxalloc.scripts._main import app

HEADER, *ROWS = cells(plain(BOTH, name="Creator").cast({"Date": pl.String}))
# Rows that a reading must leave out, each under its reason.
SPARE_ROWS = {
    "empty": [None] * 4,
    "a repeat of the header": HEADER,
    "a total or mean of other rows": ["Total", 1, 2, None],
    "no figures, and no date or creator": [ROWS[0][0], "-", None, None],
    "no figures": [ROWS[3][0], None, None, "Bo"],
    "another row has its creator and date": ROWS[5],
    "its creator has no count of followers": [ROWS[0][0], 7, None, "Cy"],
    "after its creator's last count of followers": ["2025-02-19", 7, None, "Bo"],
    "dated far from the rest": ["2026-02-01", 7, 5000, "Bo"],
}
SPARE_MEMBERS = {"logo.png": "x", ".DS_Store": "x", "empty.csv": "", "notes.txt": 'a,b\n"c'}


def tally(files, **options):
    """The rows used, those left out by reason, and the sheets and members passed over."""
    history, notes = read_history(files, HistoryOptions(**options))
    left_out = Counter()
    for account in accounts(notes):
        assert account.rows == account.used + sum(entry.rows for entry in account.left_out)
        for entry in account.left_out:
            left_out[entry.reason] += entry.rows
    assert UNEXPLAINED not in left_out
    used = sum(account.used for account in accounts(notes))
    return history, used, left_out, [name for name, _ in notes.passed_over]


def as_csv(rows):
    return "".join(",".join(str(cell or "") for cell in row) + "\n" for row in rows)


@settings(max_examples=40)
@given(
    st.dictionaries(st.sampled_from(list(SPARE_ROWS)), st.integers(2, len(ROWS) - 2)),
    st.integers(0, 2),
    st.sets(st.sampled_from(list(SPARE_MEMBERS))),
    st.sampled_from(["csv", "xlsx", "zip"]),
)
def test_everything_is_used_or_counted(tmp_path_factory, spare, titles, members, container):
    rows = list(ROWS)
    for reason, place in spare.items():
        rows.insert(place, SPARE_ROWS[reason])
    rows = [*[["An export"]] * titles, HEADER, *rows, ["Showing the top 500"]]
    path = tmp_path_factory.mktemp("accounts") / f"history.{container}"
    if container == "xlsx":
        workbook(path, {"Data": rows} | {name: [] for name in members})
    elif container == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in {
                "h.csv": as_csv(rows),
                **{m: SPARE_MEMBERS[m] for m in members},
            }.items():
                archive.writestr(name, text)
    else:
        path.write_text(as_csv(rows))
        members = set()

    history, used, left_out, passed_over = tally([path])
    assert used == len(history.time) == len(ROWS)
    assert left_out == Counter([*spare, "a footnote", *["above the header"] * titles])
    assert len(passed_over) == len(members)
    assert all(any(member in name for name in passed_over) for member in members)


LONG = shown(ANA, date="Date", views="Views", followers="Followers", lost="Likes").unpivot(
    index="Date", variable_name="Metric"
)
GAPPED = BOTH.with_columns(views=pl.when(pl.col("date") != DAYS[4]).then("views"))
NOW = pl.DataFrame({"Name": ["Ana Lis", "Bo", "Cy"], "Followers": [9000, 9000, 1]})


@pytest.mark.parametrize(
    "files, used, left_out",
    [
        ({"h.csv": LONG}, 2 * LENGTH, {"of a metric that is not used": LENGTH}),
        (
            {
                m + ".csv": GAPPED.pivot("name", index="date", values=m)
                for m in ("views", "followers")
            },
            2 * LENGTH - 1,
            {"no figures": 1},
        ),
        (
            {"a.csv": plain(ANA), "b.csv": shown(ANA, date="Date", lost="Reach")},
            LENGTH,
            {"other tables hold its figures": LENGTH},
        ),
        (
            {"a.csv": gains(BOTH, name="Name"), "b.csv": NOW},
            2 * LENGTH + 2,
            {"its creator is not in the history": 1},
        ),
        (
            {
                "a.csv": gains(ANA[5:], net="Follows"),
                "b.csv": shown(BO, date="Date", lost="Unfollows"),
            },
            2 * LENGTH - 10,
            {"a loss outside the dates of the gains": 5},
        ),
        (
            {"h.csv": plain(ANA).write_csv() + "\nCities\nLyon,Porto\n4,3\n"},
            LENGTH,
            {"above the header": 2, "in a table without dated figures": 1},
        ),
    ],
)
def test_other_layouts_are_accounted_for(tmp_path, files, used, left_out):
    assert tally(write(tmp_path, files))[1:3] == (used, left_out)


def test_read_shows_the_accounts(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "h.zip", "w") as archive:
        archive.writestr("h.csv", as_csv([HEADER, *ROWS, ROWS[0]]))
        archive.writestr("h.dat", "x")
    text = CliRunner().invoke(app, ["read", str(path)]).stdout
    assert "Rows: 60 used, 1 left out" in text and "h.dat: not read" in text
    result = json.loads(CliRunner().invoke(app, ["read", str(path), "--json"]).stdout)
    repeat = {"reason": "another row has its creator and date", "rows": 1, "first_row": 2}
    assert result["accounts"] == [
        {"source": f"{path}, h.csv", "rows": 61, "used": 60, "left_out": [repeat]}
    ]
    assert result["passed_over"] == [
        {"source": f"{path}, h.dat", "reason": "its suffix is not a table's"}
    ]
