"""A plan beside usual traffic: whom it raises, and what wider limits would gain."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from jaxalloc.plots._style import COLOURS, GREY, prepared

RAISED, LOWERED = COLOURS[:2]
_MOST_POINTS = 2000
# A dot's area in square points: larger where there are too few to overlap.
_SMALL_DOT, _LARGE_DOT, _FEW_POINTS = 9, 30, 100
# A logarithmic axis that spans less than this factor is marked at 2 and 5 as well.
_NARROW_SPAN = 30


def draw_gain_by_width(
    gains: Mapping[float, float], chosen: tuple[float, float] | None, axes: Axes
) -> Axes:
    """The gain within 1/w to w times usual traffic, by w, with the `chosen` point marked."""
    axes, widths = prepared(axes), [1.0, *gains]
    axes.plot(widths, [0.0, *gains.values()], marker="o", markersize=4, color=RAISED)
    if chosen is not None:
        axes.plot(*chosen, marker="o", markersize=9, color=LOWERED)
        axes.annotate("this plan", chosen, (8, -12), textcoords="offset points")
    axes.set(xscale="log", xlabel="limits, times usual traffic", ylabel="long-run gain")
    ticks = [width for width in widths if width == 1 or width >= 1.5]
    axes.set_xticks(ticks, ["1" if w == 1 else f"{1 / w:.2g}\nto {w:g}" for w in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    return axes


def draw_changes(usual: np.ndarray, growth: np.ndarray, ratio: np.ndarray, axes: Axes) -> Axes:
    """Each creator by usual traffic and followers per 1,000 views, coloured by its change."""
    axes, shown = prepared(axes), np.flatnonzero((usual > 0) & (growth > 0))
    shown = shown[:: 1 + len(shown) // _MOST_POINTS]
    colours = np.where(ratio > 1 + 1e-6, RAISED, np.where(ratio < 1 - 1e-6, LOWERED, GREY))
    axes.set(xlabel="usual views in the period", ylabel="followers per 1,000 views")
    if len(shown):
        area = _LARGE_DOT if len(shown) <= _FEW_POINTS else _SMALL_DOT
        rates = 1000 * growth[shown]
        axes.scatter(usual[shown], rates, area, colours[shown], alpha=0.7, linewidths=0)
        axes.set(xscale="log", yscale="log")
        # Creators who hardly grow at all would squeeze the rest into a line.
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 10 * np.median(growth[shown])))
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            marks = (1, 2, 5) if high < _NARROW_SPAN * low else (1,)
            axis.set(major_locator=LogLocator(subs=marks), minor_locator=NullLocator())
    return axes
