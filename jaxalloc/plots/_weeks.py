"""The weekly charts: promised against measured, the response, and the cost in engagement."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxalloc.plots._style import COLOURS, GREY, prepared

# The response is drawn over the ratios that a plan's random test tries.
RATIOS = np.linspace(0.5, 2, 61)
# More dates than this would overlap on a phone.
_MOST_DATES = 5


def draw_record(past: Sequence[Any], measured: Sequence[Any], axes: Axes) -> Axes:
    """The extra followers that each `PastPlan` promised, and what the `measured` ones won."""
    axes = prepared(axes)
    starts: Any = [datetime.fromisoformat(one.start) for one in past]
    axes.axhline(0, color=GREY, linewidth=0.8)
    promised = [one.promised.value for one in past]
    axes.plot(starts, promised, "_", color=COLOURS[5], markersize=12, mew=2, label="promised")
    if measured:
        days: Any = [datetime.fromisoformat(one.start) for one in measured]
        won, low, high = np.transpose([astuple(one.won) for one in measured])
        reach = np.abs([won - low, high - won])
        axes.errorbar(days, won, reach, fmt="o", color=COLOURS[0], label="measured")
    margin = datetime.fromisoformat(past[-1].end) - starts[-1]
    axes.set_xlim(starts[0] - margin, starts[-1] + margin)
    dated = starts[:: math.ceil(len(starts) / _MOST_DATES)]
    axes.set_xticks(dated, [f"{start.day} {start:%b}" for start in dated])
    axes.set(xlabel="the plan's first day", ylabel="extra followers")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    return axes


def draw_response(responses: np.ndarray, axes: Axes) -> Axes:
    """Followers won against traffic, both over usual. A row of `responses` is h at `RATIOS`."""
    axes = prepared(axes)
    low, high = np.quantile(responses, [0.025, 0.975], axis=0)
    axes.plot(RATIOS, RATIOS, "--", color=GREY, label="if every view won alike")
    axes.fill_between(RATIOS, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
    axes.plot(RATIOS, responses.mean(axis=0), color=COLOURS[0], label="what the plan expects")
    axes.set(xlabel="views, times usual", ylabel="new followers, times usual")
    axes.legend(frameon=False, fontsize="small")
    return axes


def draw_trade(parts: np.ndarray, chosen: int, axes: Axes) -> Axes:
    """Plans by their extra engagement and followers, as parts of usual, with one marked."""
    axes = prepared(axes)
    for line in (axes.axhline, axes.axvline):
        line(0, color=GREY, linewidth=0.8)
    if len(parts) > 1:
        axes.plot(*parts.T, "o-", markersize=4, color=COLOURS[0], label="other limits")
    axes.plot(*parts[chosen], "o", markersize=10, color=COLOURS[5], label="this plan")
    axes.plot(0, 0, "s", color="#555555", label="no boosts")
    axes.margins(0.12)
    axes.locator_params(nbins=5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    axes.set(xlabel="engagement, against usual", ylabel="new followers, against usual")
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1, "handletextpad": 0.3}
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, **style)
    return axes
