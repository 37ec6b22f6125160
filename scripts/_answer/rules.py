"""A plan's rules in plain words, each with what it costs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxalloc import Problem
from jaxalloc._core.words import number, plural
from jaxalloc._limits.limits import CATEGORY_LIMITS, NEUTRAL
from jaxalloc.scripts._answer.amounts import amount, share
from jaxalloc.scripts._terminal import output

# Each creator's own limits, in words.
_OWN_LIMITS = {
    "max_ratio": "at most {} times its usual traffic",
    "min_ratio": "at least {} times its usual traffic",
    "max_share": "at most {} of all traffic",
    "min_share": "at least {} of all traffic",
}
PRICE_MEANING = (
    "A rule's price is what this period's plan would gain if the rule were 1 % looser, for example "
    "if a limit of 2 became 2.02. It holds only for small changes."
)


class PricedRule(NamedTuple):
    """A rule, the key that sets it, and its price with the unit."""

    words: str
    key: str
    price: str


def priced_rules(
    problem: Problem,
    limit_prices: dict[str, float],
    has_revenue: bool,
    more: dict[str, str] | None = None,
) -> list[PricedRule]:
    """The problem's limits, and `more` rules by their keys, with the dearest first."""
    rules = dict(_limits(problem, limit_prices)) | (more or {})
    in_words = _price_words(problem, has_revenue)
    return [
        PricedRule(rules[key], key, in_words(limit_prices[key]) if key in limit_prices else "none")
        for key in sorted(rules, key=lambda key: -limit_prices.get(key, 0.0))
    ]


def show_rules(rules: list[PricedRule]) -> None:
    """Print the rules, if there are any."""
    if rules:
        frame = pl.DataFrame(rules, schema=["rule", "key", "price"], orient="row")
        output.show_table(frame, "The rules and their prices")
        output.say(PRICE_MEANING, "dim")


def follower_value(problem: Problem) -> float:
    """All the future fees of one follower of the median creator, discounted to today."""
    churn = 0.0 if problem.churn is None else np.asarray(problem.churn)
    fees = np.asarray(problem.capability) * float(problem.fee)
    return float(np.median(fees / (float(problem.discount_rate) + churn)))


def _price_words(problem: Problem, has_revenue: bool) -> Callable[[float], str]:
    """Prices are in revenue. Where that is unknown, all views earn alike, and followers count."""
    value = follower_value(problem)
    if has_revenue or not value:
        return lambda price: f"{amount(price, 3)} in revenue"
    return lambda price: f"{amount(price / value, 3)} followers"


def _limits(problem: Problem, limit_prices: dict[str, float]) -> Iterator[tuple[str, str]]:
    """The key and the words of each limit."""
    for key, rule in _OWN_LIMITS.items():
        if words := _own_limit(problem, key, rule):
            yield key, words
    if problem.min_traffic is not None:
        promised = int(np.count_nonzero(np.broadcast_to(problem.min_traffic, problem.size)))
        if promised:
            yield "min_traffic", f"The traffic promised to {plural(promised, 'creator')} is given"
    if problem.max_moved is not None:
        yield "max_moved", f"At most {share(float(problem.max_moved))} of all traffic is moved"
    keys = [key for key in CATEGORY_LIMITS if getattr(problem, key) is not None]
    both = " and ".join(CATEGORY_LIMITS)
    ratios = [np.asarray(getattr(problem, key)) for key in keys]
    if both in limit_prices or (len(keys) == 2 and all((one == 1).all() for one in ratios)):
        yield both, "No traffic passes between categories"
        return
    for key, values in zip(keys, ratios, strict=True):
        side = "at least" if key == CATEGORY_LIMITS[0] else "at most"
        limited = values[np.isfinite(values) & (values > 0)]
        if limited.size:
            who = "Each category" if limited.size == values.size else "A limited category"
            yield key, f"{who} gets {side} {_extent(limited, number)} times its usual traffic"


def _own_limit(problem: Problem, key: str, rule: str) -> str | None:
    """A limit that most creators share, with a count of the exceptions."""
    if getattr(problem, key) is None:
        return None
    values = np.broadcast_to(getattr(problem, key), problem.size)
    if key == "max_share":
        # A share of 0 marks a creator who has left, and is no rule of the platform's.
        values = values[values > 0]
    neutral = NEUTRAL[key]
    limited = values[values != neutral]
    if not limited.size:
        return None
    written = share if key.endswith("share") else number
    distinct, uses = np.unique(values, return_counts=True)
    general = distinct[uses.argmax()]
    if general == neutral or 2 * uses.max() <= len(values):
        bound = rule.format(_extent(limited, written))
        return f"For {plural(limited.size, 'creator')}, each gets {bound}"
    words = f"Each creator gets {rule.format(written(float(general)))}"
    exceptions = len(values) - int(uses.max())
    return f"{words} (with {plural(exceptions, 'exception')})" if exceptions else words


def _extent(values: np.ndarray, written: Callable[[float], str]) -> str:
    """One value, or the least and the largest."""
    ends = dict.fromkeys(written(float(end)) for end in (values.min(), values.max()))
    return " to ".join(ends)
