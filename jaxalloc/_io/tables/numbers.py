"""Read numbers as people write them."""

from collections.abc import Collection

import polars as pl

from jaxalloc._io.tables.table import Table

MISSING = r"(?i)^(n/?a|#n/a|n\.a\.|null|none|nil|undefined|unknown|missing|not available|[-–—?.]+)$"
_SPREADSHEET_ERROR = r"^#[A-Z/0]+[!?]$"
_SUFFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "%": 0.01}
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
    return {
        n: _parse(table, n, texts[n], mark) if n in texts else _typed(table, n) for n in columns
    }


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
    signs = text.str.extract(r"((?:US)?\p{Sc}|USD|EUR|GBP)").drop_nulls()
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
            rf"^[-+]?({fraction})([eE][-+]?\d+| ?[kKMB%])?$"
            rf"|\d{thousands}\d{{3}}{decimal}\d|\d{thousands}\d{{2,3}}{thousands}\d{{3}}"
        )
        if any(text.str.contains(proof).any() for text in texts.values()):
            return name
    remedy = "that could be a fraction or thousands. Name the decimal mark with "
    remedy += table.options.spell("decimal", "point", "comma")
    for column, text in texts.items():
        if table.separator == ";" or column in counts:
            table.refuse(column, text.str.contains(r"^[-+]?\d+\.\d{3}$"), remedy)
        if table.separator == ";" or column not in counts:
            table.refuse(column, text.str.contains(r"^[-+]?\d+,\d{3}$"), remedy)
    return "point"


def _parse(table: Table, column: int, text: pl.Series, mark: str) -> pl.Series:
    values = text.cast(pl.Float64, strict=False)
    if mark == "point" and values.null_count() == text.null_count():
        return values
    decimal, thousands = _MARKS[mark]
    scale = text.str.slice(-1).replace_strict(_SUFFIXES, default=1.0, return_dtype=pl.Float64)
    digits = text.str.replace(r" ?[kKMB%]$", "")
    stray = digits.str.contains(thousands) & ~digits.str.contains(
        rf"^{_grouped(thousands)}({decimal}\d*)?$"
    )
    plain = digits.str.replace_all(thousands, "").str.replace(decimal, ".")
    values = plain.cast(pl.Float64, strict=False) * scale
    remedy = "give a number, or leave the cell empty"
    table.refuse(column, values.is_null() & text.is_not_null(), remedy)
    table.refuse(column, stray, f"the file's decimal mark is a {mark}. Write all numbers one way")
    return values
