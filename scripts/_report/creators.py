"""The table in which any creator can be found. `creators.js` searches, filters and sorts it."""

import base64
import gzip
import json
from collections import Counter
from dataclasses import dataclass

import polars as pl

from jaxalloc._core.words import plural, printable
from jaxalloc.scripts._answer.amounts import counted, decimal, share
from jaxalloc.scripts._answer.reasons import MEANINGS, change, labels

# So many rows stand in the HTML, for a reader without scripts. They take about 0.3 MB. A larger
# plan also has all its rows compressed, at about 15 bytes each besides the name.
_WRITTEN_ROWS = 2000
_FILTERED = ("Change", "Category", "Reason")
_IN_WORDS = ("Creator", *_FILTERED, "Rule")
_JOINT_RULES = {
    "max_moved": "the limit on views moved",
    "max_change": "the limit on change between plans",
    "newcomer_share": "the views set aside for newcomers",
}
# No creator's rate is known better than this.
_RATE_FIGURES = 2
# Of gzip's levels, the higher ones take several times as long, and save about 1 %.
_COMPRESSION = 6


@dataclass(frozen=True)
class CreatorTable:
    """What the template needs.

    Attributes:
        rows: the first rows, as text.
        packed: all the columns as gzipped JSON in base 64; empty if `rows` are all there are.
        top: how many rows show at first where scripts run.
        reasons: the label and the meaning of each reason that occurs, the commonest first.
    """

    caption: str
    headings: list[str]
    rows: list[tuple[str, ...]]
    packed: str
    size: int
    top: int
    reasons: list[tuple[str, str]]
    in_words: tuple[str, ...] = _IN_WORDS
    filtered: tuple[str, ...] = _FILTERED


def against_usual(plan: pl.DataFrame, top: int) -> CreatorTable:
    """From a plan's name, usual_traffic, traffic, ratio, rate, break_even_rate and reason.

    It may also have a category.
    """
    size = (pl.col("traffic") - pl.col("usual_traffic")).abs()
    rows = plan.sort(size, descending=True, maintain_order=True)
    figures = {
        "Change": rows.select(change()).to_series().to_list(),
        "Usual views": _counts(rows["usual_traffic"]),
        "Planned views": _counts(rows["traffic"]),
        "Times usual": ["new" if ratio is None else f"{ratio:.2f}" for ratio in rows["ratio"]],
        "Rate": _per_thousand(rows["rate"]),
        "Break-even": _per_thousand(rows["break_even_rate"]),
    }
    caption = (
        "Rate is the followers that 1,000 more views would win at a creator's usual traffic. "
        "Break-even is the rate at which those views do as much good here as elsewhere, which "
        "differs with a creator's rivals, revenue and category. Views are for the whole period, "
        "and the largest changes come first."
    )
    return _table(rows, figures, caption, top)


def by_traffic(plan: pl.DataFrame, top: int) -> CreatorTable:
    """From a plan's name, traffic, share, followers, followers_after and reason.

    It may also have a category and a served_probability.
    """
    rows = plan.sort("traffic", descending=True, maintain_order=True)
    figures = {
        "Planned views": _counts(rows["traffic"]),
        "Share, %": [decimal(percent, 3) for percent in 100 * rows["share"]],
        "Followers now": _counts(rows["followers"]),
        "Followers after": _counts(rows["followers_after"]),
    }
    caption = "Views are for the whole period. Those who get the most come first."
    if "served_probability" in rows.columns:
        figures["Sure, %"] = [f"{100 * chance:.0f}" for chance in rows["served_probability"]]
        caption += " “Sure” is the chance, given the data, that the creator belongs in the plan."
    return _table(rows, figures, caption, top)


def _table(
    rows: pl.DataFrame, figures: dict[str, list[str]], caption: str, top: int
) -> CreatorTable:
    columns = {"Creator": [printable(name) for name in rows["name"]]}
    if "category" in rows.columns:
        columns["Category"] = [printable(name) for name in rows["category"]]
    columns |= figures | {"Reason": labels(rows).to_list()}
    if any(rules := _rules(rows)):
        columns["Rule"] = rules
    reasons = [
        (label, f"{MEANINGS[label]} ({plural(count, 'creator')})")
        for label, count in Counter(columns["Reason"]).most_common()
    ]
    return CreatorTable(
        caption=caption,
        headings=list(columns),
        rows=list(zip(*(column[:_WRITTEN_ROWS] for column in columns.values()), strict=True)),
        packed=_packed(list(columns.values())) if len(rows) > _WRITTEN_ROWS else "",
        size=len(rows),
        top=top,
        reasons=reasons,
    )


def _rules(rows: pl.DataFrame) -> list[str]:
    """The rule that holds each creator. The creator is at that limit, so its traffic gives it."""
    total, largest = rows["traffic"].to_numpy().sum(), rows["traffic"].to_numpy().max()

    def words(reason: str, views: float, ratio: float | None) -> str:
        side = "at most" if reason.startswith("max") else "at least"
        match reason:
            case "min_ratio" | "max_ratio" if ratio is not None:
                return f"{side} {ratio:.3g} times usual"
            case "min_share" | "max_share" if total > 0:
                return f"{side} {share(views / total)} of all views"
            case "min_traffic":
                return f"{side} {counted(views, largest)} views"
        return _JOINT_RULES.get(reason, "")

    ratios = rows["ratio"] if "ratio" in rows.columns else [None] * len(rows)
    return list(map(words, rows["reason"], rows["traffic"], ratios))


def _per_thousand(rates: pl.Series) -> list[str]:
    return ["–" if rate is None else decimal(1000 * rate, _RATE_FIGURES) for rate in rates]


def _counts(column: pl.Series) -> list[str]:
    largest = column.to_numpy().max()
    return [counted(value, largest) for value in column]


def _packed(columns: list[list[str]]) -> str:
    text = json.dumps(columns, ensure_ascii=False, separators=(",", ":"))
    # With no time in the header, the same plan gives the same page.
    return base64.b64encode(gzip.compress(text.encode(), _COMPRESSION, mtime=0)).decode()
