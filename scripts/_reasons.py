"""Why a creator gets what it gets, in plain words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import polars as pl


class Reason(NamedTuple):
    """A few words for a table's cell, and what they mean."""

    label: str
    meaning: str


# By the key in a plan's `reason` column. The last four are for plans that have no such column.
REASONS = {
    "max_ratio": Reason(
        "high value, at upper limit",
        "A further view would earn more here than elsewhere, but the upper limit stops it.",
    ),
    "min_ratio": Reason(
        "low value, at lower limit",
        "Its views would earn more elsewhere, but the lower limit protects it.",
    ),
    "at the price": Reason(
        "balanced", "It is raised or cut until one more view would earn the same elsewhere."
    ),
    "below the price": Reason("low value", "Every one of its views would earn more elsewhere."),
    "max_moved": Reason(
        "not worth moving",
        "Only so much traffic may be moved, and moving other creators' gains more.",
    ),
    "min_traffic": Reason("promised traffic", "It gets the views that it was promised."),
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
        "newcomer's trial", "It has too little history, and gets views to find out how it does."
    ),
    "no usual traffic": Reason(
        "no recent traffic", "It has had no views of late, and is left as the ranker treats it."
    ),
    "no gain": Reason("unchanged", "No change in its traffic is expected to win anything."),
    "roster": Reason("barred", "The roster says that it has left or is banned."),
    "departed": Reason("has left", "Its history stopped some time ago, so no views are planned."),
    "served": Reason("high value", "Its views earn the most, counting the followers they win."),
    "waiting": Reason("waits its turn", "Others' views earn more for now. It is served later."),
    "never": Reason("never served", "Its views would always earn more elsewhere."),
}


def with_departed(table: "pl.DataFrame", departed: Sequence[str]) -> "pl.DataFrame":
    """A plan's rows, in which having left outranks any other reason."""
    import polars as pl

    has_left = pl.col("name").is_in(list(departed)) & (pl.col("traffic") == 0)
    return table.with_columns(reason=pl.when(has_left).then(pl.lit("departed")).otherwise("reason"))


def labels(keys: "pl.Series") -> "pl.Series":
    """The label of each key."""
    return keys.replace({key: reason.label for key, reason in REASONS.items()})
