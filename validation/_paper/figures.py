"""Redraw the paper's figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxalloc.plots._figures import solution_figure
from jaxalloc.plots._style import COLOURS, prepared
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._paper.sweeps import Contest, Experiments, Result
from jaxalloc.validation._portrait import plot_phase_portrait
from jaxalloc.validation._problems import example_one, two_creators

_READINGS = ("p = 1, q = 20", "p = 20, q = 1, as printed")
_GAP = "gap to the optimum (%)"


def draw_figures(found: Experiments) -> Iterator[tuple[str, Figure]]:
    """Each figure, with a name for its file."""
    figure, (axes,) = _panels(columns=1)
    plot_phase_portrait(two_creators(word_of_mouth=0), axes, starts=[(1, 9), (6, 8 / 3), (8.5, 1)])
    yield "figure_1", _titled(figure, "The linear model")
    # The caption gives no traffic, and at the usual 10 the lower curve is out of the picture.
    figure, panels = _panels(rows=2, columns=1)
    for axes, traffic in zip(panels, (0.3, 10), strict=True):
        starts = [(0.2, 5.5), (3, 10), (2, 1)]
        plot_phase_portrait(two_creators(traffic=traffic), axes, starts=starts)
        axes.set_title(f"A = {traffic}")
    yield "figure_2", _titled(figure, "The Bass model")
    yield "example_1", solution_figure(solve(example_one()))
    yield "figure_3", _titled(_gaps(found.capabilities), "Simple rules against the optimum")
    yield "figure_4", _titled(_weights(found), "Follower-base against myopic")
    labels = {"discount_rate": "discount rate δ", "fee": "fee r"}
    figure = _contours(found.patience, _READINGS, labels)
    yield "figure_5", _titled(figure, "NPV lost, by discount rate and fee")
    labels = {"conversion": "conversion p", "word_of_mouth": "word of mouth q"}
    figure = _contours([found.growth], ["δ = 1, r = 2"], labels)
    yield "figure_6", _titled(figure, "NPV lost, by conversion and word of mouth")
    yield "figure_7", _titled(_kappas(found), "Follower-growth with a misjudged κ")
    yield "figure_8", _titled(_ecosystem(found), "Long-run followers, with ρ = (5, 2.5)")


def _panels(rows: int = 1, columns: int = 2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4 + 2.25 * columns, 0.4 + 3 * rows), layout="constrained")
    return figure, [prepared(axes) for axes in figure.subplots(rows, columns, squeeze=False).flat]


def _titled(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, x=0.01, horizontalalignment="left", fontweight="bold")
    return figure


def _percent(better: Result, worse: Result) -> np.ndarray:
    return 100 * (better.npv / worse.npv - 1)


def _rules(contest: Contest) -> dict[str, Result]:
    return {"myopic": contest.myopic, "tuned follower-base": contest.tuned}


def _gaps(contest: Contest) -> Figure:
    figure, panels = _panels()
    lead = -np.diff(contest.values["capability"])[:, 0]
    for axes, (name, rule) in zip(panels, _rules(contest).items(), strict=True):
        axes.plot(lead, _percent(contest.optimal, rule), color=COLOURS[0])
        axes.set(title=name, xlabel="ρ1 − ρ2, with ρ2 = 1.5", ylabel=_GAP, ylim=(0, 30))
    return figure


def _weights(found: Experiments) -> Figure:
    figure, panels = _panels()
    for axes, scan, reading in zip(panels, found.weights, _READINGS, strict=True):
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.plot(scan.rule.parameter, _percent(scan.rule, scan.myopic), color=COLOURS[0])
        axes.set(title=reading, xlabel=r"weight $\hat r$", ylabel="gain over myopic (%)")
    return figure


def _contours(contests: Any, readings: Any, labels: dict[str, str]) -> Figure:
    figure, panels = _panels(len(contests))
    for row, (contest, reading) in enumerate(zip(contests, readings, strict=True)):
        grid = [contest.values[name] for name in labels]
        for axes, (name, rule) in zip(panels[2 * row :], _rules(contest).items(), strict=False):
            filled = axes.contourf(*grid, contest.optimal.npv - rule.npv, levels=12)
            figure.colorbar(filled, ax=axes)
            across, up = labels.values()
            axes.set(xlabel=across, ylabel=up)
            axes.set_title(f"{name}; {reading}", fontsize="medium")
    return figure


def _kappas(found: Experiments) -> Figure:
    figure, panels = _panels()
    titles = ("ρ = (2, 1.5), r = 2", "ρ = (15, 1.5), r = 0.2")
    for axes, scan, title, truth in zip(panels, found.kappas, titles, (2, 0.2), strict=True):
        axes.plot(scan.rule.parameter, _percent(scan.optimal, scan.rule), color=COLOURS[0])
        axes.axvline(truth, color=COLOURS[5], linestyle="--", label="κ = r/δ")
        axes.set(title=title, xlabel="κ", ylabel=_GAP)
        axes.legend(frameon=False)
    return figure


def _ecosystem(found: Experiments) -> Figure:
    figure, (axes,) = _panels(columns=1)
    scan = found.ecosystem
    for kind, colour in enumerate(COLOURS[:2]):
        name = f"type {kind + 1}"
        axes.plot(
            scan.rule.parameter,
            scan.rule.followers[:, kind],
            color=colour,
            label=f"{name}, follower-base",
        )
        axes.axhline(
            scan.optimal.followers[kind], color=colour, linestyle="--", label=f"{name}, optimal"
        )
    axes.set(xlabel=r"weight $\hat r$", ylabel="followers of one member")
    axes.legend(frameon=False, fontsize="small", loc="lower left")
    return figure
