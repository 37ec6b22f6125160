"""A trial's planned creators beside its holdout."""

import os

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxalloc._results.trial import Evaluation
from jaxalloc.plots._figures import save_figure
from jaxalloc.plots._style import COLOURS, GREY, prepared


def plot_evaluation(evaluation: Evaluation, axes: Axes | None = None) -> Axes:
    """Traffic and followers won, as multiples of the holdout's, with 95 % intervals.

    At a lift of 1 followers move as far as traffic does, and at 0 they stay on the line.
    """
    axes, contrasts = prepared(axes), evaluation.contrasts
    places = range(len(contrasts))
    axes.axhline(1, color="#555555", linewidth=0.8)
    asked = [one.planned for one in contrasts]
    axes.plot([at - 0.2 for at in places], asked, "s", color=GREY, label="traffic planned")
    for shift, colour, label, found in (
        (0.0, COLOURS[0], "traffic received", [one.traffic for one in contrasts]),
        (0.2, COLOURS[1], "followers won", [one.followers for one in contrasts]),
    ):
        values, reach = [one.value for one in found], [one.high - one.value for one in found]
        axes.errorbar(
            [at + shift for at in places], values, reach, fmt="o", color=colour, label=label
        )
    axes.set_xticks(places, [f"creators {one.change}" for one in contrasts])
    axes.set(xlim=(-0.5, max(len(contrasts), 1) - 0.5), ylabel="times the holdout's")
    axes.legend(frameon=False, fontsize="small")
    lift = evaluation.lift
    title = f"Lift {lift.value:.2f} ({lift.low:.2f} to {lift.high:.2f})" if lift else "Lift unknown"
    axes.set_title(title, loc="left", fontsize="medium")
    return axes


def save_evaluation(evaluation: Evaluation, path: str | os.PathLike[str]) -> None:
    """Write that plot to a file."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    plot_evaluation(evaluation, figure.subplots())
    save_figure(figure, path)
