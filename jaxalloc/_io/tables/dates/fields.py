"""Split the text of a date into its fields, leaving nothing over."""

import re
from typing import NamedTuple

from jaxalloc._io.tables.dates.names import folded, month_named, weekdays_named

# No date is longer, with its weekday and in a range.
_LONGEST = 100
_MARKS = {
    "y": ("年", "년"),
    "m": ("月", "월"),
    "d": ("日", "号", "號", "일", "st", "nd", "rd", "th", "er", "ere", "re", "e", "o", "°"),
}
_ROLE_OF_MARK = {mark: role for role, marks in _MARKS.items() for mark in marks}
_TOKEN = re.compile(
    r"(?P<apostrophe>['’])?(?P<digits>[0-9]+)"
    r"(?: ?(?P<sign>[年년月월日号號일])(?![曜요])"
    r"|\.?(?P<suffix>st|nd|rd|th|ere?|re|[eo°])(?![^\W\d]))?"
    r"|(?P<word>[^\W\d_]+)"
    r"|(?P<gap>[\s.,/\\_()\[\]、·@|*-]+)"
)
_FILLERS = {"at", "of", "the", "on", "de", "del", "den", "der", "am", "um", "le", "a", "as", "la"}
_FILLERS |= {
    "las",
    "el",
    "em",
    "il",
    "alle",
    "ore",
    "om",
    "kl",
    "klo",
    "feira",
    "du",
    "vom",
    "from",
}
_FILLERS |= {"r", "roku", "г", "года", "р", "року", "в", "utc", "gmt", "z"}
_WEEK_OF = re.compile(
    r"^(week (of|starting|beginning|commencing|ending)|w/[ce]"
    r"|woche (vom|ab)|semaine du|semana del?) "
)
# The year before each era's first.
_ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "民國": 1911, "民国": 1911}
_ERAS |= {"r": _ERAS["令和"], "h": _ERAS["平成"]}
_ERA_YEAR = re.compile(r"(令和|平成|昭和|民國|民国|^[rh](?=\d\d?[./年-])) ?(\d{1,3}(?!\d)|元)")
_RANGE_MARKS = (
    re.compile(r" (?:-|to|through|bis|au|al|a|ate|tot) |[~〜至到]"),
    # ISO 8601 and pandas
    re.compile(r"(?<=-\d\d)/(?=\d{4}-)"),
    re.compile("-"),
)


class Field(NamedTuple):
    """A number in a date. `roles` holds those of "y", "m" and "d" that its spelling allows."""

    value: int
    roles: str
    digits: int = 0


class Spelling(NamedTuple):
    """The fields of one date, and the weekdays that its text may name."""

    fields: tuple[Field, ...]
    weekdays: frozenset[int] = frozenset()


def spellings(text: str) -> tuple[Spelling, ...]:
    """One date, or the two ends of a range; empty if any of the text is no part of a date."""
    if len(text) > _LONGEST:
        return ()
    text = re.sub(r"[‐-―−]", "-", " ".join(folded(text).split()))
    text = _ERA_YEAR.sub(_common_year, _WEEK_OF.sub("", text))
    for mark in _RANGE_MARKS:
        sides = mark.split(text)
        if len(sides) == 2 and all(re.search("[0-9]", side) for side in sides):
            start, end = map(_spelling, sides)
            # Two fields are a month and its year or day, as in 03-25.
            if start and end and len(start.fields) + len(end.fields) > 2:
                return start, end
    whole = _spelling(text)
    return (whole,) if whole else ()


def _common_year(era: re.Match[str]) -> str:
    return str(_ERAS[era[1]] + (1 if era[2] == "元" else int(era[2])))


def _spelling(text: str) -> Spelling | None:
    tokens = list(_TOKEN.finditer(text))
    if sum(len(token[0]) for token in tokens) < len(text):
        return None
    parts = [token for token in tokens if not token["gap"] and token["word"] not in _FILLERS]
    numbers = sum(bool(token["digits"]) for token in parts)
    # "mar." is Tuesday before a month, or beside a date that is whole without it.
    months = [token for token in parts if token["word"] and month_named(token["word"])]
    month = months[-1] if months and numbers < 3 else None

    fields, weekdays = [], frozenset[int]()
    for token in parts:
        if token["digits"]:
            fields.append(_number(token))
        elif token is month:
            fields.append(Field(value=month_named(token["word"]) or 0, roles="m"))
        elif weekdays or not (weekdays := weekdays_named(token["word"])):
            return None
    return Spelling(fields=tuple(fields), weekdays=weekdays) if fields else None


def _number(token: re.Match[str]) -> Field:
    digits = len(token["digits"])
    roles = {1: "md", 2: "ymd", 4: "y"}.get(digits, "")
    mark = token["sign"] or token["suffix"]
    if mark or token["apostrophe"]:
        role = _ROLE_OF_MARK[mark] if mark else "y"
        roles = role if role in roles else ""
    return Field(value=int(token["digits"]), roles=roles, digits=digits)
