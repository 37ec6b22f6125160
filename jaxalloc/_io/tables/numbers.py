"""Read numbers as people write them."""

import re
from collections.abc import Collection

import numpy as np
import polars as pl

from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.words import multiples

MISSING = r"(?i)^(n/?a|#n/a|n\.a\.|null|none|nil|undefined|unknown|missing|not available|[-–—?.]+)$"
_SPREADSHEET_ERROR = r"^#[\p{Lu}/0_¡¿]+[!?]?$"
# A cell that starts like a number or an amount, or stands for one.
FIGURE = rf"^([A-Z]{{0,3}}\p{{Sc}})?\P{{L}}*\d|{_SPREADSHEET_ERROR}|{MISSING}"
_MULTIPLE = "|".join(re.escape(word).replace(r"\.", r"\.?") for word in multiples())
_UNIT = r"((?:US|R|CA|A|MX|NT|HK)?\p{Sc}|USD|EUR|GBP|BRL|CNY|JPY|CHF|[元円人次回])"
# With fewer marked or plain amounts than this, their sizes raise a question but settle nothing.
_ENOUGH_AMOUNTS = 2
# A mark that is read wrongly changes an amount a thousandfold, so this is a cautious gap.
_GAP_IN_SIZE = 10
_MARKS = {"point": (r"\.", ","), "comma": (",", r"\.")}


def read_numbers(
    table: Table, columns: Collection[int], counts: Collection[int] = ()
) -> dict[int, pl.Series]:
    """Some columns as floats: null where a value is missing, NaN for a spreadsheet's error.

    The columns share one decimal mark. Those in `counts` are expected to hold whole numbers, which
    settles that their "1,234" is above a thousand and makes their "1.234" suspect.
    """
    texts = {n: _bare(table.column(n)) for n in columns if table.column(n).dtype == pl.String}
    mark = table.options.decimal or _decimal_mark(table, texts, counts)
    if mark == "comma" and not table.options.decimal:
        for column in texts.keys() & counts:
            _refuse_thousands(table, column, texts[column])
    return {
        n: _parse(table, n, texts[n], mark) if n in texts else _typed(table, n) for n in columns
    }


def _refuse_thousands(table: Table, column: int, text: pl.Series) -> None:
    """Counts that all have three digits after their comma are no fractions, whatever else is."""
    marked, grouped = (
        text.str.contains(",", literal=True),
        text.str.contains(r"^[1-9]\d{0,2},\d{3}$"),
    )
    if marked.sum() > 2 and marked.equals(grouped):
        remedy = "other columns have a decimal comma. Remove a comma between thousands, or if this "
        table.refuse(
            column, grouped, f"{remedy}is a fraction give {table.options.spell('decimal', 'comma')}"
        )


def _typed(table: Table, column: int) -> pl.Series:
    cells = table.column(column)
    if not cells.dtype.is_numeric():
        table.refuse(column, cells.is_not_null(), "give a number")
    return cells.cast(pl.Float64)


def _bare(text: pl.Series) -> pl.Series:
    """Without words for "missing", a currency sign, or spaces between thousands."""
    if text.cast(pl.Float64, strict=False).null_count() == text.null_count():
        return text
    text = text.str.normalize("NFKC").str.replace("−", "-", literal=True)
    text = text.set(text.str.contains(MISSING).fill_null(False), None)
    # Accountants' negatives, and a count shown as "10万+".
    text = text.str.replace(r"^\((.*\d.*)\)$|^(.*\d)-$", "-$1$2").str.replace(r"([万w])\+$", "$1")
    signs = text.str.extract(_UNIT).drop_nulls()
    if len(signs):
        text = text.str.replace(signs[0], "", literal=True).str.strip_chars()
    return text.str.replace(_SPREADSHEET_ERROR, "NaN").str.replace_all(r"[ '’](\d{3}\b)", "$1")


def _grouped(mark: str) -> str:
    """Digits in groups, Indian ones included."""
    return rf"[-+]?[1-9]\d{{0,2}}({mark}\d{{2,3}})*{mark}\d{{3}}"


def _decimal_mark(table: Table, texts: dict[int, pl.Series], counts: Collection[int]) -> str:
    for name, (decimal, thousands) in _MARKS.items():
        # A mark that cannot group thousands, or a repeat of the other one, is proof.
        fraction = rf"\d*{decimal}(\d{{1,2}}|\d{{4,}})|(0|\d{{4,}})?{decimal}\d+"
        proof = (
            rf"^[-+]?({fraction})([eE][-+]?\d+| ?({_MULTIPLE}))?$"
            rf"|\d{thousands}\d{{3}}{decimal}\d|\d{thousands}\d{{2,3}}{thousands}\d{{3}}"
        )
        if any(text.str.contains(proof).any() for text in texts.values()):
            return name
    for name, (_, thousands) in _MARKS.items():
        if any(_groups_thousands(text, thousands, _ENOUGH_AMOUNTS) for text in texts.values()):
            return name
    remedy = "that could be a fraction or thousands. Name the decimal mark with "
    remedy += table.options.spell("decimal", "point", "comma")
    for column, text in texts.items():
        # Where the currency's sign follows the amount, a point mostly groups thousands.
        is_continental = table.separator == ";" or table.column(column).str.ends_with("€").any()
        if is_continental or column in counts or _groups_thousands(text, r"\.", 1):
            table.refuse(column, text.str.contains(r"^[-+]?\d+\.\d{3}$"), remedy)
        if table.separator == ";" or column not in counts:
            table.refuse(column, text.str.contains(r"^[-+]?\d+,\d{3}$"), remedy)
    return "point"


def _groups_thousands(text: pl.Series, mark: str, least: int) -> bool:
    """Whether amounts such as 1.200 stand beside ones such as 950, at `least` so many of each.

    As fractions the marked ones would be far smaller than the plain ones. A plain one of four
    digits shows that the column does not group its thousands.
    """
    marked = text.filter(text.str.contains(rf"^-?[1-9]\d{{0,2}}{mark}\d{{3}}$"))
    plain = text.filter(text.str.contains(r"^-?[1-9][0-9]*$")).cast(pl.Float64).abs()
    if min(len(marked), len(plain)) < least or (plain >= 1000).any():
        return False
    fractions = marked.str.replace(mark, ".").cast(pl.Float64, strict=False).abs()
    return bool(np.median(plain) > _GAP_IN_SIZE * np.median(fractions))


def _parse(table: Table, column: int, text: pl.Series, mark: str) -> pl.Series:
    values = text.cast(pl.Float64, strict=False)
    if mark == "point" and values.null_count() == text.null_count():
        return values
    decimal, thousands = _MARKS[mark]
    factors = {word.rstrip("."): factor for word, factor in multiples().items()}
    word = text.str.extract(rf"\d ?({_MULTIPLE})$").str.strip_chars_end(".")
    scale = word.replace_strict(factors, default=1.0, return_dtype=pl.Float64)
    digits = text.str.replace(rf"(\d) ?({_MULTIPLE})$", "$1")
    stray = digits.str.contains(thousands) & ~digits.str.contains(
        rf"^{_grouped(thousands)}({decimal}\d*)?$"
    )
    plain = digits.str.replace_all(thousands, "").str.replace(decimal, ".")
    values = plain.cast(pl.Float64, strict=False) * scale
    if values.null_count() > text.null_count():
        # Japanese writes 12,345 as 1万2345.
        high, low = (
            plain.str.extract(r"^(\d+)万(\d{1,4})$", n).cast(pl.Float64, strict=False)
            for n in (1, 2)
        )
        values = values.fill_null(1e4 * high + low * scale)
    remedy = "give a number, or leave the cell empty"
    table.refuse(column, values.is_null() & text.is_not_null(), remedy)
    table.refuse(column, stray, f"the file's decimal mark is a {mark}. Write all numbers one way")
    return values
