"""Close the accounts of a reading: what became of every row, sheet and member of an archive."""

from collections import Counter
from dataclasses import dataclass

import polars as pl

from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.source import Source
from jaxalloc._io.tables.account import LeftOut

# More sheets and files than this are counted in the readings, and named only by `read`.
_MOST_NAMED = 10


@dataclass(frozen=True)
class Account:
    """How many rows a table has beside its header, how many are used, and why the rest are not."""

    source: str
    rows: int
    used: int
    left_out: list[LeftOut]


def enter(sources: list[Source], rows: pl.DataFrame, reason: str | None) -> None:
    """Enter rows, by their `source` and `row`, as left out for a reason, or as used without one."""
    for (number,), own in rows.select("source", "row").partition_by("source", as_dict=True).items():
        account = sources[number].table.account
        if reason is None:
            account.use(own["row"])
        else:
            account.leave_out(own["row"], reason)


def close_accounts(
    sources: list[Source], merged: pl.DataFrame, kept: pl.DataFrame, notes: Notes
) -> None:
    """Enter the `merged` rows by whether the `kept` history reaches them, and tell the user."""
    ends = kept.group_by("creator").agg(end=pl.col("time").max())
    merged = merged.join(ends, on="creator", how="left")
    time, end = pl.col("time"), pl.col("end")
    enter(sources, merged.filter(time <= end), None)
    enter(sources, merged.filter(end.is_null()), "its creator has no count of followers")
    late = merged.filter(time > end)
    enter(sources, late, "after its creator's last count of followers")

    reasons: Counter[str] = Counter()
    for account in accounts(notes):
        reasons.update({entry.reason: entry.rows for entry in account.left_out})
    if reasons:
        listed = "; ".join(f"{count:,} ({reason})" for reason, count in reasons.items())
        notes.tell(f"rows left out: {listed}")
    for name, reason in notes.passed_over[:_MOST_NAMED]:
        notes.tell(f"{name}: passed over ({reason})")
    if unnamed := notes.passed_over[_MOST_NAMED:]:
        notes.tell(f"{len(unnamed):,} more sheets or files: passed over")


def accounts(notes: Notes) -> list[Account]:
    """That of each table in the input."""
    return [
        Account(source=source, rows=own.rows, used=own.used, left_out=own.left_out())
        for source, own in notes.accounts
    ]
