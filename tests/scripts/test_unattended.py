"""`replan` as a scheduled job runs it, through bad weeks."""

import datetime
import json
import re
import uuid
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from platforms import FIRST_DAY, Platform, power_response
from typer.testing import CliRunner

from jaxalloc._results.notices import LEVELS
from jaxalloc.scripts._main import app

SIZE = 100


class Job:
    """A platform with ids, and the folder in which its weekly job runs."""

    def __init__(self, folder, weeks=30):
        self.platform = Platform.synthetic(power_response(0.6, 0.5), SIZE, weeks=(12, weeks))
        self.folder, self.labels = folder, {name: f"Show {name}" for name in self.platform.names}

    @property
    def today(self):
        return FIRST_DAY + datetime.timedelta(weeks=len(self.platform.views))

    def export(self):
        """Each week's views, and the followers so far."""
        rows = self.platform.export().with_columns(pl.col("views").diff().over("creator"))
        rows = rows.drop_nulls().rename({"creator": "creator_id"})
        return rows.with_columns(creator_name=pl.col("creator_id").replace_strict(self.labels))

    def run(self, history=None, *more):
        """The exit status, the result, and standard error."""
        (self.export() if history is None else history).write_csv(self.folder / "history.csv")
        words = ["replan", self.folder / "history.csv", "--plans", self.folder / "plans"]
        words += ["--period", 7, "--as-of", self.today, "--json", *more]
        result = CliRunner().invoke(app, [str(word) for word in words])
        assert result.exit_code in (0, 1, 2) and "Traceback" not in result.output
        assert isinstance(result.exception, SystemExit | None), result.exception
        return result.exit_code, json.loads(result.stdout or "{}"), " ".join(result.stderr.split())

    def ship(self, plan):
        ratios = by_id(plan, "ratio")
        self.platform.run_week(np.array([ratios.get(name) or 1 for name in self.platform.names]))

    def times_true_usual(self, plan):
        """Each creator's planned share, over its recent share had there never been a plan."""
        week, planned = len(self.platform.views), by_id(plan, "traffic")
        usual = self.platform.unplanned_views[week - 4 : week].mean(axis=0)
        traffic = np.array([planned[name] for name in self.platform.names])
        return traffic / traffic.sum() / (usual / usual.sum())

    def stored(self):
        return {path.name: path.read_bytes() for path in self.folder.glob("plans/*")}


def by_id(plan, column):
    return {row["id"]: row[column] for row in plan["creators"]}


def warned(plan):
    return {notice["code"] for notice in plan["notices"] if notice["level"] == "warning"}


def is_last_week():
    return pl.col("date") == pl.col("date").max()


def with_last_views(rows, factor):
    views = pl.when(is_last_week()).then(pl.col("views") * factor).otherwise("views")
    return rows.with_columns(views.round())


def with_a_stray_date(rows):
    return pl.concat([rows, rows.tail(1).with_columns(pl.col("date").dt.offset_by("1y"))])


# Each accident's export, and words of which its message must hold one.
ACCIDENTS = {
    "a stray date": (with_a_stray_date, "Correct the date"),
    "a year ahead": (lambda rows: rows.with_columns(pl.col("date").dt.offset_by("364d")), "future"),
    "an old export": (
        lambda rows: rows.filter(pl.col("date") < pl.col("date").max().dt.offset_by("-8d")),
        "up to today|Export it again",
    ),
    "a cut export": (lambda rows: rows.head(-SIZE // 2), "export is whole"),
    "an outage": (lambda rows: with_last_views(rows, 0.02), "outage"),
    "rows counted thrice": (lambda rows: with_last_views(rows, 3), "repeated rows"),
    "no rows": (lambda rows: rows.head(0), "no rows"),
}


@pytest.fixture
def job(tmp_path):
    """A job whose first plan has run."""
    job = Job(tmp_path)
    job.ship(job.run()[1])
    return job


@pytest.mark.slow
def test_a_year_of_accidents_breaks_no_limit_and_loses_nothing(tmp_path):
    job, random = Job(tmp_path, weeks=52), np.random.default_rng(0)
    events = random.permutation([*ACCIDENTS, "a new name", "a skipped run"] * 2 + [""] * 33)
    stored, plan = {}, None
    for event in ["", *events]:
        if event == "a skipped run":
            job.ship({"creators": []})
            continue
        if event == "a new name":
            job.labels |= {name: f"{job.labels[name]} II" for name in job.platform.names[::3]}
        if event in ACCIDENTS:
            spoilt, cause = ACCIDENTS[event]
            # A job without --strict may store a wrong plan, which the right export must replace.
            is_strict = random.random() < 0.5
            status, _, said = job.run(spoilt(job.export()), *["--strict"] * is_strict)
            assert re.search(cause, said), (event, said)
            assert status or not is_strict
            assert job.stored() == stored or not status
        status, plan, said = job.run()
        assert status == 0, said
        assert warned(plan) <= ({"plan_replaced"} if event in ACCIDENTS else set()), said
        times = job.times_true_usual(plan)
        assert times.min() > 0.5 / 1.5 and times.max() < 2 * 1.5, (job.today, event)
        assert job.stored().items() >= stored.items()
        stored = job.stored()
        job.ship(plan)
    assert len(plan["past"]) == 49 and plan["won_so_far"]["low"] > 0


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_a_strict_run_names_an_accident_and_writes_nothing(job, accident):
    (spoilt, cause), before, out = ACCIDENTS[accident], job.stored(), job.folder / "plan.csv"
    status, _, said = job.run(spoilt(job.export()), "--strict", "--out", out)
    assert status and re.search(cause, said), said
    assert job.stored() == before and not out.exists()


def test_an_ordinary_week_has_no_warning_and_a_dry_run_stores_nothing(job):
    before = job.stored()
    status, plan, said = job.run(None, "--strict", "--dry-run")
    assert status == 0 and plan["warnings"] == [] and "Warning" not in said
    assert job.stored() == before and plan["stored"] is None


def test_a_new_name_changes_nothing_and_rules_and_the_roster_match_by_either(job):
    expected = by_id(job.run(None, "--dry-run")[1], "traffic")
    job.labels = {name: f"Zoë {name}" for name in job.labels}
    plan = job.run(None, "--dry-run")[1]
    assert by_id(plan, "traffic") == pytest.approx(expected) and not warned(plan)

    rules, roster = job.folder / "rules.toml", job.folder / "roster.csv"
    blocks = (
        f'[[creators]]\nname = "{name}"\nmin_ratio = 1.25\nmax_ratio = 1.25\n'
        for name in ("c0001", "Zoe\N{COMBINING DIAERESIS} c0002")
    )
    rules.write_text("".join(blocks), "utf-8")
    roster.write_text("creator,status\nc0003,banned\nZoë c0004,left\nc0005,active\n", "utf-8")
    ratios = by_id(job.run(None, "--rules", rules, "--roster", roster)[1], "ratio")
    assert [ratios[f"c000{number}"] for number in range(1, 5)] == pytest.approx([1.25, 1.25, 0, 0])
    assert ratios["c0005"] >= 0.5


def test_without_ids_a_likely_renaming_is_named(tmp_path):
    job = Job(tmp_path)
    job.run(job.export().drop("creator_id"))
    job.ship({"creators": []})
    job.labels["c0007"] = "Another show"
    assert "likely_renamed" in warned(job.run(job.export().drop("creator_id"))[1])


def test_a_lost_plan_is_named(job):
    job.ship(job.run()[1])
    min(job.folder.glob("plans/plan-*")).unlink()
    assert "plan_missing" in warned(job.run()[1])


def test_a_ban_of_nobody_is_refused(job):
    (job.folder / "roster.csv").write_text("creator,status\nc0003,active\n,banned\n")
    status, _, said = job.run(None, "--roster", job.folder / "roster.csv")
    assert status == 2 and "row 3" in said and "name the creator" in said


def test_no_output_replaces_an_input(job):
    roster = job.folder / "roster.csv"
    roster.write_text("creator,status\nc0003,banned\n")
    status, _, said = job.run(None, "--roster", roster, "--out", roster)
    assert status == 2 and "roster.csv" in said and "banned" in roster.read_text()


def test_bytes_are_keys_and_an_unused_column_may_hold_anything(tmp_path):
    rows = Job(tmp_path).export().drop("creator_name")
    keys = {name: uuid.uuid5(uuid.NAMESPACE_OID, name) for name in rows["creator_id"].unique()}
    as_bytes = pl.Series([keys[name].bytes for name in rows["creator_id"]])
    rows = rows.with_columns(creator_id=as_bytes, tags=pl.concat_list("views"), blob=b"\xff\x00")
    rows.write_parquet(tmp_path / "h.parquet")
    result = CliRunner().invoke(app, ["read", str(tmp_path / "h.parquet"), "--json"])
    assert result.exit_code == 0, result.output
    assert str(keys["c0000"]) in result.stdout


def test_the_manual_lists_every_code_under_its_level():
    page = (Path(__file__).parents[2] / "docs" / "notices.md").read_text("utf-8")
    listed = {
        code: level
        for level, text in zip(("warning", "note"), page.split("## Notes"), strict=True)
        for code in re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)
    }
    assert listed == LEVELS
