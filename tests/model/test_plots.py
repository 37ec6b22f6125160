"""Plot functions take and return axes."""

import io

import numpy as np
import pytest
from cases import case, population
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxalloc.plots import plot_followers, plot_marginal_values, plot_shares
from jaxalloc.solvers import solve
from jaxalloc.validation import plot_phase_portrait

# As mathematics the first would not parse, and a legend would skip the second.
NAMES = [r"$\oops{ and $", "_private"]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("plot", [plot_shares, plot_followers, plot_marginal_values])
def test_names_show_as_typed_on_the_axes_given(plot):
    axes = Figure().subplots()
    assert plot(solve(case(names=NAMES)), axes, until=0.8) is axes
    axes.figure.savefig(io.BytesIO(), format="png")
    assert legend(axes)[:2] == NAMES
    assert axes.get_xlim() == (0, 0.8)


def test_followers_are_drawn_with_their_ceilings():
    solution = solve(case())
    axes = plot_followers(solution, Figure().subplots(), until=0.8)
    ends = [line.get_ydata()[-1] for line in axes.lines if len(line.get_ydata()) > 2]
    assert_allclose(ends, solution.followers_at(0.8))
    dotted = [line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == ":"]
    assert_allclose(dotted, solution.ceiling)


def test_axes_are_made_if_none_are_given_and_the_many_are_gathered():
    from matplotlib import pyplot

    axes = plot_shares(solve(population(10)))
    pyplot.close(axes.figure)
    assert isinstance(axes, Axes)
    assert legend(axes)[8:] == ["2 others"]


def test_phase_portrait_draws_the_optimal_path():
    axes = Figure().subplots()
    assert plot_phase_portrait(case(names=NAMES), axes) is axes
    axes.figure.savefig(io.BytesIO(), format="png")
    assert axes.get_xlabel() == f"followers of {NAMES[0]}"
    path = np.asarray(axes.lines[-1].get_xydata())
    assert_allclose(path[[0, -1]], [[1, 0], [10, 14.882870114097896]], rtol=1e-8)
