"""The names of months and weekdays, from the Unicode CLDR."""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache, lru_cache

# Where two languages share a name, the earlier one says what it means. Croatian is absent, since
# its months have the names of other months in Polish and Czech.
_LANGUAGES = (
    *("en", "de", "de_AT", "fr", "es", "pt", "it", "nl", "sv", "da", "nb", "fi", "pl", "cs", "sk"),
    *("hu", "ro", "tr", "id", "ms", "el", "ru", "uk", "bg", "zh", "zh_Hant", "ja", "ko"),
)
# Excel's German March, and that month without its umlaut.
_OTHER_MONTHS = {"mrz": 3, "maerz": 3}
# A name may be cut to any length from this on, as in "Sept" and "Thurs".
_SHORTEST_CUT = 3


def folded(text: str) -> str:
    """Text in lower case, without accents, and with plain digits."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"\d", lambda digit: str(int(digit[0])), unicodedata.normalize("NFC", bare))


@lru_cache(maxsize=4096)
def month_named(word: str) -> int | None:
    """The month, from 1, that a folded word names."""
    for language in _LANGUAGES:
        months = _names(language, "months").get(word, set())
        if len(months) == 1:
            return min(months)
    return _OTHER_MONTHS.get(word)


@lru_cache(maxsize=4096)
def weekdays_named(word: str) -> frozenset[int]:
    """The weekdays, from 0 for Monday, that a folded word names in any language."""
    return frozenset(
        day for language in _LANGUAGES for day in _names(language, "days").get(word, ())
    )


@cache
def _names(language: str, kind: str) -> dict[str, set[int]]:
    """The numbers that each name of "months" or "days" can stand for."""
    found: dict[str, set[int]] = {}
    for number, name in _spellings(language, kind):
        # Portuguese weekdays end in "-feira", which is often left off.
        word = re.sub(r"-feira$|\W", "", folded(name))
        for length in range(min(_SHORTEST_CUT, len(word)), len(word) + 1):
            found.setdefault(word[:length], set()).add(number)
    return found


def _spellings(language: str, kind: str) -> Iterator[tuple[int, str]]:
    from babel import Locale

    names = getattr(Locale.parse(language), kind)
    widths = ("wide", "abbreviated", "short") if kind == "days" else ("wide", "abbreviated")
    for context in ("format", "stand-alone"):
        for width in widths:
            yield from names[context][width].items()
