"""Tell which Windows code page a table was saved in."""

import codecs
import re
import unicodedata
from collections.abc import Container
from contextlib import suppress
from itertools import islice, pairwise

from jaxalloc._io.tables.headings import heading_key

# A few names say little about their language, so the commoner code pages get a start.
_PRIOR = {"cp1252": 2.0, "gb18030": 2.0, "cp1251": 1.5, "cp932": 1.5, "cp949": 1.5}
_PRIOR |= dict.fromkeys(("cp950", "cp1250", "cp1254"), 1.0)
_PRIOR |= dict.fromkeys(("cp1253", "cp1255", "cp1256", "cp1257", "cp874"), 0.3)
_NAMES = {"big5": "cp950", "big5hkscs": "cp950"}
_CLEAR_LEAD = 1.15
_SAMPLE_CELLS, _SAMPLE_BYTES = 500, 50_000
# Of a long line, only the start is sampled. Prose there says no more than names do.
_SAMPLE_LINES, _LINE_BYTES = 100_000, 20_000
# The accented letters of one word come from one of these.
_ALPHABETS = "äöüßé àâæçéèêëîïôœùûüÿ áéíóúüñïàèòç áâãàçéêíóôõúü àèéìòù åäöéšž æøåé áðéíóúýþæö"
_ALPHABETS += " ąćęłńóśźż áčďéěíňóřšťúůýžäľĺôŕ áéíóöőúüű ăâîşţ čćđšž çğıi̇öşüâ āčēģīķļņšūž ąčęėįšųūž"
# Each national standard keeps its everyday characters in one range.
_EVERYDAY = {
    "gb18030": ("gb2312", b"\xb0", b"\xd8"),
    "cp932": ("shift_jis", b"\x81", b"\x98\x73"),
    "cp949": ("euc_kr", b"\xb0", b"\xc9"),
    "cp950": ("big5", b"\xa4", b"\xc7"),
}


def likely_code_pages(data: bytes, known: Container[str]) -> list[str]:
    """The likeliest code page, then any that are about as likely. Empty if none fits."""
    import chardet

    cells = _sample(data)
    sample = b"\n".join(cells)
    # Text that is partly UTF-8 is damaged or mixed, and any code page would garble that part.
    if b"\0" in data[:1000] or 2 * sum(_decoded(c, "utf-8") is not None for c in cells) >= len(
        cells
    ):
        return []
    texts = {page: text for page in _PRIOR if (text := _decoded(sample, page))}
    headings = {
        page: sum(heading_key(cell) in known for cell in text.split("\n")[:60])
        for page, text in texts.items()
    }
    odd = {p: _oddities(texts[p], p) for p in texts if headings[p] == max(headings.values())}
    if not odd:
        return []
    guesses = chardet.detect_all(
        sample, True, include_encodings=odd, compat_names=False, no_match_encoding=next(iter(odd))
    )
    names = {
        _NAMES.get(name := codecs.lookup(g["encoding"] or "ascii").name, name): g for g in guesses
    }
    scores = {
        page: _PRIOR[page]
        * (names[page]["confidence"] + 0.005 if page in names else 0.005)
        * 0.1 ** (count - min(odd.values()))
        for page, count in odd.items()
    }
    ranked = sorted(scores, key=lambda page: -scores[page])
    # Common Chinese and Korean characters share their bytes, so there the lead must be longer.
    leads = {p: 3 if {p, ranked[0]} == {"gb18030", "cp949"} else _CLEAR_LEAD for p in ranked}
    return [page for page in ranked if scores[page] * leads[page] >= scores[ranked[0]]]


def _sample(data: bytes) -> list[bytes]:
    """The distinct cells that are not ASCII: digits and repeats would only dilute them."""
    cells: dict[bytes, None] = {}
    lines = re.finditer(rb"(?m)^[^\n\r\x80-\xff]*[\x80-\xff].*", data.replace(b"\r", b"\n"))
    for line in islice(lines, _SAMPLE_LINES):
        # The bar is no separator here, since it can be the second byte of a character.
        split = re.split(rb'[,;\t"]|(?<![\x80-\xff])\|', line[0][:_LINE_BYTES])
        if len(line[0]) > _LINE_BYTES:
            # The cut may have split a character.
            split.pop()
        cells |= dict.fromkeys(cell for cell in split if not cell.isascii())
        if len(cells) > _SAMPLE_CELLS or sum(map(len, cells)) > _SAMPLE_BYTES:
            break
    return list(cells)


def _decoded(data: bytes, encoding: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return data.decode(encoding)
    return None


def _oddities(text: str, page: str) -> float:
    """How many words no language would spell so: a wrong code page makes such words."""
    count = 0.0
    for word in re.split(r"[\s\-_]+", text):
        kinds = "".join(_kind(character, page) for character in word)
        accented = {c for c, kind in zip(word, kinds, strict=True) if kind == "e"}
        letters = set("".join(accented).lower())
        count += len(re.findall(r"\?|ax|xa|[aex]s+[aex]|s[ex]|ss|eeee|^eee$|^ca+$|aca", kinds))
        count += 0.3 * kinds.count("r")
        count += not any(letters <= set(alphabet) for alphabet in _ALPHABETS.split())
        count += any(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(word))
    return count


def _kind(character: str, page: str) -> str:
    """a: ASCII; e: accented; x: not Latin; c: East Asian, r if rare; s: symbol; ?: junk."""
    if character.isascii():
        return "a" if character.isalpha() else " "
    if character in "’´–—·ºª°«»“”„（）【】「」、。，：！？・":
        return " "
    category, name = unicodedata.category(character), unicodedata.name(character, "")
    if category[0] not in "LM":
        return (
            "?" if category[0] == "C" or category in ("Sk", "No") or character in "†‡‰¤¦¬‚" else "s"
        )
    if page not in _EVERYDAY:
        return "e" if name.startswith("LATIN") else "x"
    standard, first, last = _EVERYDAY[page]
    code = character.encode(standard, "ignore")
    return "?" if len(code) != 2 else "c" if first <= code < last else "r"
