"""Bring out what calamine would lose in an xlsx file: errors, and formulas without a result."""

import io
import re
import zipfile

from jaxalloc._io.tables.allowance import LONGEST_TEXT

# Stands for the result of a formula that was never calculated, and is read like an error value.
UNCALCULATED = "#UNCALCULATED!"

_TAG = rb"<(?:\w{1,9}:)?"
_END = rb"</(?:\w{1,9}:)?"
_ERROR_TYPE = re.compile(rb"""\st=["']e["'](?=[^<>]{0,200}>)""")
_FORMULA_CELL = re.compile(
    rb"<(?P<prefix>(?:\w{1,9}:)?)c(?P<attributes>\s[^<>]*+)?>\s*+"
    + (_TAG + rb"f(?:\s[^<>]*?)?(?:/>|>[^<]*+" + _END + rb"f>)\s*+")
    + (rb"(?:" + _TAG + rb"v\s?/>|" + _TAG + rb"v>(?P<value>[^<]*+)" + _END + rb"v>)?\s*+")
    + (_END + rb"c>")
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_CHARACTER = rb"(?:&[#\w]{1,9};|[^<&\x80-\xbf][\x80-\xbf]{0,3})"
_LONG_TEXT = re.compile(rb"(%st(?:\s[^<>]*+)?>%s{%d})[^<]+" % (_TAG, _CHARACTER, LONGEST_TEXT))
_CALCULATE_ON_OPENING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def prepared(data: bytes) -> bytes:
    """The workbook with errors and uncalculated formulas as text, and its long texts cut.

    Other formats are returned as they are. The archive's size must have been checked.
    """
    if not data.startswith(b"PK"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        if "xl/workbook.xml" not in book.namelist():
            return data
        parts = {name: book.read(name) for name in dict.fromkeys(book.namelist())}
    awaits_calculation = bool(_CALCULATE_ON_OPENING.search(parts["xl/workbook.xml"]))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as book:
        for name, part in parts.items():
            if name.lower().startswith("xl/worksheets/"):
                part = _ERROR_TYPE.sub(b' t="str"', _with_formulas_marked(part, awaits_calculation))
            elif name.lower() == "xl/sharedstrings.xml":
                part = _LONG_TEXT.sub(rb"\1", part)
            book.writestr(zipfile.ZipInfo(name), part)
    return packed.getvalue()


def _with_formulas_marked(sheet: bytes, awaits_calculation: bool) -> bytes:
    """Programs that write formulas store no result, or zero in all and a request to calculate."""
    if not re.search(rb"[<:]f[\s/>]", sheet):
        return sheet

    def is_number(cell: re.Match[bytes]) -> bool:
        kind = _TYPE.search(cell["attributes"] or b"")
        return kind is None or kind[1] == b"n"

    results = {cell["value"] for cell in _FORMULA_CELL.finditer(sheet) if is_number(cell)}
    no_results = {None, b""}
    if awaits_calculation and results <= no_results | {b"0"}:
        no_results.add(b"0")

    def marked(cell: re.Match[bytes]) -> bytes:
        if not is_number(cell) or cell["value"] not in no_results:
            return cell[0]
        prefix, attributes = cell["prefix"], _TYPE.sub(b"", cell["attributes"] or b"")
        value = b"<%sv>%s</%sv>" % (prefix, UNCALCULATED.encode(), prefix)
        return b'<%sc%s t="str">%s</%sc>' % (prefix, attributes, value, prefix)

    return _FORMULA_CELL.sub(marked, sheet) if results & no_results else sheet
