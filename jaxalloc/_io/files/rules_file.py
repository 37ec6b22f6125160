"""The user's own settings for `replan`. This file is only ever read."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxalloc._core.errors import InputError
from jaxalloc._io.files import toml
from jaxalloc._io.files.category_limits import CategoryLimits, read_category_limits
from jaxalloc._limits.limits import CATEGORY_LIMITS, LIMITS

_FORMAT_VERSION = 1
OWN_LIMITS = (*LIMITS, "min_traffic")
_NUMBERS = (
    *("fee", "capability", "churn", "learning", "holdout"),
    *(*OWN_LIMITS, "max_moved", "max_change", "newcomer_share", "max_engagement_lost"),
)
_KEYS = (
    *("format_version", "discount_rate", "creators", "newcomers", *_NUMBERS),
    *("categories", "category_table", "category_column", *CATEGORY_LIMITS),
)
# As a rate a day this is over 3,000 % a year, so a larger number was meant by the year.
_HIGHEST_DAILY_RATE = 0.01
# No platform loses half of its followers in a week, so such a churn was meant in per cent.
_HIGHEST_CHURN = 0.1


@dataclass(frozen=True)
class Rules:
    """What a file of rules says.

    Attributes:
        source: its name, for messages.
        values: the numbers at its top, by key.
        discount_rate: in words, such as "10%/year", if it gives one.
        creators: the limits that some creators have of their own, by name and then by key.
        categories: the categories that some creators' blocks give, by name.
        category_table, category_column: where the others' categories are to be read.
        newcomers: creators to be tried, who may have no rows in the history yet.
    """

    source: str = "the rules"
    values: Mapping[str, float] = field(default_factory=dict)
    discount_rate: str | None = None
    creators: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    categories: Mapping[str, str] = field(default_factory=dict)
    category_table: Path | None = None
    category_column: str = "category"
    category_limits: CategoryLimits = field(default_factory=CategoryLimits)
    newcomers: tuple[str, ...] = ()


def read_rules(path: str | os.PathLike[str]) -> Rules:
    """Read and check a file of rules."""
    source = os.fspath(path)
    document = toml.read_toml(path)
    version = document.get("format_version", _FORMAT_VERSION)
    if type(version) is not int or version != _FORMAT_VERSION:
        raise InputError(
            f"{source}: has format_version {version!r:.60}, and this jaxalloc reads "
            f"{_FORMAT_VERSION}. Correct it, or upgrade jaxalloc."
        )
    toml.check_keys(document, _KEYS, source)
    blocks = document.get("creators", [])
    if not isinstance(blocks, list) or not all(isinstance(block, dict) for block in blocks):
        raise InputError(f"{source}: write each creator's limits in a [[creators]] block.")
    creators, categories = {}, {}
    for number, block in enumerate(blocks, 1):
        place = f"{source}, creator {number}"
        toml.check_keys(block, ("name", "category", *OWN_LIMITS), place)
        name = toml.text(block.get("name"), "name", place)
        if name in creators:
            raise InputError(f"{place}: {name!r} has a block already. Join the two.")
        creators[name] = _numbers(block, place)
        if "category" in block:
            categories[name] = toml.text(block["category"], "category", place)
    table = None
    if "category_table" in document:
        named = toml.text(document["category_table"], "category_table", source)
        table = Path(source).parent / named.replace("\\", "/")
    if (churn := _numbers(document, source).get("churn", 0)) >= _HIGHEST_CHURN:
        raise InputError(
            f"{source}: churn is {churn:g}, and it is the fraction of followers lost a day. For "
            "5 % a month, write 0.0017."
        )
    return Rules(
        source=source,
        values=_numbers(document, source),
        discount_rate=_discount_rate(document.get("discount_rate"), source),
        creators=creators,
        categories=categories,
        category_table=table,
        category_column=toml.text(
            document.get("category_column", "category"), "category_column", source
        ),
        category_limits=read_category_limits(document, source),
        newcomers=_newcomers(document, source),
    )


def _newcomers(document: Mapping[str, Any], source: str) -> tuple[str, ...]:
    names = document.get("newcomers", [])
    if not isinstance(names, list):
        raise InputError(f'{source}: newcomers must be a list of names, such as ["ana", "bo"].')
    if names and "newcomer_share" not in document:
        raise InputError(f"{source}: lists newcomers. Add their newcomer_share, such as 0.01.")
    return tuple(toml.text(name, "newcomers", source) for name in names)


def _numbers(block: Mapping[str, Any], place: str) -> dict[str, float]:
    numbers = {key: toml.number(block[key], key, place) for key in _NUMBERS if key in block}
    for key, value in numbers.items():
        if not 0 <= value < math.inf:
            raise InputError(f"{place}: {key} is {value:g}; give a finite number, zero or more.")
    return numbers


def _discount_rate(given: Any, source: str) -> str | None:
    """A rate in words. A number is δ a day, as in a problem file."""
    if given is None or isinstance(given, str):
        return given
    rate = toml.number(given, "discount_rate", source)
    if not 0 < rate <= _HIGHEST_DAILY_RATE:
        raise InputError(
            f"{source}: discount_rate is {rate:g}, and a number is a rate a day. Write it in "
            'words, such as "10%/year".'
        )
    return f"{math.expm1(rate):.17f}/day"
