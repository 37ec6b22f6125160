"""Whole figures, made and saved without pyplot and so without a display."""

import os
import warnings

from matplotlib.figure import Figure

from jaxalloc._core.words import number, printable
from jaxalloc._creators.solution import Solution
from jaxalloc._io.atomic import atomic_path
from jaxalloc.plots._solution import draw_followers, draw_shares, draw_values, sample_paths


def solution_figure(solution: Solution, time_unit: str | None = None) -> Figure:
    """Shares, followers and marginal values on one time axis."""
    figure = Figure(figsize=(8.5, 8), layout="constrained")
    rows, paths = figure.subplots(3, sharex=True), sample_paths(solution)
    for draw, axes in zip((draw_shares, draw_followers, draw_values), rows, strict=True):
        draw(paths, axes).set_xlabel("")
    rows[-1].set_xlabel(f"time ({printable(time_unit)})" if time_unit else "time", parse_math=False)
    rows[0].set_title(f"Optimal allocation: NPV {number(float(solution.npv))}", loc="left")
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with atomic_path(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(draft, dpi=130)
