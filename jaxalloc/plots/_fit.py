"""A calibration's fit against its data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._core.words import printable
from jaxalloc._results.calibration import Trace
from jaxalloc.plots._style import COLOURS, prepared


def plot_fit(calibration: Any, axes: Axes | None = None, creator: str | None = None) -> Axes:
    """Observed followers, the fitted gains added up, and the backtest's forecasts.

    `calibration` comes from `calibrate`. The plot shows all creators together, unless `creator`
    names one of the five with most traffic.
    """
    traces = {trace.name: trace for trace in calibration._record.traces}
    if creator is not None and creator not in traces:
        raise InputError(f"There is no path for {creator!r}. {suggestion(creator, traces)}")
    axes = draw_trace(traces[creator or next(iter(traces))], prepared(axes))
    axes.set(xlabel="days", ylabel="followers")
    axes.legend(frameon=False)
    return axes


def draw_trace(trace: Trace, axes: Axes) -> Axes:
    """Draw one stored path, titled with its creator's name."""
    axes.plot(trace.days, trace.observed, "o", color="#555555", markersize=3, label="observed")
    axes.plot(trace.days, trace.fitted, color=COLOURS[0], label="fitted")
    if trace.forecast:
        later = trace.days[-len(trace.forecast) :]
        marker = "" if later[1:] else "x"
        axes.plot(later, trace.forecast, f"--{marker}", color=COLOURS[5], label="backtest forecast")
    axes.set_title(printable(trace.name[:40]), loc="left", fontsize="medium", parse_math=False)
    axes.locator_params(integer=True, min_n_ticks=2, nbins=5)
    axes.yaxis.set_major_formatter("{x:,.10g}")
    return axes


def fit_figure(calibration: Any) -> Figure:
    """A panel for each path that a calibration has stored."""
    traces = calibration._record.traces
    columns = min(len(traces), 3)
    rows = -(-len(traces) // columns)
    figure = Figure(figsize=(max(7, 3.4 * columns), 0.9 + 2.7 * rows), layout="constrained")
    panels = np.ravel(figure.subplots(rows, columns))
    for trace, axes in zip(traces, panels, strict=False):
        draw_trace(trace, prepared(axes))
    for axes in panels[len(traces) :]:
        axes.remove()
    fullest = max(panels[: len(traces)], key=lambda axes: len(axes.lines))
    figure.legend(handles=fullest.lines, loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("days", fontsize="medium")
    figure.supylabel("followers", fontsize="medium")
    return figure
