"""Feed damaged files to the readers: `python tests/fuzz.py SEED COUNT`.

Each must be read soundly or refused with an `InputError`. The system caps the process's memory and
CPU time, and a file that fails is kept and named.
"""

import gzip
import io
import json
import random
import re
import resource
import sys
import tempfile
import traceback
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
from archives import tarred, zipped
from histories import ANA, BOTH, cells, gains, plain, workbook

from jaxalloc import InputError, Reading
from jaxalloc._io.files.stored_json import read_object
from jaxalloc._io.files.toml import read_toml
from jaxalloc._io.history.accounts import accounts
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import read_history
from jaxalloc._io.tables.account import UNEXPLAINED
from jaxalloc._io.tables.options import Part
from jaxalloc._io.tables.parquet_footer import unpacked_sizes
from jaxalloc._io.tables.part import read_part

MOST_BYTES = 3 * 2**30
SECONDS_A_FILE, SECONDS_TO_START = 1, 30
PIECES = [
    *'",;|\t\n\r\0-./:()[]{}<>&=#%\\ ',
    *(
        "",
        "0",
        "-0",
        "-7",
        "1e308",
        "1e-400",
        "9" * 30,
        "nan",
        "inf",
        "null",
        "N/A",
        "٣",
        "²",
        "年",
    ),
    *("Total", "Views", "Followers", "Date", "Name", "Unfollows", "Revenue", "sep=", "\u202e"),
    *("\\ud800", "0001-01-01", "9999-12-31", "Mar 3 - 9", "Q5 2025", "25:61", "1.234", "1,5万"),
    *("[]", "{}", "true", '"a":', "XFD1048576", "( " * 500, "x" * 5000),
]
OPTIONS = [{}] * 6 + [{"repeats": "sum"}, {"repeats": "last"}, {"start_followers": 10}]
OPTIONS += [{"creator_column": "file"}, {"followers_as": "counts"}, {"traffic_as": "totals"}]


def texts():
    """Sound exports, in several layouts and spellings."""
    rows = BOTH.filter(pl.col("date") <= ANA["date"][7])
    named = plain(rows, name="Name", earned="Revenue")
    spellings = ("%d/%m/%y %H:%M EST", "%a, %B %d", "%Y年%m月%d日", "%Y%m%d", "%G-W%V", "%s")
    moments = pl.col("Date").cast(pl.Datetime)
    long = named.unpivot(["Views", "Followers"], index=["Date", "Name"], variable_name="Metric")
    tables = [named.with_columns(moments.dt.strftime(spelling)) for spelling in spellings]
    tables += [named, long, plain(rows, name="Platform"), plain(rows, name="Who", lost="Unfollows")]
    found = [table.write_csv() for table in tables]
    found.append(named.write_csv(separator=";", quote_style="always").replace(".", ","))
    found.append("Total followers on 1/27/2025: 3100\n" + gains(ANA[:8]).write_csv())
    found.append(
        "\n".join(
            f"{metric}\n" + rows.pivot(across, index=down, values=metric).write_csv()
            for metric, across, down in (("views", "date", "name"), ("followers", "name", "date"))
        )
    )
    nested = {"channel": {"name": "Ana"}, "days": json.loads(plain(ANA[:8]).write_json())}
    columns = named.cast({"Date": pl.String}).to_dict(as_series=False)
    return [*found, named.write_ndjson(), json.dumps(nested), json.dumps(columns)]


def damaged_text(text, draw):
    for _ in range(draw.choice([1, 1, 2, 5])):
        words = re.findall(r"\w+|\W", text) if draw.random() < 0.7 else text.splitlines(True)
        words = words or [""]
        place = draw.randrange(len(words))
        length = draw.choice([0, 1, 1, 1, 3, len(words)])
        piece = draw.choice(PIECES) if draw.random() < 0.7 else draw.choice(words)
        if draw.random() < 0.2 and words[place]:
            text = text.replace(words[place], piece[:30])
        else:
            text = "".join([*words[:place], piece, *words[place + length :]])
    return text


def damaged_bytes(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 2, 8])):
        data[draw.randrange(len(data))] = draw.choice([0, 255, draw.randrange(256)])
    return bytes(data[: draw.choice([len(data)] * 4 + [draw.randrange(len(data))])])


def damaged_file(sound, book, draw):
    text = draw.choice(sound)
    kind = draw.choices(["text", "bytes", "two", "book"], [12, 3, 4, 1])[0]
    if kind == "text":
        return damaged_text(text, draw).encode()
    if kind == "two":
        return zipped({"a.csv": damaged_text(text, draw), "b.csv": draw.choice(sound)})
    if kind == "book":
        name = draw.choice(["xl/worksheets/sheet1.xml", "xl/sharedStrings.xml", "xl/workbook.xml"])
        return zipped(book | {name: damaged_text(book[name].decode(), draw)})
    data = text.encode()
    forms = [data, text.encode("utf-16"), gzip.compress(data, mtime=0), tarred(data)[:1536]]
    return damaged_bytes(draw.choice([*forms, zipped({"h.csv": data})]), draw)


def check(path, options):
    with suppress(InputError):
        history, notes = read_history([path], HistoryOptions(**options))
        Reading(history, notes).totals().rows()
        assert np.isfinite(history.followers).all() and np.isfinite(history.time).all()
        assert not (history.traffic < 0).any() and not np.isinf(history.traffic).any()
        reasons = {entry.reason for account in accounts(notes) for entry in account.left_out}
        assert UNEXPLAINED not in reasons
    with suppress(InputError):
        read_part(path, {"name", "followers"}, HistoryOptions(), Part(1, 2))
    with suppress(InputError):
        read_toml(path)
    with suppress(InputError):
        read_object(path, 1, "")


def main(seed, count):
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    seconds = SECONDS_TO_START + SECONDS_A_FILE * count
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    folder, draw, sound = Path(tempfile.mkdtemp()), random.Random(seed), texts()
    with zipfile.ZipFile(workbook(folder / "b", {"S": cells(plain(ANA[:8]))})) as archive:
        book = {name: archive.read(name) for name in archive.namelist()}
    (folder / "b").unlink()
    ANA[:2].write_parquet(parquet := io.BytesIO())
    for number in range(count):
        with suppress(ValueError):
            unpacked_sizes(damaged_bytes(parquet.getvalue(), draw))
        path, options = folder / str(number), draw.choice(OPTIONS)
        path.write_bytes(damaged_file(sound, book, draw))
        try:
            check(path, options)
        except (Exception, pl.exceptions.PanicException):
            print(f"{path} with {options}:\n{traceback.format_exc()}")
        else:
            path.unlink()
    if any(folder.iterdir()):
        sys.exit(1)
    folder.rmdir()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
