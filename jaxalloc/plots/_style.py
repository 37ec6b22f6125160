"""What all plots share: axes, colours, and names that stay text."""

from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxalloc._core.words import printable

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8c6d31", "#6a51a3")
GREY = "#b8bec4"
_LONGEST_NAME = 28


def prepared(axes: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure, without the top and right frame."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def side_legend(axes: Axes, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """A legend to the right, in which dollar signs and leading underscores are just text."""
    short = [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in names
    ]
    legend = axes.legend(
        handles,
        ["name"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
    )
    for label, name in zip(legend.get_texts(), short, strict=True):
        label.set(text=printable(name), parse_math=False)
