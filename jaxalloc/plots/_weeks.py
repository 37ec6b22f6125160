"""What past plans promised and won, and the response that they measured."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxalloc.plots._style import COLOURS, GREY, prepared

# The response is drawn over the ratios that a plan's random test tries.
RATIOS = np.linspace(0.5, 2, 61)
# More dates than this would overlap on a phone.
_MOST_DATES = 5


def draw_record(past: Sequence[Any], axes: Axes) -> Axes:
    """The extra followers that each `PastPlan` promised, and those that it won, with a range."""
    axes = prepared(axes)
    starts: Any = [datetime.fromisoformat(one.start) for one in past]
    won, low, high = np.transpose([(one.won.value, one.won.low, one.won.high) for one in past])
    axes.axhline(0, color=GREY, linewidth=0.8)
    promised = [one.promised.value for one in past]
    axes.plot(starts, promised, "_", color=COLOURS[1], markersize=12, mew=2, label="promised")
    axes.errorbar(starts, won, [won - low, high - won], fmt="o", color=COLOURS[0], label="won")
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
