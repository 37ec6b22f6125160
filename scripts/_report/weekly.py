"""The web page of `replan`."""

from typing import Any

import numpy as np
import polars as pl

from jaxalloc._words import whole
from jaxalloc.plots._weeks import draw_record, draw_response
from jaxalloc.scripts import _replan_wording as wording
from jaxalloc.scripts._gain import NO_CHANGE
from jaxalloc.scripts._report.html import fill, image, new_axes
from jaxalloc.scripts._report.wording import amount
from jaxalloc.scripts._trade import Width, trade_table
from jaxalloc.solvers._replan.result import Replan

# The response is drawn over the ratios that a plan's random part tries.
_RATIOS = np.linspace(0.5, 2, 61)


def render_weekly(found: Replan, top: int, widths: list[Width]) -> str:
    """The page, with the `top` largest changes each way."""
    record = None
    if found.past:
        axes = draw_record(found.past, new_axes())
        axes.yaxis.set_major_formatter(lambda value, _: amount(value))
        record = image(axes)
    response = draw_response(_RATIOS, found._belief.draws.at(_RATIOS), new_axes())
    return fill(
        "weekly.html",
        plan=found,
        promise=wording.promise(found),
        record=wording.record(found),
        response=[*wording.response(found), wording.learning(found)],
        raised=_changes(found, top, sign=1),
        lowered=_changes(found, top, sign=-1),
        past=_past(found),
        trade=trade_table(widths),
        record_chart=record,
        response_chart=image(response),
    )


def _changes(found: Replan, top: int, sign: int) -> dict[str, Any]:
    """The creators who gain (1) or lose (−1) the most traffic."""
    change = sign * (pl.col("traffic") - pl.col("usual_traffic"))
    changed = found.to_frame().filter(change > NO_CHANGE * pl.col("usual_traffic")).sort(-change)
    rows = [
        [
            row["name"],
            row["reason"],
            whole(row["usual_traffic"]),
            whole(row["traffic"]),
            "new" if row["ratio"] is None else f"{row['ratio']:.2f}",
        ]
        for row in changed.head(top).to_dicts()
    ]
    others = changed.slice(top)
    totals = (whole(float(others[name].sum())) for name in ("usual_traffic", "traffic"))
    return {
        "headings": ["Creator", "Reason", "Usual views", "Planned views", "Times usual"],
        "words": 2,
        "rows": rows,
        "rest": [f"{len(others):,} more", "", *totals, ""] if len(others) else None,
        "count": len(changed),
        "views": amount(changed.select(change.sum()).item()),
    }


def _past(found: Replan) -> dict[str, Any]:
    rows = [
        [
            one.start,
            f"{2**one.delivered.value:.2f}",
            wording.rounded(one.promised.value),
            wording.followers(one.won),
        ]
        for one in reversed(found.past)
    ]
    headings = ["Plan from", "Delivered, where 2 times was asked", "Followers promised", "Won"]
    return {"headings": headings, "words": 1, "rows": rows, "rest": None}
