"""A control problem's states and controls over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxalloc._core.errors import InputError
from jaxalloc.plots._style import COLOURS, prepared, side_legend

_SAMPLES = 256
# Endless time is drawn up to so many times 1/δ, where the discount is 2 %.
_SHOWN_SPAN = 4.0
# Each node is also read this part of the span before it, so that a jump is drawn upright.
_BEFORE_NODE = 1e-9


def plot_control(
    solution: Any,
    axes: Sequence[Axes] | None = None,
    *,
    states: Sequence[str] | None = None,
    controls: Sequence[str] | None = None,
    until: float | None = None,
) -> Sequence[Axes]:
    """Draw a `ControlSolution`: its states on one of two axes, and its controls on the other.

    `states` and `controls` are their names. Beyond eight lines there is no legend.
    """
    if not hasattr(solution, "controls_at"):
        raise InputError("plot_control draws a ControlSolution. For creators, use plot_shares.")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(2, sharex=True, layout="constrained")[1]
    upper, lower = axes
    times = _times(solution, until)
    _draw(upper, times, solution.states_at(times), states, "state")
    draw_controls(solution, lower, controls, until)
    return axes


def draw_controls(
    solution: Any, axes: Axes | None, names: Sequence[str] | None, until: float | None
) -> Axes:
    """The lower half of `plot_control`."""
    times = _times(solution, until)
    noun = "share" if solution.problem.control_bounds is None else "control"
    axes = _draw(axes, times, solution.controls_at(times), names, noun)
    axes.set(xlabel="time")
    return axes


def _times(solution: Any, until: float | None) -> np.ndarray:
    end = until or float(solution.horizon)
    if end == np.inf:
        end = _SHOWN_SPAN / float(solution.problem.discount_rate)
    nodes = np.asarray(solution.policy.times)
    times = np.concatenate([np.linspace(0, end, _SAMPLES), nodes, nodes - _BEFORE_NODE * end])
    return np.unique(times.clip(0, end))


def _draw(
    axes: Axes | None, times: np.ndarray, values: Any, names: Sequence[str] | None, noun: str
) -> Axes:
    columns = np.asarray(values).T
    names = [f"{noun} {place}" for place in range(len(columns))] if names is None else names
    names = [names] if isinstance(names, str) else names
    if len(names) != len(columns):
        raise InputError(f"There are {len(names)} names for {len(columns)} {noun}s. Give one each.")
    axes = prepared(axes)
    axes.set_prop_cycle(color=COLOURS)
    lines = axes.plot(times, columns.T)
    axes.set(xlim=(0, times[-1]), ylabel=f"{noun}s")
    if len(lines) <= len(COLOURS):
        side_legend(axes, lines, names)
    return axes
