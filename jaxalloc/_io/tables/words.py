"""Look up the words of headings, titles and file names in `words.toml`."""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from importlib.resources import files

from jaxalloc._io.tables.allowance import MAX_COLUMNS

# Every heading of the widest table is looked up many times, in a few spellings.
HEADINGS_CACHED = 4 * MAX_COLUMNS
_LONGEST_PHRASE = 80


@cache
def _vocabulary() -> dict[str, dict]:
    return tomllib.loads(files(__package__).joinpath("words.toml").read_text("utf-8"))


def multiples() -> dict[str, float]:
    """What each word after a number multiplies it by."""
    return _vocabulary()["multiples"]


def words_for(*concepts: str) -> list[str]:
    """The words for some concepts, in every language."""
    lists = (words.get(concept, "") for words in _vocabulary().values() for concept in concepts)
    return [word.strip() for words in lists if words for word in words.split(",")]


def _folded(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", text.casefold()))


@cache
def _index() -> dict[str, dict[str, int]]:
    index: dict[str, dict[str, int]] = {}
    languages = (words for name, words in _vocabulary().items() if name != "multiples")
    for concept in {concept for words in languages for concept in words} - {"summary", "mean"}:
        for place, word in enumerate(map(_folded, words_for(concept))):
            forms = [word]
            if word.isascii() and len(word) > 3:
                forms.append(word[:-1] if word.endswith("s") else word + "s")
            for form in forms:
                index.setdefault(form, {}).setdefault(concept, place)
    return index


@lru_cache(maxsize=HEADINGS_CACHED)
def segmented(text: str) -> tuple[dict[str, int], ...]:
    """The concepts of each of the fewest words that spell a text; empty if none do.

    Spaces are ignored, so compounds and Chinese are split like any other phrase.
    """
    letters, index = _folded(text[: _LONGEST_PHRASE + 1]), _index()
    best: dict[int, tuple[dict[str, int], ...]] = {0: ()}
    for end in range(1, len(letters) + 1):
        ways = [
            (*words, index[letters[n:end]]) for n, words in best.items() if letters[n:end] in index
        ]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(letters), ()) if len(text) <= _LONGEST_PHRASE else ()


def tokens(text: str) -> list[re.Match[str]]:
    """The words of a text: split at punctuation and in camelCase, and each Chinese character."""
    pattern = (
        r"[\u3040-\u9fff]|\d+|[^\W\d_\u3040-\u9fff](?:(?<![a-z])[A-Z]|[^\W\d_A-Z\u3040-\u9fff])*"
    )
    return list(re.finditer(pattern, text[:200]))


def mentions(text: str, *concepts: str) -> bool:
    """Whether a word for one of these concepts is anywhere in a text."""
    own, letters = _words_and_letters(text[:200])
    words, telling = _forms(concepts)
    return not own.isdisjoint(words) or telling.search(letters) is not None


@lru_cache(maxsize=HEADINGS_CACHED)
def _words_and_letters(text: str) -> tuple[frozenset[str], str]:
    return frozenset(_folded(token[0]) for token in tokens(text)), _folded(text)


@cache
def _forms(concepts: tuple[str, ...]) -> tuple[frozenset[str], re.Pattern[str]]:
    """The words for some concepts, and a pattern of those that count even within another word."""
    words = [word for word, found in _index().items() if not found.keys().isdisjoint(concepts)]
    telling = [re.escape(word) for word in words if len(word) > 5 or not word.isascii()]
    return frozenset(words), re.compile("|".join(telling) or "(?!)")
