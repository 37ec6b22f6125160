"""Find the few rows that are dated far from all others, as a mistyped year is."""

import datetime
from dataclasses import replace

import numpy as np
import polars as pl

from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.source import Source

# A gap sets rows apart if it passes both. A later row would take half of the four weeks that
# usual traffic is measured over.
_GAP_DAYS, _GAP_STEPS = 14, 2.5
# More dates than this in one place are a second export, and no slip.
_MOST_DATES = 2
# With fewer dates than this there is no usual step to go by.
_LEAST_DATES = 5
# A wrong year moves a row at least this far from a history of half a year.
_FAR_DAYS = 180
_EPOCH = datetime.date(1970, 1, 1)


def without_stray_dates(sources: list[Source], notes: Notes) -> list[Source]:
    """Leave out rows whose date is surely wrong, and warn of those whose date may be.

    A late date of a few creators would make all the others look as if they had stopped.
    """
    rows = pl.concat(
        source.rows.select("creator", "day", "row", source=number)
        for number, source in enumerate(sources)
    )
    days = rows["day"].unique().sort().to_numpy()
    if len(days) <= _LEAST_DATES:
        return sources
    step = float(np.median(np.diff(days)))
    main = _main_days(days, step)
    is_main = pl.col("day").is_between(main[0], main[-1])
    others = rows.filter(is_main)
    wrong = []
    for (day,), strays in rows.filter(~is_main).group_by("day", maintain_order=True):
        distance = max(day - main[-1], main[0] - day)
        is_late = day > main[-1]
        first = strays.row(0, named=True)
        finding = (
            f"{sources[first['source']].name}, row {first['row']}: the date {moment_text(day)} is "
            f"{distance:,.0f} days {'after' if is_late else 'before'} the rest of the history"
        )
        present = others.filter(pl.col("day") >= main[-1] - step)["creator"].n_unique()
        is_of_few = is_late and 2 * strays["creator"].n_unique() <= present
        if is_of_few or (distance > _FAR_DAYS and _fills_a_hole(strays, others, main, step)):
            wrong.append(day)
            notes.warn(f"{finding}, so its {len(strays):,} row(s) are left out. Correct the date.")
        elif is_late or distance > _FAR_DAYS:
            notes.warn(f"{finding}. Correct it if it is mistyped.")
    return [_without_days(source, wrong) for source in sources] if wrong else sources


def _main_days(days: np.ndarray, step: float) -> np.ndarray:
    """The days without any lone ones beyond a wide gap at either end."""
    is_wide = np.diff(days) > max(_GAP_DAYS, _GAP_STEPS * step)
    runs = np.split(days, np.flatnonzero(is_wide) + 1)
    long = [run for run in runs if len(run) > _MOST_DATES]
    main = days[(days >= long[0][0]) & (days <= long[-1][-1])] if long else days[:0]
    strays = len(days) - len(main)
    return main if len(main) >= max(_LEAST_DATES, 4 * strays) else days


def _fills_a_hole(
    strays: pl.DataFrame, others: pl.DataFrame, main: np.ndarray, step: float
) -> bool:
    """Whether the same day of another year lies in the history, where its creators have no row."""
    date, first, last = (_EPOCH + datetime.timedelta(d) for d in (strays["day"][0], *main[[0, -1]]))
    own_days = others.join(strays, on="creator", how="semi")["day"].to_numpy()
    for year in range(max(first.year - 1, datetime.MINYEAR), min(last.year + 2, datetime.MAXYEAR)):
        day = (datetime.date(year, date.month, 1) - _EPOCH).days + date.day - 1
        is_within = main[0] - step <= day <= main[-1] + step
        if is_within and not (np.abs(own_days - day) < step / 2).any():
            return True
    return False


def _without_days(source: Source, days: list[float]) -> Source:
    is_stray = source.rows["day"].is_in(days)
    source.table.account.leave_out(source.rows["row"].filter(is_stray), "dated far from the rest")
    return replace(source, rows=source.rows.filter(~is_stray))
