"""How the cost of reading a history grows with its rows, and how soon a bomb is refused."""

import gzip
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

from jaxalloc import InputError, read_history

DAYS = 100


def history(creators: int) -> pl.DataFrame:
    random, size = np.random.default_rng(0), creators * DAYS
    views = random.integers(500, 5000, size)
    rows = pl.DataFrame({"Views": views, "gain": random.poisson(views / 100)})
    row = pl.int_range(size)
    return rows.select(
        "Views",
        Date=(20_000 + row % DAYS).cast(pl.Date),
        Channel=pl.format("creator {}", row // DAYS),
        Followers=pl.col("gain"),
    ).with_columns(pl.col("Followers").cum_sum().over("Channel") + 5000)


def as_csv(rows: pl.DataFrame, folder: Path) -> list[Path]:
    rows.write_csv(folder / "h.csv")
    return [folder / "h.csv"]


def as_json_lines(rows: pl.DataFrame, folder: Path) -> list[Path]:
    (folder / "h.jsonl.gz").write_bytes(gzip.compress(rows.write_ndjson().encode(), 1))
    return [folder / "h.jsonl.gz"]


def as_wide(rows: pl.DataFrame, folder: Path) -> list[Path]:
    for metric in ("Views", "Followers"):
        rows.pivot("Date", index="Channel", values=metric).write_csv(folder / f"{metric}.csv")
    return [folder / "Views.csv", folder / "Followers.csv"]


def as_zip_of_creators(rows: pl.DataFrame, folder: Path) -> list[Path]:
    with zipfile.ZipFile(folder / "h.zip", "w") as archive:
        for (name,), own in rows.group_by("Channel"):
            archive.writestr(f"{name}.csv", own.drop("Channel").write_csv())
    return [folder / "h.zip"]


def cpu_seconds(files: list[Path], **options: str) -> float:
    start = time.process_time()
    read_history(files, **options)
    return time.process_time() - start


def main() -> None:
    forms: dict[Callable[[pl.DataFrame, Path], list[Path]], int] = {
        as_csv: 1000,
        as_json_lines: 300,
        as_wide: 1000,
        as_zip_of_creators: 20,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cpu_seconds(as_csv(history(2), folder))
        for form, creators in forms.items():
            options = {"creator_column": "file"} if form is as_zip_of_creators else {}
            small, large = (
                cpu_seconds(form(history(n), folder), **options) for n in (creators, 10 * creators)
            )
            print(
                f"{form.__name__:<20} {10 * creators * DAYS:>9,} rows {large:5.1f} s, "
                f"{large / small:4.1f} times a tenth of them"
            )
        (folder / "bomb.gz").write_bytes(gzip.compress(bytes(2**24)) * 512)
        tracemalloc.start()
        start = time.process_time()
        with suppress(InputError):
            read_history(folder / "bomb.gz")
        spent = time.process_time() - start
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        print(f"8 GB of gzipped zeros: refused in {spent:.1f} s and {peak:.0f} MB")


if __name__ == "__main__":
    main()
