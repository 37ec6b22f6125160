"""The web page of `replan`."""

from collections.abc import Sequence

import numpy as np

from jaxalloc._words import plural
from jaxalloc.plots._weeks import RATIOS, draw_record, draw_response
from jaxalloc.scripts import _replan_wording as wording
from jaxalloc.scripts._amounts import amount, rounded, span
from jaxalloc.scripts._answer import moves
from jaxalloc.scripts._reasons import with_departed
from jaxalloc.scripts._report.creators import against_usual
from jaxalloc.scripts._report.html import HtmlTable, fill, image, new_axes
from jaxalloc.scripts._report.rules import category_table, rule_table, with_categories
from jaxalloc.scripts._trade import Width, trade_table
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.result import Replan

# The table of past plans has so many rows, a quarter of a year's. The chart has them all.
_LATEST_PLANS = 13


def render_weekly(
    found: Replan, choices: PlanChoices, top: int, widths: Sequence[Width] = ()
) -> str:
    """The page. Its long tables start with `top` rows."""
    rates = found.calibration.to_frame().select("name", "growth")
    rows = with_departed(found.to_frame(), found.calibration.departed)
    rows = with_categories(rows, found._problem).join(rates, "name", "left", maintain_order="left")
    response = draw_response(found._belief.draws.at(RATIOS), new_axes())
    return fill(
        "weekly.html",
        plan=found,
        action=[moves(rows), "The views go to the creators whose extra views are worth the most."],
        promise=_promise(found),
        record=_record(found),
        warnings=wording.warnings(found),
        record_chart=_record_chart(found) if found.past else None,
        past=HtmlTable(wording.PAST_HEADINGS, wording.past_rows(found)[::-1][:_LATEST_PLANS]),
        response=[*wording.response(found), wording.learning(found)],
        response_chart=image(response),
        rules=rule_table(wording.rules(found, choices)),
        categories=category_table(rows, top),
        trade=trade_table(widths),
        creators=against_usual(rows, top),
        notes=[*wording.notes(found), *_on_delivery(found)],
        on_the_fit=[found.calibration.backtest.verdict, *wording.notes_on_the_fit(found)],
    )


def _promise(found: Replan) -> list[str]:
    lines = [
        f"{rounded(found.extra_followers.value)} extra followers",
        f"That is on top of usual growth (95 % interval: {span(found.extra_followers)}).",
    ]
    if change := wording.both_sides(found):
        lines.append(f"Against usual traffic that is {change}.")
    if not (found.is_measured or found.has_boosts):
        lines.append("It rests on an assumed response to extra traffic, not yet measured.")
    return lines


def _record(found: Replan) -> list[str]:
    if not found.past:
        return ["No past plan has run yet.", "Next period's page will say what this one won."]
    promised = sum(one.promised.value for one in found.past)
    lines = [
        f"{rounded(found.won_so_far.value)} extra followers",
        f"That is the estimate for {plural(len(found.past), 'plan')} since {found.past[0].start} "
        f"(95 % interval: {span(found.won_so_far)}).",
        f"The promise was {rounded(promised)} followers.",
    ]
    is_assumed = any(one.basis == "assumption" for one in found.past)
    lines += wording.beside_followers(found)
    return [*lines, "This too rests on the assumed response."] if is_assumed else lines


def _on_delivery(found: Replan) -> list[str]:
    if not any(one.delivered.value for one in found.past):
        return []
    doubled = np.exp2(found.delivered.value)
    return [f"Creators who were to get twice their usual traffic got {doubled:.2f} times it."]


def _record_chart(found: Replan) -> str:
    axes = draw_record(found.past, new_axes())
    axes.yaxis.set_major_formatter(lambda value, _: amount(value))
    return image(axes)
