"""Single dates, as text and in days since 1970."""

import datetime

from jaxalloc._errors import InputError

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
