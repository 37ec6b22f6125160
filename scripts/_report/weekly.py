"""The web page of `replan`."""

from collections.abc import Sequence

import polars as pl

from jaxalloc.plots._weeks import RATIOS, draw_record, draw_response, draw_trade
from jaxalloc.scripts._answer import replan_wording as wording
from jaxalloc.scripts._answer.amounts import amount, share, signed_share
from jaxalloc.scripts._answer.reasons import with_departed
from jaxalloc.scripts._answer.so_far import has_shipped, is_measured
from jaxalloc.scripts._answer.trade import Width, trade_table
from jaxalloc.scripts._report.creators import against_usual
from jaxalloc.scripts._report.html import HtmlTable, fill, image, new_axes
from jaxalloc.scripts._report.rules import category_table, rule_table, with_categories
from jaxalloc.solvers import Replan
from jaxalloc.solvers._platform.decide.choices import PlanChoices

# The table of past plans has so many rows, a quarter of a year's. The chart has them all.
_LATEST_PLANS = 13


def render_weekly(
    found: Replan,
    choices: PlanChoices,
    top: int,
    widths: Sequence[Width] = (),
    origin: str = "",
) -> str:
    """The page. Its long tables start with `top` rows, and `origin` is said beneath its title."""
    rows = with_departed(found.to_frame(), found.calibration.departed)
    rows = with_categories(rows, found.problem).with_columns(found.rates().drop("name"))
    return fill(
        "weekly.html",
        plan=found,
        origin=origin,
        summary=wording.summary(found),
        record_chart=_record_chart(found) if found.past else None,
        past=_past_table(found),
        engagement=_engagement(found),
        response=None if found.has_boosts else _response(found),
        rules=rule_table(wording.rules(found, choices)),
        categories=category_table(rows, top),
        trade=trade_table(widths),
        creators=against_usual(rows, top),
        notes=wording.notes(found),
        on_the_fit=[found.calibration.backtest.verdict, *wording.notes_on_the_fit(found)],
    )


def _past_table(found: Replan) -> HtmlTable:
    rows = wording.past_rows(found)[::-1]
    earlier = len(rows) - _LATEST_PLANS
    rest = [f"{earlier:,} earlier", "", "", ""] if earlier > 0 else []
    return HtmlTable(wording.PAST_HEADINGS, rows[:_LATEST_PLANS], rest)


def _record_chart(found: Replan) -> str:
    measured = [one for one in found.past if has_shipped(one) and is_measured(one)]
    axes = draw_record(found.past, measured, new_axes())
    axes.yaxis.set_major_formatter(lambda value, _: amount(value))
    return image(axes)


def _response(found: Replan) -> tuple[str, list[str]]:
    chart = image(draw_response(found.response_at(RATIOS), new_axes()))
    return chart, [*wording.response(found), wording.learning(found)]


def _engagement(found: Replan) -> tuple[str, HtmlTable] | None:
    """The chart and the table of the trade between followers and engagement."""
    points = found.trade()
    if points.is_empty() or not found.usual["followers"] > 0:
        return None
    points = points.with_columns(
        pl.col(f"extra_{name}") / found.usual[name] for name in ("followers", "engagement")
    )
    parts = points.select("extra_engagement", "extra_followers").to_numpy()
    chart = image(draw_trade(parts, points["is_chosen"].arg_true()[0], new_axes()))
    rows = [
        [
            ("no limit" if limit is None else share(limit)) + " (this plan)" * is_chosen,
            signed_share(followers),
            signed_share(engagement),
        ]
        for limit, followers, engagement, is_chosen in points.iter_rows()
    ]
    return chart, HtmlTable(["Most engagement to give up", "Followers", "Engagement"], rows)
