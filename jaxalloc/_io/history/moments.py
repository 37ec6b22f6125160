"""Single dates, as text and in days since 1970, and units of time in days."""

import datetime

from jaxalloc._core.errors import InputError

DAYS_IN_UNIT = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)


def parse_moment(text: object, option: str) -> float:
    """An ISO date or time, which is in UTC unless it says otherwise."""
    try:
        moment = datetime.datetime.fromisoformat(str(text).strip())
    except ValueError:
        raise InputError(f"{option} is {text!r:.60}; give a date such as 2025-03-31.") from None
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / _DAY


def moment_text(days: float) -> str:
    """The ISO date, with the time unless that is midnight."""
    moment = _EPOCH + datetime.timedelta(seconds=round(days * 86_400))
    return moment.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")


def days_in(time_unit: str | None) -> float | None:
    """The days in a problem's unit of time: one if it names none, and `None` if it is unknown."""
    return DAYS_IN_UNIT.get((time_unit or "day").strip().lower().removesuffix("s"))
