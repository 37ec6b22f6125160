"""Lay the findings out as one web page."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import polars as pl
from matplotlib.axes import Axes

from jaxalloc import Problem
from jaxalloc._creators.problem import has_response
from jaxalloc._creators.response import unclipped_response
from jaxalloc.plots import plot_evaluation
from jaxalloc.plots._fit import draw_trace
from jaxalloc.plots._limits import LOWERED, RAISED, draw_changes, draw_gain_by_width
from jaxalloc.plots._solution import draw_followers, draw_shares, draw_values, sample_paths
from jaxalloc.plots._style import COLOURS, GREY, prepared
from jaxalloc.plots._weeks import RATIOS, draw_response
from jaxalloc.scripts._answer.amounts import amount
from jaxalloc.scripts._answer.measured import findings
from jaxalloc.scripts._answer.promise import revenue_unit
from jaxalloc.scripts._answer.rules import priced_rules
from jaxalloc.scripts._report import tables, wording
from jaxalloc.scripts._report.creators import against_usual, by_traffic
from jaxalloc.scripts._report.findings import Findings
from jaxalloc.scripts._report.html import fill, image, new_axes
from jaxalloc.scripts._report.rules import category_table, rule_table
from jaxalloc.solvers import Evaluation

# The fit is drawn for all creators together, and for the three with the most traffic.
_FITS_SHOWN = 4


def render(found: Findings, source: str, top: int, measured: Evaluation | None = None) -> str:
    """The page. Names stand in the HTML, never in a picture, so the browser's fonts show them."""
    record, problem = found.opened.calibration, found.plan.problem
    is_limited = found.is_against_usual
    fits = []
    for trace in record.traces[:_FITS_SHOWN] if record else ():
        axes = draw_trace(trace, prepared(new_axes()))
        axes.set_title("", loc="left")
        axes.set(xlabel="days", ylabel="followers")
        fits.append((trace.name, _image(axes)))
    rows = tables.creator_rows(found)
    prices = found.judged.limit_prices
    return fill(
        "page.html",
        source=source,
        period=wording.period_words(found),
        summary=wording.summary(found, measured),
        trial=measured,
        trial_lines=findings(measured) if measured else [],
        trial_chart=measured and _image(plot_evaluation(measured, new_axes())),
        lift=None if problem.lift is None else float(problem.lift),
        response_chart=_response(problem) if has_response(problem) else None,
        rules=rule_table(priced_rules(problem, prices, not found.counts_followers)),
        categories=category_table(rows, top),
        **(_widths(found) if found.by_width else {"widths": None}),
        creators=(against_usual if is_limited else by_traffic)(rows, top),
        is_limited=is_limited,
        shows_long_run=found.shows_long_run,
        **(_changes(rows) if is_limited else _schedule(found, top)),
        baseline=found.baseline,
        is_scaled=found.expected_part != 1,
        policies=None if found.changes_nothing else tables.policy_table(found),
        sensitivities=tables.sensitivity_table(found),
        stock=float(found.solution.stock),
        certainty=wording.certainty(found),
        record=record,
        backtests=wording.backtests(found),
        fits=fits,
        revenue_unit=revenue_unit(found.opened),
    )


def _response(problem: Problem) -> str:
    lift, diminishing_returns = problem.lift, problem.diminishing_returns
    curve = unclipped_response(
        jnp.asarray(RATIOS),
        1.0 if lift is None else lift,
        0.0 if diminishing_returns is None else diminishing_returns,
    )
    return image(draw_response(np.asarray(curve).clip(0)[None], new_axes()))


def _changes(rows: pl.DataFrame) -> dict[str, Any]:
    """What the page says of a plan within limits relative to usual traffic."""
    usual, growth, ratio = rows.select("usual_traffic", "growth", "ratio").to_numpy().T
    axes = draw_changes(usual, growth, ratio, new_axes())
    axes.xaxis.set_major_formatter(lambda value, _: amount(value))
    keys = [("more than usual", RAISED), ("less than usual", LOWERED), ("as usual", GREY)]
    return {"changes": _image(axes), "keys": keys}


def _schedule(found: Findings, top: int) -> dict[str, Any]:
    """What it says of any other plan."""
    paths = sample_paths(found.solution)
    charts = {}
    for name, draw in (
        ("shares", draw_shares),
        ("followers", draw_followers),
        ("values", draw_values),
    ):
        axes = draw(paths, new_axes())
        axes.get_legend().remove()  # type: ignore[union-attr]
        axes.set_xlabel(f"{tables.time_unit(found)} from now", parse_math=False)
        if name == "values":
            axes.set_ylabel("revenue from one more view")
        charts[name] = _image(axes)
    return {
        "phases": tables.phase_table(found, top),
        "ceilings": tables.ceiling_table(found, top),
        "unadmitted": tables.unadmitted_table(found, top),
        "exact": found.admission is not None,
        "charts": charts,
        "keys": [*zip(paths.names, COLOURS, strict=False)],
        "others": [(f"{paths.others:,} others", GREY)] if paths.others else [],
    }


def _widths(found: Findings) -> dict[str, Any]:
    """The chart of the gain under other limits, and its caption."""
    problem, part, chosen = found.plan.problem, found.expected_part, None
    if problem.max_ratio is not None and not problem.max_ratio.ndim and found.judged.gain:
        chosen = (float(problem.max_ratio), part * found.headline_gain(found.judged.gain))
    gains = {width: part * found.headline_gain(gain) for width, gain in found.by_width.items()}
    axes = draw_gain_by_width(gains, chosen, new_axes())
    if found.counts_followers:
        measure = "extra followers in the period"
    elif found.shows_long_run:
        measure = "extra revenue, long run"
    else:
        measure = "extra revenue, twelve months"
    axes.set_ylabel(measure)
    caption = "What the plan would gain over usual traffic under other limits"
    allowance = ", with the same allowance for overestimates as above" if part != 1 else ""
    return {"widths": _image(axes), "width_caption": f"{caption}{allowance}."}


def _image(axes: Axes) -> str:
    axes.yaxis.set_major_formatter(lambda value, _: amount(value))
    return image(axes)
