"""Take the time of day and its zone out of the text of dates."""

from collections.abc import Callable

import polars as pl

# Hours ahead of UTC.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONES |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "idt": 3, "hkt": 8, "sgt": 8}
_ZONES |= {"jst": 9, "kst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONES |= {"hst": -10, "akst": -9, "akdt": -8, "pst": -8, "pdt": -7, "mst": -7, "mdt": -6}
_ZONES |= {"cdt": -5, "est": -5, "edt": -4, "ast": -4, "adt": -3, "brt": -3}
# Several zones share these names. Each has its usual offset, and those that go with other zones.
_SHARED_ZONES: dict[str, tuple[float, dict[str, float]]] = {
    "cst": (-6, {"hkt": 8, "jst": 8, "kst": 8, "sgt": 8}),
    "ist": (5.5, {"idt": 2, "gmt": 1}),
}
_WIDEST_OFFSET = 14
# An offset changes twice a year. Many that follow the hour are the ends of ranges, as 10:00-11:00.
_MOST_OFFSETS = 3

_HALF = r"[ap]\.? ?m\b\.?"
_HALF_BEFORE = "上午|下午|晚上|凌晨|午前|午後|오전|오후"
_AFTERNOON = "^(p|下午|晚上|午後|오후)"
# Each rewrites one way to give a time as hours and minutes with a colon.
_REWRITES = (
    (r"^(\d{8})[t _-]?(\d\d)(\d\d)(\d\d)(\D|$)", "$1 $2:$3:$4$5"),
    (r"^(\d{8})[t _-]?(\d\d)(\d\d)(\D|$)", "$1 $2:$3$4"),
    (r"^(\d{8})[t _-]?(\d\d)$", "$1 $2:00"),
    (r"^(\d{4}[-/]\d\d[-/]\d\d)[t ](\d\d?)$", "$1 $2:00"),
    (r"^(\d{4}-\d\d-\d\d)([-+]\d\d:\d\d)$", "$1 00:00$2"),
    (r"^(\d\d[a-z]{3}\d\d(?:\d\d)?):", "$1 "),
    (r"(\d)t(\d)", "$1 $2"),
    (r"(\d\d?) ?[时時点시] ?(\d\d?) ?[分분] ?(\d\d?) ?[秒초]", " $1:$2:$3"),
    (r"(\d\d?) ?[时時点시] ?(\d\d?) ?[分분]", " $1:$2"),
    (r"(\d\d?) ?[时時点시]", " $1:00"),
    (r" (\d\d?) ?h ?(\d\d)\b", " $1:$2"),
    (r"([\d,] )(\d\d?) ?(h|uhr)$", "$1$2:00"),
    (r"(\d{4},? )(\d\d?)\.(\d\d)\.(\d\d)$", "$1$2:$3:$4"),
    (r"(\d{4},? )(\d\d?)\.(\d\d)( uhr)?$", "$1$2:$3"),
    (rf" (\d\d?) ?({_HALF})", " $1:00 $2"),
)
_CLOCK = (
    rf"(?:(?<before>{_HALF_BEFORE}) *)?"
    r"(?<hour>[0-9]{1,2}):(?<minute>[0-9]{1,2})(?::(?<second>[0-9]{1,2}(?:[.,][0-9]+)?))?"
    rf" *(?<half>{_HALF})?(?: *(?:uhr|hrs|h)\b)?"
    r" *(?<zone>[a-z]+(?:/[a-z_]+)+|(?:[a-z]+ ){1,3}time|[a-z]{1,5}\b)?"
    r" *(?:(?<sign>[-+−]) ?(?<hours>[0-9]{1,2}):?(?<minutes>[0-9]{2})?\b)?"
    r"(?: *[(\[][^()\[\]]*[)\]]| *[a-z]+(?:/[a-z_]+)+| *[a-z]{3,4}$)?"
)


def split_clock(texts: pl.Series, tell: Callable[[str], None]) -> pl.DataFrame:
    """Each text's `date`, and its `clock`: the days from that date's midnight in UTC.

    The clock is null where the time is impossible, or its zone cannot be compared with the others.
    """
    text = texts.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")
    for pattern, plain in _REWRITES:
        text = text.str.replace(pattern, plain)
    parts = text.str.extract_groups(_CLOCK).struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".").cast(pl.Float64).fill_null(0)

    half = pl.coalesce("half", "before")
    in_afternoon = half.str.contains(_AFTERNOON).cast(pl.Float64)
    is_of_twelve = half.is_not_null() & (number("hour") <= 12)
    hour = pl.when(is_of_twelve).then(number("hour") % 12 + 12 * in_afternoon)
    hours = hour.otherwise(number("hour")) + number("minute") / 60 + number("second") / 3600
    sign = pl.col("sign").replace_strict({"+": 1, "-": -1, "−": -1}, default=None)
    parts = parts.with_columns(
        local=hours,
        offset=sign * (number("hours") + number("minutes") / 60),
        is_possible=(hours <= 24) & (number("minute") < 60) & (number("second") < 61),
    )
    if _are_ranges_of_hours(parts):
        parts = parts.with_columns(offset=pl.lit(None, pl.Float64))
    zone = pl.col("zone").fill_null("utc")
    named = parts.filter(pl.col("offset").is_null()).select(zone.unique()).to_series()
    offsets = _offsets(set(named), tell)
    offset = pl.coalesce("offset", zone.replace_strict(offsets, default=None))
    is_sound = pl.col("is_possible") & (offset.abs() <= _WIDEST_OFFSET)
    return parts.select(
        date=text.str.replace(_CLOCK, " ").str.strip_chars(" ,-"),
        clock=pl.when(is_sound).then((pl.col("local") - offset) / 24),
    )


def _are_ranges_of_hours(parts: pl.DataFrame) -> bool:
    if parts["offset"].n_unique() <= _MOST_OFFSETS or parts["offset"].has_nulls():
        return False
    lengths = (-parts["offset"] - parts["local"]) % 24
    return lengths.round(3).n_unique() == 1


def _offsets(zones: set[str], tell: Callable[[str], None]) -> dict[str, float]:
    """The hours by which each zone of a column is ahead of UTC, where that is known."""
    offsets: dict[str, float] = {name: float(hours) for name, hours in _ZONES.items()}
    for name in sorted(zones & _SHARED_ZONES.keys()):
        usual, beside = _SHARED_ZONES[name]
        offsets[name] = float(next((beside[other] for other in beside if other in zones), usual))
        tell(f"times: {name.upper()} names several zones, and is taken for UTC{offsets[name]:+g}")
    if len(zones) == 1 and not zones <= offsets.keys():
        # One zone for all moves every row alike.
        (name,) = zones
        offsets[name] = 0.0
        tell(f"times: the zone {name.upper():.40} is unknown, so they are taken as written")
    return offsets
