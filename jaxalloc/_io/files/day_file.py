"""The sums that the folder of plans keeps of one day of the ranker's log. They name no viewer."""

import hashlib
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.stored_json import checked_version, require_finite
from jaxalloc._io.history.moments import moment_text

_FORMAT_VERSION = 1
_HEADER_KEY = "jaxalloc"
_REMEDY = "Delete it: it is written again from any log that covers its date."
_DIGITS_IN_A_NAME = 12
CELL_KEYS = ("level", "margin", "slot", "half")


@dataclass(frozen=True)
class DayHeader:
    """What is known of some requests of one day.

    Attributes:
        first, last: the times of the first and the last, in days since 1970.
        requests: how many were read.
        sample: their part of the log's requests.
        lowest_keys: the lowest hashes of their ids, by which they are known again in another log.
        digest: of their rows, by which a restated day is told from a repeated one.
        outcomes: those of followed, engagement and revenue that the log had.
        has_candidates: whether it had the candidates that were not shown.
        replaces: the stored files that these sums restate.
        buckets: sums over random groups of viewers, by which boosts are measured. Empty if the
            boosts that were in force are unknown.
    """

    first: float
    last: float
    requests: int
    sample: float
    lowest_keys: tuple[int, ...]
    digest: str
    outcomes: tuple[str, ...]
    has_candidates: bool
    replaces: tuple[str, ...]
    buckets: dict[str, tuple[float, ...]]


@dataclass(frozen=True)
class LogDay:
    """A header, and its cells or the file that holds them.

    A cell has a creator's `key` and `name`, the `CELL_KEYS`, the `views` that were shown, the
    `usual` views that no boosts would have given, and each outcome's sum and sum of squares.
    """

    header: DayHeader
    content: pl.DataFrame | Path

    @property
    def name(self) -> str:
        """That of its file. It follows from the rows, so a second run stores nothing."""
        if isinstance(self.content, Path):
            return self.content.name
        text = json.dumps([self.header.digest, self.header.replaces])
        digest = hashlib.sha256(text.encode()).hexdigest()[:_DIGITS_IN_A_NAME]
        return f"log-{moment_text(self.header.first // 1)}.{digest}.parquet"

    def cells(self) -> pl.DataFrame:
        if not isinstance(self.content, Path):
            return self.content
        sums = [f"{name}{kind}" for name in self.header.outcomes for kind in ("", "_squares")]
        with _checked(self.content):
            cells = pl.read_parquet(self.content, glob=False)
            amounts = cells.select("views", "usual", *sums).to_numpy()
            if not ((amounts >= 0) & (amounts < float("inf"))).all():
                raise ValueError("a sum is out of range")
            return cells.select("key", "name", *CELL_KEYS, "views", "usual", *sums)

    def as_bytes(self) -> bytes:
        header = json.dumps({"format_version": _FORMAT_VERSION} | asdict(self.header))
        content = io.BytesIO()
        self.cells().write_parquet(content, metadata={_HEADER_KEY: header})
        return content.getvalue()


def open_day(path: Path) -> LogDay:
    """Read a file's header. Its cells are read when they are needed."""
    with _checked(path), path.open("rb") as file:
        document = json.loads(pl.read_parquet_metadata(file)[_HEADER_KEY])
        checked_version(document, path, _FORMAT_VERSION, _REMEDY)
        require_finite(document, "its header")
        return LogDay(decode(DayHeader, document, "its header"), path)


@contextmanager
def _checked(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pl.exceptions.PolarsError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({str(error):.80}). {_REMEDY}") from None
