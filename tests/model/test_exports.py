"""One made-up history, written as platforms and people write it, and read back."""

import datetime as dt
import gzip
import json
import re
import subprocess
import sys
import zipfile

import numpy as np
import polars as pl
import pytest
from histories import (
    ANA,
    BO,
    BOTH,
    DAYS,
    LENGTH,
    assert_reads,
    cells,
    gains,
    plain,
    shown,
    workbook,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from jaxalloc import InputError, Problem, read_history
from jaxalloc._io.files.state import with_state


def titled(title, rows, column, header="Date,Primary"):
    return f"{title}\n{header}\n" + rows.select("date", column).write_csv(include_header=False)


# The date, the creator, views, total followers, those gained, those lost, and a total row.
LANGUAGES = [
    "Day|Channel name|Video view|Subscriber count|Subscribers gained|Subscribers lost|Total",
    "Tag|Kanalname|Videoaufrufe|Abonnenten insgesamt|Neue Follower|Verlorene Follower|Gesamt",
    "Jour|Nom de la chaîne|Vues|Nombre d'abonnés|Abonnés gagnés|Abonnés perdus|Total général",
    "Fecha|Cuenta|Reproducciones|Total de seguidores|Nuevos seguidores|Seguidores perdidos|Suma",
    "Data|Criador|Visualizações|Inscritos|Inscrições obtidas|Inscrições perdidas|Total geral",
    "统计日期|UP主|播放量|粉丝总数|涨粉数|掉粉数|汇总",
    "日付|チャンネル名|視聴回数|チャンネル登録者数|登録者増加数|登録者減少数|合計",
]
CODE_PAGES = ["cp1252"] * 5 + ["gbk", "cp932"]


def laid_out(layout, rows, date, name, metrics):
    """Tables by the names of their files."""
    rows = shown(rows, date=date, name=name, **metrics)
    headings = list(metrics.values())
    if layout == "by creator":
        return {who: own.drop(name) for (who,), own in rows.group_by(name, maintain_order=True)}
    if layout == "by period":
        return {
            "late": rows.filter(pl.col(date) > DAYS[9]),
            "early": rows.filter(pl.col(date) <= DAYS[12]),
        }
    if layout == "by metric":
        return {f"part {n}": rows.select(date, name, own) for n, own in enumerate(headings)}
    if layout == "long":
        return {"all": rows.unpivot(headings, index=[date, name], variable_name="Metric")}
    if layout in ("creators across", "dates across"):
        across, down = (name, date) if layout == "creators across" else (date, name)
        return {own: rows.pivot(across, index=down, values=own) for own in headings}
    return {"all": rows}


@settings(max_examples=40)
@given(
    st.integers(0, len(LANGUAGES) - 1),
    st.sampled_from(
        ["plain", "by creator", "by period", "by metric", "long", "creators across", "dates across"]
    ),
    st.sampled_from(["csv", "code page", "gzip", "json", "jsonl", "zip", "sheets", "stacked"]),
    st.booleans(),
    st.booleans(),
)
def test_any_form_reads_back(tmp_path_factory, language, layout, container, as_gains, as_totals):
    date, name, views, total, gained, lost, _ = LANGUAGES[language].split("|")
    metrics = {"lifetime" if as_totals else "views": views}
    metrics |= {"gained": gained, "lost": lost} if as_gains else {"followers": total}
    tables = laid_out(layout, BOTH, date, name, metrics)
    folder, files = tmp_path_factory.mktemp("export"), []
    for stem, table in tables.items():
        text = {"json": table.write_json, "jsonl": table.write_ndjson}.get(
            container, table.write_csv
        )()
        data = text.encode(CODE_PAGES[language] if container == "code page" else "utf-8")
        files.append(folder / f"{stem}.{container if 'json' in container else 'csv'}")
        files[-1].write_bytes(gzip.compress(data) if container == "gzip" else data)
    if container == "zip":
        with zipfile.ZipFile(folder / "all.zip", "w") as archive:
            for file in files:
                archive.write(file, f"export/{file.name}")
        files = [folder / "all.zip"]
    elif container == "sheets":
        files = [workbook(folder / "all.xlsx", {stem: cells(t) for stem, t in tables.items()})]
    elif container == "stacked":
        blocks = (f"{stem}\n{table.write_csv()}" for stem, table in tables.items())
        files = write(folder, {"blocks.csv": "\n".join(blocks)})
    now = [shown(BOTH.filter(date=DAYS[-1]), name=name, followers=total)] * as_gains
    assert_reads(read_history([*files, *now]), BOTH)


@pytest.mark.parametrize("label", [words.split("|")[-1] for words in LANGUAGES] + ["Kokku", ""])
def test_a_row_of_sums_is_left_out(tmp_path, label):
    header, *lines = gains(ANA).write_csv().splitlines()
    lines.insert(LENGTH * (len(label) % 2), f"{label},{ANA['views'].sum()},{ANA['net'].sum()}")
    files = write(tmp_path, {"h.csv": "\n".join([header, *lines])})
    assert_reads(read_history(files, start_followers=3000))


@pytest.mark.parametrize(
    "headings",
    [
        {"net": "Subscribers", "lost": "Subscribers lost"},
        {"net": "Abonnenten", "gained": "Gewonnene Abonnenten", "lost": "Verlorene Abonnenten"},
        {"net": "Net followers", "lost": "Unfollows"},
        {"gained": "Follows", "lost": "Unfollows"},
        {"gained": "Nouveaux abonnés", "lost": "Abonnés perdus hier"},
        {"gained": "Followers (gained)", "lost": "Followers (lost)"},
    ],
)
def test_losses_are_taken_off_gross_gains_only(headings):
    assert_reads(
        read_history(shown(ANA, date="Date", views="Views", **headings), start_followers=3000)
    )


@pytest.mark.parametrize("heading, days", [("Woche", 7), ("Week no.", 7), ("Mois", 365.25 / 12)])
def test_numbered_periods_have_their_length(heading, days):
    found = read_history(plain(ANA).drop("Date").with_row_index(heading, 1)).to_frame()
    np.testing.assert_allclose(found["day"], days * np.arange(LENGTH))
    assert "date" not in found


def test_a_year_may_stand_beside_its_weeks():
    weeks = plain(ANA[:4]).drop("Date").with_columns(Year=pl.Series([2020, 2020, 2021, 2021]))
    found = read_history(weeks.with_columns(Week=pl.Series([52, 53, 1, 2]))).to_frame()
    assert found["day"].to_list() == [0, 7, 14, 21] and found["date"][0] == dt.date(2020, 12, 21)


SEQUEL = pl.concat([ANA[:15], BO[15:]])
HOURLY = BOTH.with_columns(
    pl.col("date").cast(pl.Datetime) + pl.duration(hours=pl.col("name").str.len_chars())
)


@pytest.mark.parametrize("rows, right", [(BOTH, BOTH), (HOURLY, BOTH), (SEQUEL, SEQUEL)])
def test_repeated_names_under_any_heading_are_creators(rows, right):
    assert_reads(read_history(plain(rows, name="Artiste").with_columns(Agency=pl.lit("x"))), right)


def test_other_repeated_words_are_not_creators():
    words = {"Weekday": pl.col("Date").dt.strftime("%A"), "Phase": pl.col("Date").dt.strftime("%B")}
    assert_reads(read_history(plain(ANA).with_columns(**words)))
    found = read_history(gains(ANA).with_columns(**words), start_followers=3000)
    assert_reads(found)
    assert not found.warnings


def test_files_are_creators_only_where_they_cannot_be_one(tmp_path):
    files = {"Ana Lis.csv": plain(ANA[:15]), "Bo 2025-02.csv": plain(BO[15:])}
    assert_reads(read_history(write(tmp_path, files)), SEQUEL)
    files = {"spring.csv": plain(ANA[:15]), "summer.csv": plain(ANA[15:])}
    assert_reads(read_history(write(tmp_path, files)))
    for pattern in ("{}/{}.csv", "{}_{}.csv"):
        files = {
            pattern.format(rows["name"][0], metric): titled(metric, rows, metric)
            for rows in (ANA, BO)
            for metric in ("views", "followers")
        }
        assert_reads(read_history(write(tmp_path, files)), BOTH)


def test_totals_of_platforms_are_summed_but_not_one_total_repeated():
    both = plain(BOTH, name="Platform")
    right = ANA.with_columns(
        views=ANA["views"] + BO["views"], followers=ANA["followers"] + BO["followers"]
    )
    assert_reads(read_history(both, repeats="sum"), right)
    assert_reads(
        read_history(plain(HOURLY, name="Platform", views="x", lifetime="Views"), repeats="sum"),
        right,
    )
    videos = both.with_columns(Followers=pl.concat([ANA["followers"]] * 2))
    assert_reads(read_history(videos, repeats="sum"), right.with_columns(ANA["followers"]))


def test_absent_days_of_gains_had_none(tmp_path):
    few = ANA.with_columns(net=pl.Series(np.resize([0, 2, 1, 0, 0, 3, 1, 4, 1, 0], LENGTH)))
    files = {
        "a.csv": titled("Aufrufe", few, "views", "Datum,Primär"),
        "b.csv": titled("Reichweite", few, "gained", "Datum,Primär"),
        "c.csv": titled("Neue Follower", few.filter(pl.col("net") > 0), "net", "Datum,Primär"),
        "d.csv": titled("Link-Klicks", few, "lost", "Datum,Primär"),
    }
    assert_reads(
        read_history(write(tmp_path, files)), few.with_columns(followers=pl.col("net").cum_sum())
    )


@pytest.mark.parametrize(
    "line, row",
    [
        (["Total followers on 2/18/2025:", "{}"], -1),
        (["Follower insgesamt am 02.02.2025: {:,}"], 13),
        (["Total de seguidores em 3 de fevereiro de 2025", "{}"], 14),
        (["Followers as of Feb 1, 2025", "{}"], 12),
        (["Total d'abonnés au 05/02/2025 : {}"], 16),
        (["截至2025年2月18日粉丝总数：{}"], -1),
        (["Current followers", "{}"], -1),
    ],
)
def test_a_stated_total_anchors_the_gains(tmp_path, line, row):
    line = [cell.format(ANA["followers"][row]) for cell in line]
    above = workbook(tmp_path / "a.xlsx", {"Data": [line, [], *cells(gains(ANA))]})
    apart = workbook(tmp_path / "b.xlsx", {"Summary": [line], "Data": cells(gains(ANA))})
    below = write(tmp_path, {"c.csv": gains(ANA).write_csv() + ",".join(f'"{c}"' for c in line)})
    for file in (above, apart, below):
        assert_reads(found := read_history(file))
        assert not found.warnings


def test_gains_and_totals_fill_each_other_in():
    first, middle, last = plain(ANA[:10]), gains(ANA[10:20]), plain(ANA[20:])
    assert_reads(read_history([middle, last, first]))
    assert_reads(
        read_history([gains(ANA[15:]).rename({"New followers": "Followers"}), plain(ANA[:15])])
    )
    weekly = pl.when(pl.int_range(LENGTH) % 7 == 3).then("Total followers")
    assert_reads(read_history(gains(ANA, followers="Total followers").with_columns(weekly)))
    assert_reads(
        read_history([plain(ANA[:15], views="x", lifetime="Total views"), plain(ANA[15:])])
    )


@pytest.mark.parametrize("failed", [[7, 8, 20], [0, 11], [5, LENGTH - 1]])
def test_zeros_of_a_failed_scrape_are_missing(failed):
    is_good = ~pl.int_range(LENGTH).is_in(failed)
    totals = ANA.with_columns(earned=pl.col("earned").cum_sum())
    scraped = totals.with_columns(pl.col("lifetime", "followers", "earned") * is_good)
    scraped = shown(scraped, date="date", lifetime="views", followers="followers", earned="revenue")
    right = totals.filter(is_good).with_columns(views=pl.col("lifetime").diff())
    assert_reads(read_history(scraped), right, ad_revenue=pl.col("earned").diff())


def test_smooth_gains_far_below_the_start_are_gains():
    smooth = ANA.with_columns(net=pl.int_range(20, 20 + LENGTH))
    found = read_history(gains(smooth, net="Followers"), start_followers=3000)
    assert_reads(found, smooth.with_columns(followers=3000 + pl.col("net").cum_sum()))


def test_kinds_of_revenue_find_their_place():
    earned = pl.col("earned")
    assert_reads(read_history(plain(ANA, earned="Geschätzter Umsatz (EUR)")), ad_revenue=earned)
    paid = {"Sub Revenue": ANA["gained"], "Prime Revenue": ANA["lost"], "Bits Revenue": 1}
    paid |= {"Multi-Month Gifted Subs Revenue": 2}
    found = read_history(plain(ANA, earned="Ad Revenue").with_columns(**paid))
    assert_reads(found, ad_revenue=earned, follower_revenue=pl.col("gained") + pl.col("lost") + 2)
    assert "'Bits Revenue'" in found.warnings[0]
    whole = plain(ANA, lost="Sub revenue").with_columns(total_revenue=ANA["earned"] + ANA["lost"])
    assert_reads(read_history(whole), ad_revenue=earned, follower_revenue=pl.col("lost"))


def test_near_misses_among_headings():
    rows = plain(ANA, views="Video Views").insert_column(1, ANA["lost"].alias("Profile Views"))
    paid = {"Revenus des abonnements": 1, "Community gift revenue": 2, "Revenue per sub": 4}
    assert_reads(read_history(rows.with_columns(**paid)), follower_revenue=pl.repeat(3, LENGTH))


def test_blocks_of_no_use_are_passed_over(tmp_path):
    blocks = ["Top cities\nLyon,Porto,Graz\n4,3,1\n", titled("Vues", ANA, "views")]
    blocks += ["Age\n18-24,25-34,35+\n0.5,0.3,0.2\n", titled("Abonnés", ANA, "followers")]
    assert_reads(found := read_history(write(tmp_path, {"h.csv": "\n".join(blocks)})))
    assert any("passed over" in line for line in found.readings)


def test_columns_of_any_type_may_stand_unused():
    others = {"tags": [1, 2], "raw": b"\xff", "spent": dt.timedelta(1), "ok": True}
    rows = plain(ANA).with_columns(pl.lit(value).alias(name) for name, value in others.items())
    assert_reads(read_history(rows.with_columns(pl.struct("Views").alias("nested"))))
    with pytest.raises(InputError, match="row 1: tags is '<List>'; give a number"):
        read_history(rows, traffic_column="tags")


def test_one_leap_in_totals_is_pointed_out():
    assert "leap from" in read_history(plain(SEQUEL)).warnings[0]


def test_names_that_look_alike_are_one_creator():
    spellings = ["Ana Lis", "Ana\u00a0Lis", "An\u200ba  Lis", "ANA LIS", "Ana\u00ad Lis\u200d"]
    rows = pl.concat([ANA.with_columns(name=pl.Series(np.resize(spellings, LENGTH))), BO])
    assert_reads(read_history(plain(rows, name="Creator")), BOTH)


def test_nested_json_and_breakdowns_in_an_archive(tmp_path):
    days = {rows["name"][0]: json.loads(plain(rows).write_json()) for rows in (ANA, BO)}
    nested = [{"channel": {"name": name}, "views": 7, "days": own} for name, own in days.items()]
    for document in (days, {"items": nested}):
        assert_reads(read_history(write(tmp_path, {"h.json": json.dumps(document)})), BOTH)
    with zipfile.ZipFile(tmp_path / "h.zip", "w") as archive:
        archive.writestr("Table data.csv", plain(ANA).write_csv())
        archive.writestr(
            "Chart data.csv", shown(BOTH, date="Date", name="Country", lost="Views").write_csv()
        )
        archive.writestr("Totals.csv", shown(ANA, date="Date", views="Views").write_csv())
        archive.writestr(
            "FollowerActivity.csv", shown(ANA, date="Date", lost="A", gained="B").write_csv()
        )
        archive.writestr("Empty.csv", "Date,Views\n")
    assert_reads(read_history(tmp_path / "h.zip"))


SUMMED = ANA.with_columns(
    views=ANA["views"] + BO["views"], followers=ANA["followers"] + BO["followers"]
)
NUMBERED = BOTH.with_columns(pl.col("name").replace({"Ana Lis": "data (1)", "Bo": "data (2)"}))


@pytest.mark.parametrize(
    "files, advice, right",
    [
        (
            {"data (1).csv": plain(ANA), "data (2).csv": plain(BO)},
            'creator_column="file"',
            NUMBERED,
        ),
        ({"a.csv": plain(ANA, name="Name"), "Bo.csv": plain(BO)}, 'creator_column="file"', BOTH),
        ({"h.csv": plain(BOTH, name="Platform")}, 'repeats="sum"', SUMMED),
        ({"h.csv": plain(HOURLY, name="Country")}, 'creator_column="Country"', BOTH),
        ({"h.csv": plain(ANA, earned="Creator fund revenue")}, 'ad_revenue_column="none"', ANA),
        (
            {
                "h.csv": pl.concat(
                    [plain(ANA[3:4]).with_columns(Views=pl.lit(1, pl.Int64)), plain(ANA)]
                )
            },
            'repeats="last"',
            ANA,
        ),
        ({"h.csv": plain(ANA, views="Katselut")}, 'traffic_column="NAME"', ANA),
    ],
)
def test_following_the_advice_gives_the_right_numbers(tmp_path, files, advice, right):
    files = write(tmp_path, files)
    with pytest.raises(InputError, match=re.escape(advice)):
        read_history(files)
    option, value, _ = advice.replace("NAME", "Katselut").split('"')
    assert_reads(read_history(files, **{option[:-1]: value}), right)


def test_advice_to_change_a_file_gives_the_right_numbers(tmp_path):
    for heading in ("Followers", "Total followers"):
        with pytest.raises(InputError, match="to and fro.*add the column"):
            read_history(plain(HOURLY, followers=heading))
    odd = shown(
        ANA, date="Date", views="Views", gained="New followers", lost="People who unfollowed us"
    )
    with pytest.raises(InputError, match="Rename it 'followers lost'"):
        read_history(odd)
    assert_reads(
        read_history(odd.rename({odd.columns[-1]: "followers lost"}), start_followers=3000)
    )
    wide = laid_out(
        "creators across", BOTH, "Date", "Name", {"views": "a", "followers": "followers"}
    )
    with pytest.raises(InputError, match="name like views.csv"):
        read_history(write(tmp_path, {"a.csv": wide["a"], "followers.csv": wide["followers"]}))
    (tmp_path / "a.csv").rename(tmp_path / "views.csv")
    assert_reads(read_history([tmp_path / "views.csv", tmp_path / "followers.csv"]), BOTH)


def test_a_state_may_be_any_export(tmp_path):
    problem = Problem(
        capability=[1, 2],
        capacity=1e4,
        followers=0,
        traffic=1,
        conversion=1,
        fee=1,
        discount_rate=1,
        names=["Bo", "Ana\u00a0Lis"],
    )
    wide = laid_out("dates across", BOTH, "Date", "Kanal", {"followers": "Abonnenten"})
    now = shown(BOTH.filter(date=DAYS[-1]), name="Compte", followers="Abonnés").write_json()
    for file in write(tmp_path, {"Abonnenten.csv": wide["Abonnenten"], "now.json": now}):
        found = with_state(problem, file, warn=pytest.fail).followers
        assert found.tolist() == [BO["followers"][-1], ANA["followers"][-1]]


def test_the_command_needs_no_jax_and_writes_what_reads_back(tmp_path):
    rows = BOTH.with_columns(pl.col("name").replace("Bo", "=[red]Bo"))
    (file,) = write(tmp_path, {"h.csv": plain(rows, name="Name", earned="Revenue", lost="Likes")})
    script = (
        "import sys; sys.modules['jax'] = None; from jaxalloc.scripts._main import main; main()"
    )
    command = [sys.executable, "-c", script, "read", file, "--out", tmp_path / "tidy.csv"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "unused: Likes" in text and "=[red]Bo" in text and f"{BO['views'][1:].sum():,}" in text
    assert_frame_equal(
        read_history(tmp_path / "tidy.csv").to_frame(), read_history(file).to_frame()
    )
    result = json.loads(
        subprocess.run([*command, "--json"], capture_output=True, check=True).stdout
    )
    assert [row["last_followers"] for row in result["creators"]] == [
        ANA["followers"][-1],
        BO["followers"][-1],
    ]
    assert result["readings"] == list(read_history(file).readings) and result["warnings"] == []
