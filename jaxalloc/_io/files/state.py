"""Bring a problem up to date with the latest followers."""

import os
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import Problem, each
from jaxalloc._io.history.columns import creator_columns, missing_column
from jaxalloc._io.history.layout import is_dated
from jaxalloc._io.history.meaning import KnownHeadings
from jaxalloc._io.history.moments import DAYS_IN_UNIT, days_in, moment_text, parse_moment
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.owners import LONE_NAME
from jaxalloc._io.history.read import History, follower_rows, has_calendar_dates, read_history
from jaxalloc._io.history.stated import listed_totals
from jaxalloc._io.history.usual import has_left, last_date, usual_traffic
from jaxalloc._io.tables.identity import Directory
from jaxalloc._io.tables.read import best_table, read_tables
from jaxalloc._io.tables.table import Table

# In days. The date of a fit is stored to the second.
_SECOND = 1 / 86_400


def with_state(
    problem: Problem,
    path: str | os.PathLike[str],
    options: HistoryOptions | None = None,
    *,
    warn: Callable[[str], None],
    tell: Callable[[str], None] | None = None,
    raise_capacity: bool = False,
    time_unit: str | None = None,
    fitted_until: str | None = None,
) -> Problem:
    """The problem with the followers in a table of names and followers, or in a history.

    A history with traffic also renews usual traffic, where the problem has that.

    Args:
        problem: what to bring up to date.
        path: the table or history.
        options: how to read it.
        warn: takes each warning.
        tell: takes each line that says how a history was read.
        raise_capacity: let followers above the capacity lift it, if that is only an estimate.
        time_unit: the problem's.
        fitted_until: the last date of the history that the problem was fitted to.
    """
    options = options or HistoryOptions()
    known, notes = KnownHeadings(options), Notes()
    tables, source = read_tables(path, known, options), os.fspath(path)
    is_history = any(is_dated(table, options) for table in tables)
    if is_history:
        state = _latest(tables, options, notes, fitted_until)
    else:
        state = _listed(best_table(tables, known), options)
        for table in tables:
            for note in table.code_page_note:
                notes.warn(f"{note}.")
            for warning in table.warnings:
                notes.warn(warning)
    if state["name"].has_nulls() and problem.size > 1:
        raise missing_column(tables, ["creator"], options)
    problem = _with_followers(problem, state, source, options, notes, raise_capacity)
    if is_history and problem.usual_traffic is not None:
        problem = _with_recent_traffic(problem, source, options, notes, time_unit)
    if tell is not None:
        for reading in notes.readings:
            tell(reading)
    for warning in notes.warnings:
        warn(warning)
    return problem


def _with_followers(
    problem: Problem,
    state: pl.DataFrame,
    source: str,
    options: HistoryOptions,
    notes: Notes,
    raise_capacity: bool,
) -> Problem:
    labels = pl.Series("name", problem.labels)
    found, strangers = _matched(labels, state)
    if found.is_null().all():
        raise InputError(
            f"{source}: has followers for none of the problem's creators, such as "
            f"{labels[0]!r}. Use the same names, or choose their column with "
            f"{options.spell('creator_column', 'NAME')}."
        )
    for names, words in (
        (labels.filter(found.is_null()), "have no value in it, and keep their followers"),
        (strangers, "are not in the problem, and are ignored"),
    ):
        if len(names):
            notes.warn(f"{source}: {len(names):,} creator(s), such as {names[0]!r}, {words}.")
    followers = np.where(found.is_null(), problem.followers, found.to_numpy())
    capacity = np.asarray(problem.capacity)
    if len(above := np.flatnonzero(followers > capacity)):
        first = int(above[0])
        cause = (
            f"{source}: {labels[first]!r} has {followers[first]:.12g} followers, above its "
            f"capacity of {capacity[first]:.12g}."
        )
        if not raise_capacity:
            raise InputError(f"{cause} Raise the capacity in the problem file.")
        notes.warn(f"{cause} {len(above):,} such creator(s) are taken to be full; calibrate again.")
    return problem.replace(followers=followers, capacity=np.maximum(capacity, followers))


def _with_recent_traffic(
    problem: Problem, source: str, options: HistoryOptions, notes: Notes, time_unit: str | None
) -> Problem:
    """Renew usual traffic where it is known. Traffic that was its sum stays so."""
    try:
        history, found = read_history([source], options)
    except InputError as error:
        notes.warn(f"Usual traffic stays as it was. {error}")
        return problem
    notes.include(found)
    recent = _named(history.names, usual_traffic(history))
    # One row alone says nothing of a creator's traffic.
    recent = recent.filter(history.total(history.elapsed, history.usable) > 0)
    daily = _matched(pl.Series("name", problem.labels), recent)[0].to_numpy()
    known = ~np.isnan(daily)

    before = np.asarray(each(problem, "usual_traffic"))
    count = np.asarray(each(problem, "count"))
    is_sum = problem.traffic.ndim == 0 and np.isclose(problem.traffic, count @ before, rtol=1e-9)
    days = days_in(time_unit)
    if days is None and is_sum:
        notes.warn(
            f"{source}: the time unit {time_unit!r:.40} has no known length, so the history renews "
            f"the creators' shares of traffic but not its total. Use {', '.join(DAYS_IN_UNIT)}."
        )
    usual = np.where(known, daily * (days or 1.0), before)
    keeps_its_scale = days is None or not is_sum
    if keeps_its_scale and usual[known].any() and before[known].any():
        usual[known] *= (count * before)[known].sum() / (count * usual)[known].sum()
    traffic = count @ usual if is_sum else problem.traffic
    limits = _share_limits_now(problem, history, usual, source, notes)
    return problem.replace(usual_traffic=usual, traffic=traffic, **limits)


def _share_limits_now(
    problem: Problem, history: History, usual: np.ndarray, source: str, notes: Notes
) -> dict[str, np.ndarray]:
    """A share of zero for the creators who have left, and none of that for those who are back."""
    labels = pl.Series("name", problem.labels)
    left = _matched(labels, _named(history.names, has_left(history) * 1.0))[0].to_numpy() == 1
    floor, cap = (np.asarray(each(problem, field)) for field in ("min_share", "max_share"))
    had_left = (cap == 0) & (np.asarray(each(problem, "usual_traffic")) == 0)
    is_back = had_left & (usual > 0)
    for changed, words in ((left & ~had_left, "have left, and get nothing"), (is_back, "are back")):
        if changed.any():
            first = labels[int(changed.argmax())]
            notes.warn(f"{source}: {changed.sum():,} creator(s), such as {first!r}, {words}.")
    if not (left.any() or is_back.any()):
        return {}
    return {
        "min_share": floor * ~left,
        "max_share": np.where(is_back, 1.0, cap * ~left),
        "min_traffic": np.asarray(each(problem, "min_traffic")) * ~left,
    }


def state_date(path: str | os.PathLike[str], options: HistoryOptions) -> str | None:
    """The last date of a state that is a whole history."""
    try:
        return last_date(read_history([path], options)[0])
    except InputError:
        return None


def _named(names: tuple[str, ...], values: np.ndarray | pl.Series) -> pl.DataFrame:
    """A history's creators with a value each. That of a nameless history has a null name."""
    name = pl.Series([None] if names == (LONE_NAME,) else names, dtype=pl.String)
    return pl.DataFrame({"name": name, "value": values})


def _listed(table: Table, options: HistoryOptions) -> pl.DataFrame:
    for role in ("creator", "followers"):
        if (chosen := options.column(role)) and table.find(chosen) is None:
            raise missing_column([table], [role], options)
    if (listed := listed_totals(table, options)) is None:
        is_named = creator_columns(table, options)[0] is not None or len(table) < 2
        raise missing_column([table], ["followers" if is_named else "creator"], options)
    return listed.rows.select(name="label", value="followers")


def _latest(
    tables: list[Table], options: HistoryOptions, notes: Notes, fitted_until: str | None
) -> pl.DataFrame:
    """Each creator's last count of followers in a history."""
    rows, creators, sources, _ = follower_rows([tables], ["followers"], options, notes)
    names = creators.names
    if notes.kinds["followers"] != "totals" and options.start_followers is None:
        raise InputError(
            f"{sources[0].name}: {notes.headings['followers']} holds new followers, not totals. "
            "Give a table with each creator's name and followers."
        )
    if fitted_until is not None and has_calendar_dates(sources):
        ends = rows.select(pl.col("time").max()).item()
        is_older = ends < parse_moment(fitted_until, "calibration.last_date") - _SECOND
        if is_older:
            notes.warn(
                f"{sources[0].name}: ends on {moment_text(ends)}, but the problem was fitted to a "
                f"history that ends on {fitted_until}. The plan starts from the older followers; "
                "give a newer export, or leave out --state."
            )
    latest = rows.group_by("creator", maintain_order=True).agg(
        pl.col("followers").drop_nulls().last()
    )
    return _named(tuple(names[number] for number in latest["creator"]), latest["followers"])


def _matched(labels: pl.Series, given: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """The value for each label, and the names that match none. A nameless row is the first's."""
    names = given["name"].fill_null(labels[0])
    row = pl.Series(Directory(tuple(names)).find(labels)).replace(-1, None)
    is_used = pl.int_range(len(given), eager=True).is_in(row.drop_nulls().implode())
    return given["value"].gather(row), names.filter(~is_used)
