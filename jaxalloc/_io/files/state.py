"""Bring a problem up to date with the latest followers."""

import os
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.matching import matched
from jaxalloc._io.history.columns import creator_columns, missing_column
from jaxalloc._io.history.layout import is_dated
from jaxalloc._io.history.meaning import KnownHeadings
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.owners import LONE_NAME
from jaxalloc._io.history.read import follower_rows, read_history
from jaxalloc._io.history.stated import listed_totals
from jaxalloc._io.history.usual import last_date, usual_traffic
from jaxalloc._io.tables.read import best_table, read_tables
from jaxalloc._io.tables.table import Table
from jaxalloc._problem import Problem, each


def with_state(
    problem: Problem,
    path: str | os.PathLike[str],
    options: HistoryOptions | None = None,
    *,
    warn: Callable[[str], None],
    raise_capacity: bool = False,
) -> Problem:
    """The problem with the followers in a table of names and followers, or in a history.

    A history with traffic also renews usual traffic, where the problem has that.
    With `raise_capacity`, for a capacity that is only an estimate, followers above it lift it.
    """
    options = options or HistoryOptions()
    known = KnownHeadings(options)
    tables, source = read_tables(path, known, options), os.fspath(path)
    for note in dict.fromkeys(note for table in tables for note in table.code_page_note):
        warn(f"{note}.")
    is_history = any(is_dated(table, options) for table in tables)
    state = _latest(tables, options) if is_history else _listed(best_table(tables, known), options)
    labels = pl.Series("name", problem.labels)
    if state["name"].has_nulls() and problem.size > 1:
        raise missing_column(tables, "creator", options)
    found, strangers = matched(labels, state)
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
            warn(f"{source}: {len(names):,} creator(s), such as {names[0]!r}, {words}.")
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
        warn(f"{cause} {len(above):,} such creator(s) are taken to be full; calibrate again.")
    problem = problem.replace(followers=followers, capacity=np.maximum(capacity, followers))
    if problem.usual_traffic is None or not is_history:
        return problem
    try:
        history, _ = read_history([path], options)
    except InputError as error:
        warn(f"Usual traffic stays as it was. {error}")
        return problem
    recent = _named(history.names, usual_traffic(history))
    # One row alone says nothing of a creator's traffic.
    recent = recent.filter(history.total(history.elapsed, history.usable) > 0)
    return _with_usual_traffic(problem, matched(labels, recent)[0].to_numpy())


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


def _with_usual_traffic(problem: Problem, daily: np.ndarray) -> Problem:
    """Take the values that are known. Traffic that was the sum of usual traffic stays so."""
    before, count = (np.asarray(each(problem, field)) for field in ("usual_traffic", "count"))
    usual = np.where(np.isnan(daily), before, daily)
    is_sum = problem.traffic.ndim == 0 and np.isclose(problem.traffic, count @ before, rtol=1e-9)
    if not is_sum and daily[known := ~np.isnan(daily)].any() and before[known].any():
        # The problem's unit of time may not be a day, and only the proportions count.
        usual[known] *= before[known].sum() / daily[known].sum()
    traffic = count @ usual if is_sum else problem.traffic
    return problem.replace(usual_traffic=usual, traffic=traffic)


def _listed(table: Table, options: HistoryOptions) -> pl.DataFrame:
    for role in ("creator", "followers"):
        if (chosen := options.column(role)) and table.find(chosen) is None:
            raise missing_column([table], role, options)
    if (listed := listed_totals(table, options)) is None:
        is_named = creator_columns(table, options)[0] is not None or len(table) < 2
        raise missing_column([table], "followers" if is_named else "creator", options)
    return listed.rows.select(name="label", value="followers")


def _latest(tables: list[Table], options: HistoryOptions) -> pl.DataFrame:
    notes = Notes()
    rows, names, sources = follower_rows([tables], ["followers"], options, notes)
    if notes.kinds["followers"] != "totals" and options.start_followers is None:
        raise InputError(
            f"{sources[0].name}: {notes.headings['followers']} holds new followers, not totals. "
            "Give a table with each creator's name and followers."
        )
    latest = rows.group_by("creator", maintain_order=True).agg(
        pl.col("followers").drop_nulls().last()
    )
    return _named(tuple(names[number] for number in latest["creator"]), latest["followers"])
