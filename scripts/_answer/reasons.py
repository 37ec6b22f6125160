"""Why a creator gets what it gets, in plain words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import polars as pl

# A change below this part of usual traffic is the solver's error.
NO_CHANGE = 1e-6
# Rates that differ by less than this part hardly differ in the two figures that are shown.
_SAME_RATE = 0.01


class Reason(NamedTuple):
    """A few words for a table's cell, and what they mean."""

    label: str
    meaning: str


# By the key in a plan's `reason` column. The last four are for plans that have no such column.
_REASONS = {
    "max_ratio": Reason(
        "above break-even, at its limit",
        "Further views would still win more here than elsewhere, but its upper limit stops them.",
    ),
    "min_ratio": Reason(
        "below break-even, at its limit",
        "Its views would win more elsewhere, but its lower limit stops a deeper cut.",
    ),
    "at the price": Reason("at break-even", "One more view would win as much elsewhere."),
    "below the price": Reason(
        "far below break-even", "Every one of its views would win more elsewhere."
    ),
    "max_moved": Reason(
        "not worth moving",
        "Only so much traffic may be moved, and moving other creators' gains more.",
    ),
    "min_traffic": Reason("promised views", "It gets the views that it was promised."),
    "max_share": Reason("at largest share", "It has the largest share of traffic that it may."),
    "min_share": Reason("at smallest share", "It has the smallest share of traffic that it may."),
    "max_change": Reason(
        "changing gradually", "Its traffic may change only so much from one plan to the next."
    ),
    "random": Reason(
        "random test", "Its traffic was drawn at random, to measure what extra views win."
    ),
    "holdout": Reason("holdout", "It keeps its usual traffic, for comparison with the others."),
    "newcomer_share": Reason(
        "newcomer's trial",
        "It has too little history, and gets views to find out how it does.",
    ),
    "no usual traffic": Reason(
        "no recent traffic", "It has had no views of late, and is left as the ranker treats it."
    ),
    "no gain": Reason("no gain", "No change in its traffic is expected to win anything."),
    "roster": Reason("barred", "The roster says that it has left or is banned."),
    "departed": Reason("has left", "Its history stopped some time ago, so no views are planned."),
    "served": Reason("high value", "Its views earn the most, counting the followers they win."),
    "waiting": Reason("waits its turn", "Others' views earn more for now. It is served later."),
    "never": Reason("never served", "Its views would always earn more elsewhere."),
}
_HELD_UP = Reason(
    "held up by a contract", "Its views would win more elsewhere, but a rule guarantees them."
)
_HELD_DOWN = Reason(
    "held down by a cap", "More views would win more here than elsewhere, but a rule forbids them."
)
# The same key means something else by the direction in which the creator's traffic changes.
_BY_CHANGE = {
    ("at the price", "raised"): Reason(
        "raised to break-even",
        "An extra view wins more here than elsewhere. It is raised until that no longer holds.",
    ),
    ("at the price", "cut"): Reason(
        "cut to break-even",
        "Its last views win less than they would elsewhere. It is cut until that no longer holds.",
    ),
    ("min_ratio", "raised"): _HELD_UP,
    ("min_ratio", "none"): _HELD_UP,
    ("max_ratio", "cut"): _HELD_DOWN,
    ("max_ratio", "none"): _HELD_DOWN,
    ("min_traffic", "cut"): Reason(
        "below break-even, at its promised views",
        "Its views would win more elsewhere, but those that it was promised stop a deeper cut.",
    ),
}
_WITH_RIVALS = Reason(
    "moves with its rivals",
    "Its own rate does not call for this change. It follows from what happens to the creators "
    "whom it competes with.",
)
MEANINGS = dict((*_REASONS.values(), *_BY_CHANGE.values(), _WITH_RIVALS))


def with_departed(table: "pl.DataFrame", departed: Sequence[str]) -> "pl.DataFrame":
    """A plan's rows, in which having left outranks any other reason."""
    import polars as pl

    has_left = pl.col("name").is_in(list(departed)) & (pl.col("traffic") == 0)
    return table.with_columns(reason=pl.when(has_left).then(pl.lit("departed")).otherwise("reason"))


def change() -> "pl.Expr":
    """Whether a plan's row is "raised" or "cut", or else "none"."""
    import polars as pl

    extra, least = pl.col("traffic") - pl.col("usual_traffic"), NO_CHANGE * pl.col("usual_traffic")
    raised = pl.when(extra > least).then(pl.lit("raised"))
    return raised.when(extra < -least).then(pl.lit("cut")).otherwise(pl.lit("none"))


def labels(rows: "pl.DataFrame") -> "pl.Series":
    """The reason of each of a plan's rows, in words."""
    import polars as pl

    key = pl.col("reason")
    label = key.replace({key: reason.label for key, reason in _REASONS.items()})
    if "usual_traffic" in rows.columns:
        for (name, direction), reason in _BY_CHANGE.items():
            is_it = (key == name) & (change() == direction)
            label = pl.when(is_it).then(pl.lit(reason.label)).otherwise(label)
    if "break_even_rate" in rows.columns:
        lead = pl.col("rate") / pl.col("break_even_rate") - 1
        is_against = (change() == "raised") & (lead < -_SAME_RATE)
        is_against |= (change() == "cut") & (lead > _SAME_RATE)
        is_free = key == "at the price"
        label = pl.when(is_free & is_against).then(pl.lit(_WITH_RIVALS.label)).otherwise(label)
    return rows.select(reason=label).to_series()
