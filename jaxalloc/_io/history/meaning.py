"""What a heading, a title or a file's name says that its values are."""

import re
from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.words import HEADINGS_CACHED, mentions, segmented, tokens

REVENUES = ("ad_revenue", "follower_revenue")
METRICS = ("traffic", "followers", "lost", *REVENUES)
# Each in order of preference.
TIMES = ("date", "day", "time", "week", "month", "quarter", "year", "period")
_TRAFFIC = ("traffic", "views", "impressions", "plays", "reach", "viewers")
FOLLOWERS = ("followers", "subscribers", "follows", "fans")
INCOMES = ("subscription", "membership", "prime", "gifted", "tier")
# The key of a heading such as "is_follow", in a log with a row for each view.
FOLLOW_FLAG = re.compile(r"(is|has|did)?(follow|followed|subscribe|subscribed)")

_IDLE = {"filler", "count", "owner", "content", "name", "day"}
# A role needs a concept from each of some groups, and allows certain others.
_RULES: list[tuple[str, list[tuple[str, ...]], set[str]]] = [
    ("date", [TIMES], {"filler", "start"}),
    ("id", [("owner",), ("id",)], {"filler"}),
    ("name", [("owner", "name")], {"filler", "title"}),
    ("value", [("value",)], {"count", "total"}),
    ("value", [("count",)], set()),
    ("metric", [("metric",)], {"name"}),
    ("traffic", [_TRAFFIC], _IDLE | {"total", "gained"}),
    ("lost", [("unfollows", "lost"), ("unfollows", *FOLLOWERS)], _IDLE | {"total"}),
    ("lost", [("lost",)], {"filler", "count"}),
    ("followers", [FOLLOWERS], _IDLE | {"total", "gained", "net"}),
    ("ad_revenue", [("revenue",), ("advertising",)], _IDLE | {"total", "net"}),
    ("follower_revenue", [("revenue",), FOLLOWERS + INCOMES], _IDLE | {"total", "net"}),
    ("ad_revenue", [("revenue",)], _IDLE | {"total", "net"}),
]


@dataclass(frozen=True)
class Meaning:
    """A role, the concepts that spell it, and a rank among headings of that role: low is best."""

    role: str
    concepts: frozenset[str] = frozenset()
    rank: tuple[int, ...] = ()

    def has(self, *concepts: str) -> bool:
        return not self.concepts.isdisjoint(concepts)

    @property
    def is_gain(self) -> bool:
        return self.has("gained", "net")

    @property
    def is_total(self) -> bool:
        return self.has("total", "count") and not self.is_gain


@lru_cache(maxsize=HEADINGS_CACHED)
def meaning(heading: str) -> Meaning | None:
    """That of a heading made wholly of known words. Brackets may hold a unit, or "(lost)"."""
    whole, bare = _spelt(heading), _spelt(heading_key(heading))
    if whole and bare and whole.concepts - bare.concepts <= {"total", "filler", "count"}:
        # LinkedIn splits a metric into "(organic)", "(sponsored)" and "(total)".
        return Meaning(
            bare.role, bare.concepts, (*bare.rank, -(whole != bare and whole.has("total")))
        )
    found = whole or bare
    return (
        Meaning(found.role, found.concepts, (*found.rank, 0)) if found else _after_prefix(heading)
    )


def _after_prefix(heading: str) -> Meaning | None:
    """That of the last key in a path such as "statistics.viewCount". It ranks after plain ones."""
    path = re.fullmatch(r"([A-Za-z][\w.\[\]]{0,80})\.([A-Za-z]\w{2,80})", heading)
    if not path:
        return None
    prefix, key = path.groups()
    found = meaning(f"{prefix.rpartition('.')[2]} {key}") or meaning(key)
    # "likes.count" and "video.name" are no creator's figures or name.
    is_vague = found is None or found.role in ("value", "metric")
    if found is None or is_vague or mentions(prefix, "rate"):
        return None
    if found.role in ("id", "name") and mentions(prefix, "content", "breakdown"):
        return None
    return Meaning(found.role, found.concepts, (*found.rank[:-1], 1))


def _spelt(text: str) -> Meaning | None:
    whole = segmented(text)
    if any("unrelated" in word for word in whole):
        return None
    # Without its spaces, "des abonnements" would be "désabonnements".
    apart = [segmented(word) for word in text.split()] if whole else []
    return _fitted(whole) or (_fitted(sum(apart, ())) if all(apart) else None)


def _fitted(words: tuple[dict[str, int], ...]) -> Meaning | None:
    for role, needed, allowed in _RULES if 0 < len(words) <= 10 else ():
        fitting = allowed.union(*needed)
        # A word with several meanings takes any that fits the role.
        for choice in product(*([c for c in sorted(word) if c in fitting] for word in words)):
            concepts = frozenset(choice)
            if all(not concepts.isdisjoint(group) for group in needed):
                noun = next(concept for concept in needed[0] if concept in concepts)
                place = (needed[0].index(noun), words[choice.index(noun)][noun])
                return Meaning(role, concepts, _rank(Meaning(role, concepts), place, len(words)))
    return None


def _rank(found: Meaning, place: tuple[int, int], length: int) -> tuple[int, ...]:
    if found.role == "traffic":
        return (found.has("viewers"), found.has("total", "gained", "owner"), *place, length)
    if found.role == "followers":
        is_flow = found.has("follows", "fans") and not found.is_total
        return (found.is_gain, found.has("gained"), is_flow, place[0], not found.is_total, length)
    if found.role == "name":
        # "Channel name" before "Name", and that before "Channel", which may hold an ID.
        return (not found.has("name", "title"), place[0], place[1], length)
    if found.role == "ad_revenue":
        return (not found.has("advertising"), found.has("total"), length)
    return (*place, length)


@lru_cache(maxsize=HEADINGS_CACHED)
def loose_meaning(heading: str) -> Meaning | None:
    """That of a heading with unknown words, if the known ones leave no doubt. It ranks last."""
    if mentions(heading, "rate", "other_income", *_TRAFFIC):
        return None
    said = {
        c for c in (*INCOMES, "advertising", "revenue", "unfollows", "lost") if mentions(heading, c)
    }
    is_of_followers = mentions(heading, *FOLLOWERS)
    if "revenue" not in said:
        role = "lost" if "lost" in said and is_of_followers else None
    elif "advertising" in said:
        role = None if is_of_followers or said & {*INCOMES} else "ad_revenue"
    else:
        role = "follower_revenue" if is_of_followers or said & {*INCOMES} else None
    return (
        Meaning(role, frozenset(said), (0, 2) if role == "ad_revenue" else (9,)) if role else None
    )


def label_meaning(label: str, options: HistoryOptions) -> tuple[Meaning | None, str]:
    """The one metric that a title or file name mentions, and the rest of it."""
    for role in METRICS:
        if (chosen := options.column(role)) and heading_key(chosen) == heading_key(label):
            return chosen_meaning(role, chosen), ""
    if (whole := meaning(label)) and whole.role in METRICS:
        return whole, ""
    words = tokens(label)[:30]
    for length in range(min(len(words), 12), 0, -1):
        for first, last in zip(words, words[length - 1 :], strict=False):
            found = meaning(label[first.start() : last.end()])
            if found and found.role in METRICS:
                rest = f"{label[: first.start()]} {label[last.end() :]}".strip(" _-–—:.,()")
                others = {c for word in tokens(rest) for part in segmented(word[0]) for c in part}
                if not others.isdisjoint({"rate", "other_income", *_TRAFFIC, *FOLLOWERS[:2]}):
                    return None, label
                return Meaning(found.role, found.concepts, (*found.rank, 1)), re.sub(
                    " +", " ", rest
                )
    return None, label


def chosen_meaning(role: str, heading: str) -> Meaning:
    """That of a column which the user named: it outranks all others."""
    found = meaning(heading)
    concepts = found.concepts if found and found.role == role else frozenset()
    return Meaning(role, concepts | {"chosen", "advertising"}, (-1,))


class KnownHeadings(Container[str]):
    """The keys of every heading that a history may have."""

    def __init__(self, options: HistoryOptions) -> None:
        chosen = (options.column(role) for role in ("date", "creator", *METRICS))
        self._chosen = {heading_key(heading) for heading in chosen if heading}

    def __contains__(self, key: object) -> bool:
        if key in self._chosen or FOLLOW_FLAG.fullmatch(str(key)):
            return True
        return not str(key).isdigit() and meaning(key) is not None
