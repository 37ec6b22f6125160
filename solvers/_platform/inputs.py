"""Read all that a weekly run is given, before anything is worked out or stored."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.creator_values import read_categories, read_roster
from jaxalloc._io.files.rules_file import Rules
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import History, read_history
from jaxalloc._io.log.read import RankerLog, log_files, read_log
from jaxalloc._results.notices import Notice, Notices
from jaxalloc.solvers._platform.evidence.gather import require_dates
from jaxalloc.solvers._platform.evidence.repair import without_late_strays


@dataclass(frozen=True)
class WeeklySources:
    """Where a run's inputs are. `replan` documents them.

    `weights` are the views that each slot brings, and `as_of` is in days since 1970.
    """

    history: Sequence[Any]
    reading: HistoryOptions = field(default_factory=HistoryOptions)
    requests: Any = None
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    roster: Any = None
    as_of: float | None = None

    def paths(self, rules: Rules) -> list[str | os.PathLike[str]]:
        """Every file that is read, but the rules themselves."""
        logs = [] if self.requests is None else log_files(self.requests)
        sources = [*self.history, *logs, self.roster, rules.category_table]
        return [one for one in sources if isinstance(one, str | os.PathLike)]


@dataclass(frozen=True)
class WeeklyInputs:
    """What the sources hold. Each is `None` if it was not given."""

    history: tuple[History, Notes] | None
    log: RankerLog | None
    categories: pl.DataFrame | None
    roster: pl.DataFrame | None
    notices: tuple[Notice, ...]


def read_inputs(sources: WeeklySources, rules: Rules) -> WeeklyInputs:
    """Read and check every input."""
    notices, reading = Notices(), sources.reading
    history = log = categories = roster = None
    if sources.history or sources.requests is None:
        rows, notes = read_history(sources.history, reading)
        require_dates(rows)
        for warning in notes.warnings:
            notices.add("rows_left_out" if warning in notes.remarks else "reading", warning)
        history = without_late_strays(rows, notices), notes
    if sources.requests is not None:
        log = read_log(sources.requests, reading, notices)
        _check_log(log, history is not None, notices)
    if rules.category_table is not None:
        table, column = rules.category_table, rules.category_column
        categories = read_categories(table, column, reading, notices.of_reading)
    if sources.roster is not None:
        roster = read_roster(sources.roster, reading, notices.of_reading)
    return WeeklyInputs(history, log, categories, roster, tuple(notices))


def _check_log(log: RankerLog, has_history: bool, notices: Notices) -> None:
    """Say what a log lacks for a plan of boosts."""
    if "followed" not in log.rows:
        if not has_history:
            raise InputError(
                f"{log.source}: has no column 'followed', so it gives no history. Add the columns "
                "date, shown and followed, or give a history too."
            )
        notices.add(
            "log_without_follows",
            f"{log.source}: has no column 'followed', so the plan rests on totals and has no "
            "boosts. With date, shown and followed, it would show what a view at the margin wins.",
        )
    elif "shown" not in log.rows and "score" in log.rows and not log.rows["followed"].all():
        notices.add(
            "log_incomplete",
            f"{log.source}: has scores but no column 'shown', so every row is taken for a view. If "
            "some were only candidates, add that column; if none was, add it with true in every "
            "row.",
        )
    if "followed" in log.rows and not log.has_candidates:
        notices.add(
            "log_without_candidates",
            f"{log.source}: holds only what was shown, which gives followers per view. With the "
            "scores of the candidates that were not shown, the plan would have boosts, go by what "
            "a view at the margin wins, and measure that on viewers.",
        )
