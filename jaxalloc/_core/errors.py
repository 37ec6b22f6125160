"""The error for input that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class FieldError(InputError):
    """A bad value of one field, kept in parts so that a file reader can add its own place."""

    def __init__(self, field: str, cause: str, creator: int | None = None, name: str = "") -> None:
        self.field, self.cause, self.creator = field, cause, creator
        place = "" if creator is None else f"creator {creator + 1}{name and f' ({name!r})'}: "
        super().__init__(f"{place}{field} {cause}")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice closest to a misspelt word, or else lists them all."""
    choices = list(choices)
    word = word.strip().lower()
    begun = [choice for choice in choices if word and choice.startswith(word)]
    close = begun or get_close_matches(word, choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices)}."
