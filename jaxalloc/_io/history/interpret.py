"""Settle what each table's numbers are, before the tables are put together.

Afterwards `traffic` and `gain` hold counts, and `traffic_total` and `followers` running totals.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history import totals_or_counts
from jaxalloc._io.history.meaning import INCOMES, REVENUES
from jaxalloc._io.history.notes import KINDS, Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.source import HELD_ELSEWHERE, Source
from jaxalloc._io.history.traffic import SKIPPED_STEP
from jaxalloc._io.tables.headings import heading_key

# With fewer steps a table is judged together with the others of its heading.
_ENOUGH_STEPS = 12
# In a real weekly panel, 3 % of the steps in views are negative. Far more means another column.
_MOST_NEGATIVE = 0.2


def interpret(
    sources: list[Source], stated: pl.DataFrame, options: HistoryOptions, notes: Notes
) -> list[Source]:
    """The sources with each metric under the name of its kind."""
    sources = _without_rivals(sources, "traffic", options, notes)
    level = options.start_followers or None
    judges = {
        "traffic": partial(totals_or_counts.traffic_reading, options=options),
        "followers": partial(
            totals_or_counts.followers_reading, options=options, start=level, stated=stated
        ),
    }
    for metric, judge in judges.items():
        for n, kind in _kinds(sources, metric, judge, options).items():
            source, heading = sources[n], sources[n].headings[metric]
            notes.read(metric, heading, kind)
            if heading in source.use.used:
                source.use.used[heading] += f", {KINDS[kind]}"
            if (metric, kind) == ("followers", "counts"):
                sources[n] = (
                    source.without("gain") if "gain" in source.headings else source
                ).renamed(metric, "gain")
            else:
                _check_negative(source, metric, kind, notes)
                if (metric, kind) == ("traffic", "totals"):
                    sources[n] = source.renamed(metric, "traffic_total")
                elif kind == "daily":
                    _refuse_skipped_range(source, options)
                    notes.kinds[metric] = kind
    for metric in ("gain", "ad_revenue"):
        sources = _without_rivals(sources, metric, options, notes)
    sources = _with_net_gains(sources, notes)
    for source in sources:
        if not source.headings:
            source.table.account.leave_out(source.rows["row"], HELD_ELSEWHERE)
    return [_with_revenue_apart(source) for source in sources if source.headings]


def _kinds(
    sources: list[Source], metric: str, judge: Callable[..., str], options: HistoryOptions
) -> dict[int, str]:
    """Each table's own verdict where it has one, else that of all tables with its heading."""
    groups: dict[str, list[int]] = {}
    for n, source in enumerate(sources):
        if metric in source.headings:
            groups.setdefault(heading_key(source.headings[metric]), []).append(n)

    def series(numbers: list[int]) -> pl.DataFrame:
        rows = pl.concat(sources[n].rows.select("creator", "time", metric) for n in numbers)
        if options.repeats == "sum":
            return (
                rows.drop_nulls()
                .group_by("creator", "time")
                .agg(pl.col(metric).sum(), size=pl.len())
                .filter(pl.col("size") == pl.col("size").median().over("creator").ceil())
                .sort("creator", "time")
            )
        rows = rows.sort("creator", "time", maintain_order=True)
        when = pl.col("creator", "time")
        return rows.filter(pl.any_horizontal(when.ne_missing(when.shift())))

    kinds = {}
    for numbers in groups.values():
        for n in numbers if len(numbers) > 1 else ():
            if totals_or_counts.moves(rows := series([n]), metric) >= _ENOUGH_STEPS:
                try:
                    kinds[n] = judge(rows, sources[n])
                except InputError:
                    continue
        if left := [n for n in numbers if n not in kinds]:
            verdicts = {kinds[n] for n in numbers if n in kinds}
            kinds |= dict.fromkeys(
                left,
                verdicts.pop()
                if len(verdicts) == 1
                else judge(series(left if verdicts else numbers), sources[left[0]]),
            )
    return dict(sorted(kinds.items()))


def _check_negative(source: Source, metric: str, kind: str, notes: Notes) -> None:
    """A few negative counts of traffic are deleted videos. Anything else is refused."""
    negative = source.rows.filter(pl.col(metric) < 0)
    if not len(negative):
        return
    first = negative.row(0, named=True)
    finding = f"{source.name}, row {first['row']}: {source.headings[metric]} is {first[metric]:g}"
    are_few = len(negative) <= max(1, _MOST_NEGATIVE * len(source.rows))
    if kind == "totals" or not are_few:
        raise InputError(f"{finding}; it cannot be negative. Correct it, or leave the cell empty.")
    notes.remark(
        f"{finding}, as after videos are deleted. The traffic of {len(negative):,} such row(s) is "
        "left out."
    )


def _refuse_skipped_range(source: Source, options: HistoryOptions) -> None:
    """Ranges that leave a gap may lack a row, or may have been written for the last days only."""
    if options.traffic_as or "ranged" not in source.rows:
        return
    rows = source.rows.sort("creator", "day")
    gap = pl.col("day").diff().over("creator")
    for after in rows.filter(gap > SKIPPED_STEP * gap.median()).head(1).iter_rows(named=True):
        raise InputError(
            f"{source.name}, row {after['row']}: its range of dates does not follow on from the "
            f"last. Add the missing row. Or give {options.spell('traffic_as', 'daily')} to leave "
            f"its traffic out of the fit, or {options.spell('traffic_as', 'counts')} if that is "
            "all the traffic since the row before."
        )


def _without_rivals(
    sources: list[Source], metric: str, options: HistoryOptions, notes: Notes
) -> list[Source]:
    """Of tables with views and with reach for the same days, keep the better measure."""
    ranks = sorted({s.meanings[metric].rank for s in sources if metric in s.headings})
    sources = list(sources)
    for rank in ranks[1:] if options.repeats != "sum" else ():
        better = [s for s in sources if metric in s.headings and s.meanings[metric].rank < rank]
        covered = pl.concat(s.rows.drop_nulls(metric).select("creator", "day") for s in better)
        for n, source in enumerate(sources):
            if metric in source.headings and source.meanings[metric].rank == rank:
                shared = len(source.rows.join(covered, on=["creator", "day"], how="semi"))
                # A later export under another heading may overlap, and holds the other metrics too.
                is_sequel = len(source.headings) > 1 and shared < len(source.rows)
                if 2 * shared > min(len(source.rows), len(covered)) and not is_sequel:
                    notes.tell(
                        f"{source.name}: {source.headings[metric]!r} is left unused, in favour "
                        f"of {better[0].headings[metric]!r}"
                    )
                    sources[n] = source.without(metric)
    return sources


def _with_net_gains(sources: list[Source], notes: Notes) -> list[Source]:
    """Take followers lost off gross gains. Plain "Subscribers" is net already; "Follows" is not."""
    losses = [s for s in sources if "lost" in s.headings]
    apart = [s for s in losses if not s.headings.keys() & {"gain", "followers"}]
    found = []
    for source in sources:
        if "gain" in source.headings and (own := [source] if "lost" in source.headings else apart):
            gain, loss = source.meanings["gain"], own[0].meanings["lost"]
            is_plain = gain.has("followers", "subscribers") and not gain.has("gained")
            is_net = (
                gain.has("net")
                or is_plain
                and (not loss.has("unfollows") or (source.rows["gain"] < 0).any())
            )
            if is_net:
                notes.tell(
                    f"followers lost: not taken off {source.headings['gain']!r}, which is net"
                )
            else:
                notes.tell("followers lost: taken off those gained")
                rows = source.rows if own[0] is source else _with_losses(source.rows, own)
                source = replace(
                    source,
                    rows=rows.with_columns(gain=pl.col("gain") - pl.col("lost").abs().fill_null(0)),
                    headings={k: v for k, v in source.headings.items() if k != "lost"},
                )
        if "lost" in source.headings:
            is_used = any(source is other for other in apart) and any(
                "gain" in s.headings for s in sources
            )
            source = (
                replace(source, headings={k: v for k, v in source.headings.items() if k != "lost"})
                if is_used
                else source.without("lost")
            )
        found.append(source)
    return found


def _with_losses(rows: pl.DataFrame, losses: list[Source]) -> pl.DataFrame:
    """Losses from tables of their own. One on a day that the gains leave out still counts."""
    lost = pl.concat(s.rows.select("creator", "day", "lost") for s in losses).unique(
        ["creator", "day"]
    )
    is_within = pl.col("day").is_between(rows["day"].min(), rows["day"].max())
    lost = lost.filter(is_within)
    for source in losses:
        source.table.account.use(source.rows.filter(is_within)["row"])
        source.table.account.leave_out(source.rows["row"], "a loss outside the dates of the gains")
    rows = rows.with_columns(is_own=True).join(
        lost, on=["creator", "day"], how="full", coalesce=True
    )
    return rows.with_columns(
        time=pl.coalesce("time", "day"), gain=pl.when("is_own").then("gain").otherwise(0)
    )


def _with_revenue_apart(source: Source) -> Source:
    """Name revenue "metric:income:kind": incomes add up, and each kind is judged on its own."""
    for metric in source.headings.keys() & REVENUES:
        own = source.meanings[metric]
        income = (
            ""
            if " + " in source.headings[metric]
            else "+".join(sorted(own.concepts & {*INCOMES[1:]}))
        )
        source = source.renamed(
            metric, f"{metric}:{income}:{own.has('total') or 'traffic_total' in source.headings}"
        )
    return source
