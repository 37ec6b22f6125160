"""The date that a text stands for under each order of day, month and year."""

import datetime
from collections.abc import Sequence

from jaxalloc._io.tables.dates.fields import Field, Spelling

PATTERNS = ("dmy", "mdy", "ymd", "dm", "md", "my", "ym", "m", "y")
# Dates without a year are put in this one, which has a 29 February.
LEAP_YEAR = 2000
_YEARS = range(1800, 2201)
# As in POSIX, a year of two digits is one of 1969 to 2068.
_FIRST_SHORT_YEAR = 69
# A row may sum up a quarter. A longer range means that day and month were swapped.
_LONGEST_RANGE = datetime.timedelta(days=92)

_Parts = dict[str, int]


def dates_by_pattern(ends: Sequence[Spelling]) -> dict[str, datetime.date]:
    """The date under each pattern that accounts for every field. That of a range is its start."""
    if len(ends) == 2:
        found = {p: _range_start(ends[0].fields, ends[1].fields, p) for p in PATTERNS if "d" in p}
    else:
        found = _single_dates(ends[0].fields) if ends else {}
    return {pattern: date for pattern, date in found.items() if date}


def has_short_year(ends: Sequence[Spelling]) -> bool:
    """Whether any year would have to be one of two digits."""
    return not any(field.digits in (4, 7, 8) for end in ends for field in end.fields)


def _single_dates(fields: Sequence[Field]) -> dict[str, datetime.date | None]:
    if len(fields) == 1 and fields[0].digits > 4:
        return {pattern: _date(_unpacked(fields[0], pattern)) for pattern in PATTERNS}
    is_bare_number = len(fields) == 1 and len(fields[0].roles) > 1
    if is_bare_number:
        return {}
    allowed = {pattern: parts for pattern in PATTERNS if (parts := _parts(fields, pattern))}
    if len(allowed) == 1:
        # A spelling such as 2025-03-04 or 4 March 2025 gives its own order, whatever the column's.
        ((own, parts),) = allowed.items()
        alike = [pattern for pattern in PATTERNS if set(pattern) == set(own)]
        return dict.fromkeys(alike, _date(parts))
    return {pattern: _date(parts) for pattern, parts in allowed.items()}


def _parts(fields: Sequence[Field], pattern: str) -> _Parts:
    """The value of each role; empty if the fields cannot have these roles."""
    if len(fields) != len(pattern):
        return {}
    pairs = list(zip(pattern, fields, strict=True))
    if any(role not in field.roles for role, field in pairs):
        return {}
    parts = {role: field.value for role, field in pairs}
    if "y" in parts and fields[pattern.index("y")].digits == 2:
        parts["y"] += 2000 if parts["y"] < _FIRST_SHORT_YEAR else 1900
    return parts


def _unpacked(number: Field, pattern: str) -> _Parts:
    """The parts of digits without separators, such as 250304. A leading zero may be lost."""
    digits = f"{number.value:0{number.digits + number.digits % 2}}"
    year_digits = len(digits) - 2 * (len(pattern) - 1)
    if "y" not in pattern or year_digits not in (2, 4):
        return {}
    fields = []
    for role in pattern:
        width = year_digits if role == "y" else 2
        fields.append(Field(value=int(digits[:width]), roles=role, digits=width))
        digits = digits[width:]
    parts = _parts(fields, pattern)
    # 210301 is no month of the year 2103.
    return {} if pattern == "ym" and parts["y"] >= 2100 else parts


def _date(parts: _Parts) -> datetime.date | None:
    year = parts.get("y", LEAP_YEAR)
    if not parts or year not in _YEARS:
        return None
    try:
        return datetime.date(year, parts.get("m", 1), parts.get("d", 1))
    except ValueError:
        return None


def _range_start(
    first: Sequence[Field], last: Sequence[Field], pattern: str
) -> datetime.date | None:
    """Each end may leave out what it shares with the other, as in Mar 3 - 9, 2025."""
    shortened = (pattern, pattern.replace("y", ""), pattern.replace("m", ""), "d")
    own_start, own_end = (
        next(filter(None, (_parts(fields, short) for short in shortened)), {})
        for fields in (first, last)
    )
    if not own_start or not own_end or own_start.keys() | own_end.keys() != set(pattern):
        return None
    start = {"y": LEAP_YEAR} | own_end | own_start
    end = start | own_end
    if (start["y"], start["m"], start["d"]) > (end["y"], end["m"], end["d"]):
        # The range crosses into a month or year that only one end names.
        if "m" not in own_start:
            start = _months_later(start, -1)
        elif "m" not in own_end:
            end = _months_later(end, 1)
        elif "y" not in own_end:
            end["y"] += 1
        elif "y" not in own_start:
            start["y"] -= 1
    opens, closes = _date(start), _date(end)
    if not opens or not closes or not opens <= closes <= opens + _LONGEST_RANGE:
        return None
    return opens if "y" in pattern else opens.replace(year=LEAP_YEAR)


def _months_later(parts: _Parts, months: int) -> _Parts:
    year, month = divmod(12 * parts["y"] + parts["m"] - 1 + months, 12)
    return parts | {"y": year, "m": month + 1}
