"""The phase portrait of two creators."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxalloc._core.words import printable
from jaxalloc._creators.problem import Problem
from jaxalloc.plots._style import COLOURS, prepared, side_legend
from jaxalloc.solvers._solve import solve
from jaxalloc.solvers._switching import SwitchingCurves

_TINTS = ("#d6e8f4", "#fbedd0")


def plot_phase_portrait(
    problem: Problem, axes: Axes | None = None, *, starts: Sequence[Sequence[float]] | None = None
) -> Axes:
    """Who is served at each pair of follower counts, and the optimal path from each of `starts`."""
    curves, axes = SwitchingCurves(problem), prepared(axes)
    second = np.linspace(0, problem.capacity[1], 400)
    lower, upper = np.asarray(curves.lower(second)), np.asarray(curves.upper(second))
    axes.set_facecolor(_TINTS[1])
    axes.fill_betweenx(second, lower, upper, color=_TINTS[0], linewidth=0)
    keys: list = [Patch(color=tint) for tint in _TINTS]
    names = [f"all to {name}" for name in problem.labels]
    inside = {"g1": upper < problem.capacity[0], "g2": lower > 0}
    for (name, shown), edge, colour in zip(
        inside.items(), (upper, lower), COLOURS[::2], strict=False
    ):
        shown = shown & (upper > lower)
        if shown.any():
            keys += axes.plot(
                np.where(shown, edge, np.nan), second, color=colour, linewidth=4, alpha=0.6
            )
            names.append(f"switching curve {name if problem.word_of_mouth.any() else 'g'}")
    if curves.peaks[1] > 0:
        keys.append(axes.axhline(float(curves.peaks[1]), color="grey", linestyle="--", linewidth=1))
        names.append(f"peak of {problem.labels[1]}")

    times = np.append(0, np.geomspace(1e-5, 30, 1500)) / float(problem.discount_rate)
    for start in [problem.followers] if starts is None else starts:
        path = np.asarray(solve(problem.replace(followers=start)).followers_at(times))
        axes.plot(*path.T, "k-o", linewidth=1.1, markevery=[0], markersize=5, clip_on=False)
    keys.append(Line2D([], [], color="black", marker="o", markersize=5, linewidth=1.1))
    side_legend(axes, keys, [*names, "optimal path"])
    axes.set(xlim=(0, problem.capacity[0]), ylim=(0, problem.capacity[1]))
    for axis, name in zip((axes.xaxis, axes.yaxis), problem.labels, strict=True):
        axis.set_label_text(f"followers of {printable(name)}", parse_math=False)
    return axes
