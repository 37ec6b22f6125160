"""Lay the findings out as HTML that needs no script, font or network."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxalloc._problem import growth_rate, has_ratios
from jaxalloc._results.trial import Evaluation
from jaxalloc._words import printable
from jaxalloc.plots._fit import draw_trace
from jaxalloc.plots._limits import LOWERED, RAISED, draw_changes, draw_gain_by_width
from jaxalloc.plots._solution import draw_followers, draw_shares, draw_values, sample_paths
from jaxalloc.plots._style import COLOURS, GREY, prepared
from jaxalloc.plots._trial import plot_evaluation
from jaxalloc.scripts._measured import findings
from jaxalloc.scripts._report import tables, wording
from jaxalloc.scripts._report.findings import Findings
from jaxalloc.scripts._report.html import fill, image, new_axes


def render(found: Findings, source: str, top: int, measured: Evaluation | None = None) -> str:
    """The page. Names stand in the HTML, never in a picture, so the browser's fonts show them."""
    record, is_limited = found.opened.calibration, has_ratios(found.plan.problem)
    fits = []
    for trace in record.traces[:4] if record else ():
        axes = draw_trace(trace, prepared(new_axes()))
        axes.set_title("", loc="left")
        axes.set(xlabel="days", ylabel="followers")
        fits.append((trace.name, _image(axes)))
    return fill(
        "page.html",
        source=source,
        period=wording.period_words(found),
        who=wording.who(found),
        worth=wording.worth(found),
        certainty=wording.certainty(found),
        is_limited=is_limited,
        shows_long_run=found.shows_long_run,
        **(_changes(found, top) if is_limited else _schedule(found, top)),
        widths=_widths(found) if found.by_width else None,
        baseline=found.baseline,
        is_scaled=found.expected_part != 1,
        policies=tables.policy_table(found),
        sensitivities=tables.sensitivity_table(found),
        stock=float(found.solution.stock),
        record=record,
        note=found.outlook.note if found.outlook else "",
        fits=fits,
        trial=measured,
        trial_lines=findings(measured) if measured else [],
        trial_chart=measured and _image(plot_evaluation(measured, new_axes())),
        lift=None if found.plan.problem.lift is None else float(found.plan.problem.lift),
    )


def _changes(found: Findings, top: int) -> dict[str, Any]:
    """What the page says of a plan within limits relative to usual traffic."""
    plan, problem = found.plan, found.plan.problem
    columns = (plan.usual_traffic, growth_rate(problem, problem.followers), plan.ratio)
    usual, growth, ratio = map(np.asarray, columns)
    axes = draw_changes(usual, growth, ratio, new_axes())
    axes.xaxis.set_major_formatter(lambda value, _: wording.amount(value))
    return {
        "raised": tables.change_table(found, top, 1),
        "lowered": tables.change_table(found, top, -1),
        "changes": _image(axes),
        "keys": [("more than usual", RAISED), ("less than usual", LOWERED)],
    }


def _schedule(found: Findings, top: int) -> dict[str, Any]:
    """What it says of any other plan."""
    paths, unit, charts = sample_paths(found.solution), found.opened.time_unit, {}
    for name, draw in (
        ("shares", draw_shares),
        ("followers", draw_followers),
        ("values", draw_values),
    ):
        axes = draw(paths, new_axes())
        axes.get_legend().remove()  # type: ignore[union-attr]
        axes.set_xlabel(f"time ({printable(unit)})" if unit else "time", parse_math=False)
        charts[name] = _image(axes)
    return {
        "plan": tables.plan_table(found, top),
        "phases": tables.phase_table(found, top),
        "ceilings": tables.ceiling_table(found, top),
        "unadmitted": tables.unadmitted_table(found, top),
        "exact": found.admission is not None,
        "charts": charts,
        "keys": [*zip(paths.names, COLOURS, strict=False)],
        "others": [(f"{paths.others:,} others", GREY)] if paths.others else [],
    }


def _widths(found: Findings) -> str:
    problem, part, chosen = found.plan.problem, found.expected_part, None
    if problem.max_ratio is not None and not problem.max_ratio.ndim and found.over_usual:
        chosen = (float(problem.max_ratio), part * found.headline_gain(found.over_usual))
    gains = {width: part * found.headline_gain(gain) for width, gain in found.by_width.items()}
    axes = draw_gain_by_width(gains, chosen, new_axes())
    if not found.shows_long_run:
        axes.set_ylabel("gain over twelve months")
    return _image(axes)


def _image(axes: Axes) -> str:
    axes.yaxis.set_major_formatter(lambda value, _: wording.amount(value))
    return image(axes)
