"""Bring a problem up to date with the latest followers."""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.columns import (
    GAINS,
    HEADINGS,
    creator_columns,
    has_column,
    known_headings,
    missing_column,
)
from jaxalloc._io.history.merge import Notes, merge
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import dated_sources, read_history
from jaxalloc._io.history.usual import usual_traffic
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.totals import without_totals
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
    table = read_table(path, known_headings(options), options)
    is_history = has_column(table, "date", options)
    state = _latest(table, options) if is_history else _listed(table, options)
    labels = pl.Series("name", problem.labels).str.strip_chars().str.normalize("NFC")
    if creator_columns(table, options)[0] is None:
        if problem.size > 1 or len(state) > 1:
            raise missing_column([table], "creator", options)
        state = state.with_columns(name=labels)
    found = labels.to_frame().join(state, on="name", how="left", maintain_order="left")["followers"]
    if found.is_null().all():
        raise InputError(
            f"{table.source}: has followers for none of the problem's creators, such as "
            f"{labels[0]!r}. Use the same names, or choose their column with "
            f"{options.spell('creator_column', 'NAME')}."
        )
    strangers = state.join(labels.to_frame(), on="name", how="anti")["name"]
    for names, words in (
        (labels.filter(found.is_null()), "have no value in it, and keep their followers"),
        (strangers, "are not in the problem, and are ignored"),
    ):
        if len(names):
            warn(f"{table.source}: {len(names):,} creator(s), such as {names[0]!r}, {words}.")
    followers = np.where(found.is_null(), problem.followers, found.to_numpy())
    capacity = np.asarray(problem.capacity)
    if len(above := np.flatnonzero(followers > capacity)):
        first = int(above[0])
        cause = (
            f"{table.source}: {labels[first]!r} has {followers[first]:.12g} followers, above its "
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
    recent = pl.DataFrame({"name": history.names, "usual": usual_traffic(history)})
    if creator_columns(table, options)[0] is None:
        recent = recent.with_columns(name=labels)
    # One row alone says nothing of a creator's traffic.
    recent = recent.filter(history.total(history.elapsed, history.usable) > 0)
    found = labels.to_frame().join(recent, on="name", how="left", maintain_order="left")["usual"]
    return _with_usual_traffic(problem, found.to_numpy())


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
    totals = [heading for heading in HEADINGS["followers"] if heading not in GAINS]
    column = table.find(*([options.followers_column] if options.followers_column else totals))
    if column is None:
        raise missing_column([table], "followers", options)
    _, name = creator_columns(table, options)
    table = without_totals(table, name, [column])
    followers = read_numbers(table, [column], [column])[column]
    table.refuse(column, ~followers.is_finite() | (followers < 0), "give a number, zero or more")
    if name is None:
        return pl.DataFrame({"followers": followers})
    names = table.names(name)
    table.refuse(name, names.is_null(), "say whose row it is")
    table.refuse(name, ~names.is_first_distinct(), "that is repeated. Keep one row a creator")
    return pl.DataFrame({"name": names, "followers": followers})


def _latest(table: Table, options: HistoryOptions) -> pl.DataFrame:
    (source,), notes = dated_sources([[table]], ["followers"], options), Notes()
    source = replace(source, headings={"followers": source.headings["followers"]})
    rows, names = merge([source], options, notes)
    if notes.kinds["followers"] != "totals":
        raise InputError(
            f"{table.source}: {source.headings['followers']} holds new followers, not totals. Give "
            "a table with each creator's name and followers."
        )
    latest = rows.group_by("creator", maintain_order=True).agg(
        pl.col("followers").drop_nulls().last()
    )
    return pl.DataFrame({"name": names, "followers": latest["followers"]})
