"""The short answer of `plan` and `replan`: what to move, the largest changes, and the caveats."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxalloc._core.words import plural, printable
from jaxalloc.scripts._answer.amounts import amount, share
from jaxalloc.scripts._answer.reasons import change, labels
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    import polars as pl

CHANGE_NOTHING = "Change nothing: keep every creator at its usual traffic."
# So many notes are printed unless all are asked for. Warnings always are.
_NOTES = 3


def changed(table: "pl.DataFrame") -> "pl.DataFrame":
    """The rows of the creators whose traffic differs from usual, the largest change first."""
    import polars as pl

    size = (pl.col("traffic") - pl.col("usual_traffic")).abs()
    return table.filter(change() != "none").sort(size, descending=True, maintain_order=True)


def moves(table: "pl.DataFrame") -> str:
    """What a plan does to usual traffic, in a sentence."""
    rows = changed(table)
    extra = (rows["traffic"] - rows["usual_traffic"]).to_numpy()
    if not len(extra):
        return CHANGE_NOTHING
    moved = extra.clip(0).sum()
    return (
        f"Move {amount(moved, 3)} views ({share(moved / table['traffic'].to_numpy().sum())} of all "
        f"traffic) from {plural((extra < 0).sum(), 'creator')} to "
        f"{plural((extra > 0).sum(), 'other')}."
    )


def show_changes(table: "pl.DataFrame", top: int, more_columns: Sequence[str] = ()) -> None:
    """Print the `top` largest changes in traffic."""
    rows = changed(table).select(
        "name", "usual_traffic", "traffic", "ratio", "reason", *more_columns
    )
    if len(rows):
        formats = {"ratio": lambda ratio: "new" if ratio is None else f"{ratio:.2f}"}
        rows = rows.with_columns(labels(rows))
        output.show_table(rows, "The largest changes, in views", top=top, formats=formats)


def show_caveats(warnings: Sequence[str], notes: Sequence[str], details: bool) -> None:
    """Print one to a line: every warning, and then the first notes. Both come worst first."""
    output.say()
    for warning in warnings:
        output.warn(warning)
    shown = notes if details else notes[:_NOTES]
    for note in shown:
        output.say(f"Note: {printable(note)}")
    if not details:
        hidden = len(notes) - len(shown)
        more = f"{plural(hidden, 'more note')} and " if hidden else ""
        output.say(f"--details adds {more}the evidence behind this answer.", "dim")
