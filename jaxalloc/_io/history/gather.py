"""From the tables of each input to the sources of a history."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from jaxalloc._io.history.columns import best_column, metric_columns, missing_column
from jaxalloc._io.history.layout import OTHER_METRIC, is_dated, plain_tables
from jaxalloc._io.history.meaning import REVENUES
from jaxalloc._io.history.names import with_one_creator_column
from jaxalloc._io.history.notes import Notes, TableUse
from jaxalloc._io.history.options import BY_FILE, NO_COLUMN, HistoryOptions
from jaxalloc._io.history.snapshots import dated_by_name
from jaxalloc._io.history.source import HELD_ELSEWHERE, Source, read_source
from jaxalloc._io.history.stated import listed_totals, noted_totals
from jaxalloc._io.history.view_log import read_view_log
from jaxalloc._io.tables.dates.yearless import on_one_calendar
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.totals import is_total_word


def gather(
    inputs: Sequence[list[Table]], needed: list[str], options: HistoryOptions, notes: Notes
) -> tuple[list[Source], list[Source]]:
    """The dated sources, and the stated totals. Sheets may be idle, but a whole input may not."""
    inputs = dated_by_name(inputs, options, notes)
    found = [_of_one_input(tables, options, notes) for tables in inputs]
    sources = [source for dated, _ in found for source in dated]
    absent = [role for role in needed if not any(role in source.headings for source in sources)]
    for tables, (dated, stated) in zip(inputs, found, strict=True):
        # Meta's files of other metrics are known for what they are by their title.
        is_other = all(t.titles and best_column(t, "value", options) is not None for t in tables)
        if not dated and not ((stated or is_other) and sources):
            has_dates = any(is_dated(table, options) for table in tables)
            held = {role for table in tables for role in metric_columns(table, options)}
            lacking = ["date"] * (not has_dates) + [role for role in absent if role not in held]
            raise missing_column(tables, lacking or needed[:1], options)
    every = [table for tables in inputs for table in tables]
    for role in ("date", "creator", "traffic", "followers", *REVENUES):
        chosen = options.column(role)
        if (
            chosen
            and chosen not in (NO_COLUMN, BY_FILE)
            and not (role == "traffic" and options.constant_traffic)
        ):
            is_titled = any(
                own.has("chosen") for s in sources for key, own in s.meanings.items() if key == role
            )
            if not is_titled and all(table.find(chosen) is None for table in every):
                absent.insert(0, role)
    if absent:
        raise missing_column(every, absent, options)
    sources = with_one_creator_column(sources, notes)
    dated_rows = on_one_calendar([s.rows for s in sources], ", ".join(s.name for s in sources))
    sources = [replace(source, rows=rows) for source, rows in zip(sources, dated_rows, strict=True)]
    return sources, [source for _, stated in found for source in stated]


def _of_one_input(
    tables: list[Table], options: HistoryOptions, notes: Notes
) -> tuple[list[Source], list[Source]]:
    files = Counter(table.path for table in tables)
    # An export may hold a file with a header and nothing else.
    read = [
        _sources(table, files[table.path] == 1, options, notes)
        if len(table) or len(tables) == 1
        else []
        for table in tables
    ]
    found, stated, parts = [source for own in read for source in own], [], set()
    for table, own in zip(tables, read, strict=True):
        notes.accounts.append((table.source, table.account))
        for note in table.code_page_note:
            notes.tell(note)
        for warning in table.warnings:
            notes.warn(warning)
        # A metric that only a file's name gives is the least sure.
        by_name = not table.titles and any(source.table is not table for source in own)
        parts |= {id(s) for s in own if s.breakdown or by_name or len(s.table) > len(table)}
        listed = None if own or is_dated(table, options) else listed_totals(table, options)
        dated, near = (sources[0] if sources else None for sources in (own, found))
        noted = [listed] if listed else list(noted_totals(table, dated, near, options))
        stated += noted
        notes.tables += [source.use for source in own + noted]
        if not own and not listed:
            table.account.leave_out(table.rows, "in a table without dated figures")
        if not own and not noted:
            notes.tables.append(
                TableUse(table.source, len(table), {}, [h for h in table.headings if h])
            )
            notes.tell(
                f"{table.source}: passed over, as it has no dated traffic, followers or revenue"
            )
    # Beside the main tables, an export may break their figures down, or sum them up.
    sums = {
        id(s)
        for s in found
        if is_total_word(s.table.path.stem) or is_total_word(s.table.sheet or "")
    }
    for spare in (parts, sums):
        held = {metric for source in found if id(source) not in spare for metric in source.headings}
        idle = {id(s): s for s in found if id(s) in spare and s.headings.keys() <= held}
        for source in idle.values():
            notes.tell(f"{source.name}: passed over, as other tables hold its figures")
            source.table.account.leave_out(source.rows["row"], HELD_ELSEWHERE)
            source.use.unused[:0], source.use.used = source.use.used, {}
        found = [source for source in found if id(source) not in idle]
    return found, stated


def _sources(table: Table, is_alone: bool, options: HistoryOptions, notes: Notes) -> list[Source]:
    """Those in one table: a log of views, or the plain tables that it is turned into."""
    if (log := read_view_log(table, options, notes)) is not None:
        return [log]
    plains = plain_tables(table, is_alone, options)
    found = [read_source(plain, options, notes) for plain in plains]
    for plain, source in zip(plains, found, strict=True):
        if source is None and any(found):
            plain.account.leave_out(plain.rows, OTHER_METRIC)
    return [source for source in found if source]
