"""A solution over time: shares, followers and marginal values."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxalloc._creators.problem import Problem, anonymous, last_time, select
from jaxalloc._creators.revenue import marginal_value
from jaxalloc._creators.solution import Phase, Solution
from jaxalloc.plots._control import draw_controls
from jaxalloc.plots._style import COLOURS, GREY, prepared, side_legend

_MARKED_PHASES = 24
_PHASE_COLOURS = {
    "prioritisation": "#dbe4ee",
    "conditional_reversal": "#fbe3c3",
    "balanced": "#dcefe2",
}


@dataclass(frozen=True)
class Paths:
    """The paths of the creators who get the most traffic, sampled for drawing."""

    times: np.ndarray
    names: list[str]
    others: int
    phases: list[Phase]
    shares: np.ndarray
    followers: np.ndarray
    values: np.ndarray
    ceilings: np.ndarray


def sample_paths(solution: Solution, until: float | None = None) -> Paths:
    """Sample a solution from now to `until`, one time after another so that memory stays small."""
    problem, phases = solution.problem, solution.phases
    end = until or _natural_end(solution, phases)
    phases = [phase for phase in phases if phase.start < end]
    phases = phases if len(phases) <= _MARKED_PHASES else []
    switches = np.array([phase.start for phase in phases[1:]])
    grid = np.linspace(0, end, int(np.clip(2e7 / problem.size, 17, 241)))
    times = np.unique(np.concatenate([grid, switches * (1 - 1e-9), switches * (1 + 1e-9)]))

    totals = np.asarray(solution.exposure_at(end))
    shown = np.sort(np.argsort(-totals, kind="stable")[: len(COLOURS)])
    few = select(jax.device_get(anonymous(problem)), shown)
    followers = np.stack([np.asarray(solution.followers_at(time))[shown] for time in times])
    if phases:
        shares = np.stack([np.asarray(solution.shares_at(time))[shown] for time in times])
    else:
        # Switches are too many to draw, so each step shows its average.
        spent = np.stack([np.asarray(solution.exposure_at(time))[shown] for time in times])
        budgets = np.diff(np.asarray(_traffic_until(anonymous(problem), times)))[:, None]
        shares = np.diff(spent, axis=0) / np.where(budgets > 0, budgets, 1)
        shares = np.concatenate([shares, shares[-1:]])
    return Paths(
        times=times,
        names=[problem.labels[entry] for entry in shown]
        if problem.names
        else [f"creator {entry + 1}" for entry in shown],
        others=problem.size - len(shown),
        phases=phases,
        shares=shares,
        followers=followers,
        values=np.asarray(_marginal_values(few, followers)),
        ceilings=np.asarray(solution.ceiling)[shown],
    )


_traffic_until = jax.jit(Problem.traffic_until)


@jax.jit
def _marginal_values(problem: Problem, followers: Array) -> Array:
    return jax.vmap(lambda row: marginal_value(problem, row))(followers)


def _natural_end(solution: Solution, phases: list[Phase]) -> float:
    """Long enough to show the switches that matter, and the approach to the ceilings."""
    problem = solution.problem
    if problem.horizon is not None:
        return float(last_time(problem))
    patience = 1 / float(problem.discount_rate)
    starts = [phase.start for phase in phases if 0 < phase.start < 3 * patience]
    if starts:
        return (2.0 if len(starts) <= _MARKED_PHASES else 1.1) * starts[-1]
    times = patience * np.geomspace(1e-3, 3, 12)
    gains = np.array([np.sum(solution.followers_at(time) - problem.followers) for time in times])
    return float(times[np.argmax(gains >= 0.99 * gains[-1])]) if gains[-1] > 0 else patience


def plot_shares(
    solution: Solution, axes: Axes | None = None, *, until: float | None = None
) -> Axes:
    """Stack the shares of traffic over time: the eight largest creators, and the rest as one.

    Of a `ControlSolution`, it draws the shares or controls as lines.
    """
    if not isinstance(solution.problem, Problem):
        return draw_controls(solution, axes, None, until)
    return draw_shares(sample_paths(solution, until), axes)


def plot_followers(
    solution: Solution, axes: Axes | None = None, *, until: float | None = None
) -> Axes:
    """Draw the followers of the eight creators with the most traffic, and their ceilings."""
    return draw_followers(sample_paths(solution, until), axes)


def plot_marginal_values(
    solution: Solution, axes: Axes | None = None, *, until: float | None = None
) -> Axes:
    """Draw the marginal value Φ of the eight creators with the most traffic."""
    return draw_values(sample_paths(solution, until), axes)


def draw_shares(paths: Paths, axes: Axes | None) -> Axes:
    """`plot_shares` from sampled paths."""
    axes = _framed(paths, axes, "share of traffic", shaded=False)
    layers, names, colours = [*paths.shares.T], [*paths.names], [*COLOURS[: len(paths.names)]]
    if paths.others:
        layers.append(np.maximum(1 - paths.shares.sum(axis=1), 0))
        names.append(f"{paths.others:,} others")
        colours.append(GREY)
    step = None if paths.phases else "post"
    areas = axes.stackplot(paths.times, layers, colors=colours, linewidth=0, step=step)
    # A few creators among very many would be a hairline under a sheet of grey.
    tallest = paths.shares.sum(axis=1).max()
    axes.set_ylim(0, 1 if tallest > 0.2 or tallest == 0 else 2 * tallest)
    side_legend(axes, areas, names)
    return axes


def draw_followers(paths: Paths, axes: Axes | None) -> Axes:
    """`plot_followers` from sampled paths."""
    axes = _framed(paths, axes, "followers", shaded=True)
    lines = _lines(axes, paths, paths.followers)
    for ceiling, colour in zip(paths.ceilings, COLOURS, strict=False):
        axes.axhline(ceiling, color=colour, linestyle=":", linewidth=1.2)
    axes.set_ylim(bottom=0)
    key = Line2D([], [], color="grey", linestyle=":")
    side_legend(axes, [*lines, key], [*paths.names, "long run"])
    return axes


def draw_values(paths: Paths, axes: Axes | None) -> Axes:
    """`plot_marginal_values` from sampled paths."""
    axes = _framed(paths, axes, "marginal value of traffic", shaded=True)
    lines = _lines(axes, paths, paths.values)
    kinds = [kind for kind in _PHASE_COLOURS if any(phase.kind == kind for phase in paths.phases)]
    keys = [Patch(color=_PHASE_COLOURS[kind]) for kind in kinds]
    side_legend(axes, [*lines, *keys], [*paths.names, *(kind.replace("_", " ") for kind in kinds)])
    return axes


def _lines(axes: Axes, paths: Paths, columns: np.ndarray) -> list[Line2D]:
    pairs = zip(columns.T, COLOURS, strict=False)
    return [axes.plot(paths.times, column, color=colour)[0] for column, colour in pairs]


def _framed(paths: Paths, axes: Axes | None, label: str, *, shaded: bool) -> Axes:
    axes, end = prepared(axes), paths.times[-1]
    axes.set(xlim=(0, end), xlabel="time", ylabel=label)
    for phase in paths.phases:
        if shaded:
            colour = _PHASE_COLOURS[phase.kind]
            axes.axvspan(phase.start, min(phase.end, end), color=colour, linewidth=0, zorder=0)
        if phase.start:
            axes.axvline(phase.start, color="white", linewidth=0.8, zorder=1.5)
    return axes
