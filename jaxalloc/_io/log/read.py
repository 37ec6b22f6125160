"""Read a ranker's log from files, folders or frames, of any length."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.log.hashing import mixed
from jaxalloc._io.log.padding import without_marks
from jaxalloc._io.log.piece import HEADINGS, OUTCOMES, LogHeadings, Piece, read_piece
from jaxalloc._io.tables.identity import Directory, comparable, visible
from jaxalloc._io.tables.pieces import read_pieces
from jaxalloc._results.notices import Notices

ALL_ROLES = ("date", *HEADINGS)
# So many rows can be planned on within 4 GB. Of a longer log, a sample of requests is kept.
MOST_ROWS = 2**24 + 2**22
# What Spark and its kin leave in a folder beside the data.
_NOT_DATA = (".", "_")


@dataclass(frozen=True)
class RankerLog:
    """A log in arrays.

    Attributes:
        source: its name, for messages.
        creators: those who are candidates in it.
        requests: a row for each, with a `key` and any `time` (in days since 1970), `holdout` and
            `viewer`. Keys and viewers are hashes.
        rows: each candidate's `request` and `creator` by number, and an array for each other role.
        sample: the part of all requests that was kept.
    """

    source: str
    creators: Directory
    requests: pl.DataFrame
    rows: dict[str, np.ndarray]
    sample: float = 1.0

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Those of follows, engagement and revenue that it holds."""
        return tuple(role for role in OUTCOMES if role in self.rows)

    @property
    def has_candidates(self) -> bool:
        """Whether it scores both what was shown and what was not."""
        return "score" in self.rows and "shown" in self.rows and not self.rows["shown"].all()


def log_files(sources: Any) -> list[Any]:
    """The files and frames that one source or a list of them stands for. A folder has files."""
    found = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if not (isinstance(source, str | os.PathLike) and os.path.isdir(source)):
            found.append(source)
            continue
        files = [
            path
            for path in sorted(Path(source).rglob("*"))
            if path.is_file()
            and not any(part.startswith(_NOT_DATA) for part in path.relative_to(source).parts)
        ]
        if not files:
            raise InputError(f"{source}: is a folder with no files. Put the log in it.")
        found += files
    return found


def read_log(
    sources: Any, options: HistoryOptions, notices: Notices, roles: Collection[str] = ALL_ROLES
) -> RankerLog:
    """Read those of the `roles` that a log has. Rows that its files share count once."""
    files = log_files(sources)
    if not files:
        raise InputError("No log is given. Name at least one file.")
    name = _name_of(sources)
    pieces: list[Piece] = []
    numbers, sample = [], 1.0
    for number, source, piece in _pieces(files, roles, options, notices):
        if pieces and _roles(piece) != _roles(pieces[0]):
            odd = ", ".join(sorted(_roles(piece) ^ _roles(pieces[0])))
            raise InputError(
                f"{source}: differs from the log's first file in its columns ({odd}). Give every "
                "file the same ones."
            )
        pieces.append(_sampled(piece, sample))
        numbers.append(number)
        while sum(len(one.rows["request"]) for one in pieces) > MOST_ROWS:
            sample /= 2
            pieces = [_sampled(one, sample) for one in pieces]
    if not pieces:
        raise InputError(f"{name}: has no rows below its header. Export it again.")
    if sample < 1:
        notices.add(
            "log_sampled",
            f"{name}: has over {MOST_ROWS:,} rows. It was streamed, and one request in "
            f"{1 / sample:,.0f} was sampled. Counts from it are scaled up to all requests.",
        )
    file = np.repeat(np.array(numbers, np.int32), [len(one.rows["request"]) for one in pieces])
    requests, creators, rows = _joined(pieces, name)
    is_kept = ~_is_repeat(rows, file)
    if "score" in rows:
        rows["score"], marks = without_marks(rows["score"])
        if marks:
            notices.add("padded_scores", marked_scores(name, marks))
        is_kept &= np.isfinite(rows["score"])
    if not is_kept.any():
        raise InputError(f"{name}: has no finite score. Export it again.")
    if not is_kept.all():
        for role in rows:
            rows[role] = rows[role][is_kept]
        used, rows["request"] = _renumbered(rows["request"])
        present, rows["creator"] = _renumbered(rows["creator"])
        requests, creators = requests[used], creators.of(present)
    return RankerLog(source=name, creators=creators, requests=requests, rows=rows, sample=sample)


def is_a_log(source: Any, options: HistoryOptions) -> bool:
    """Whether a file or frame begins with requests and scores, which no history has."""
    try:
        return any(_pieces([source], ("request", "score"), options, Notices()))
    except InputError:
        return False


def marked_scores(source: str, count: int) -> str:
    """What to say of scores that mark padding."""
    return (
        f"{source}: {count:,} score(s) lie far from all others. Low ones are taken for padding and "
        "left out, and high ones for pinned items."
    )


def _name_of(sources: Any) -> str:
    first, *others = sources if isinstance(sources, list | tuple) else [sources]
    name = os.fspath(first) if isinstance(first, str | os.PathLike) else "the log"
    return f"{name} and {len(others)} more" if others else name


def _pieces(
    files: list[Any], roles: Collection[str], options: HistoryOptions, notices: Notices
) -> Iterator[tuple[int, str, Piece]]:
    """Each piece that has rows, with the number and the name of its file."""
    for number, file in enumerate(files):
        for table in read_pieces(file, LogHeadings(options), options, notices.of_reading):
            if len(table):
                yield number, table.source, read_piece(table, roles, options)


def _roles(piece: Piece) -> set[str]:
    return {*piece.rows, *piece.requests.columns}


def _sampled(piece: Piece, sample: float) -> Piece:
    """The requests with the lowest keys. So every file keeps the same ones, whole."""
    return piece if sample == 1 else piece.keep(piece.requests["key"].to_numpy() < sample * 2**64)


def _joined(
    pieces: list[Piece], source: str
) -> tuple[pl.DataFrame, Directory, dict[str, np.ndarray]]:
    """One numbering of requests and of creators. It empties the pieces, to save their memory."""
    listed = pl.concat(piece.requests for piece in pieces)
    requests = listed.unique("key", maintain_order=True)
    request = listed["key"].replace_strict(
        requests["key"], np.arange(len(requests), dtype=np.int32)
    )
    if "holdout" in listed and not requests["holdout"].gather(request).equals(listed["holdout"]):
        raise InputError(
            f"{source}: holdout differs among the rows of one request. Give all of a request's "
            "rows the same value, and each request its own id."
        )
    creators, creator = directory_of(pl.concat(piece.creators for piece in pieces))

    request_start = creator_start = 0
    for piece in pieces:
        piece.rows["request"] = request.to_numpy()[request_start + piece.rows["request"]]
        piece.rows["creator"] = creator[creator_start + piece.rows["creator"]]
        request_start += len(piece.requests)
        creator_start += len(piece.creators)
    roles = list(pieces[0].rows)
    rows = {role: np.concatenate([piece.rows.pop(role) for piece in pieces]) for role in roles}
    return requests, creators, rows


def directory_of(spellings: pl.DataFrame) -> tuple[Directory, np.ndarray]:
    """The creators among some pairs of a `key` and a `name`, oldest first, and each pair's own.

    A key that is missing, or is only the name, is filled from the other pairs of that name.
    """
    key, name = pl.col("key"), pl.col("name")
    own_id = pl.when(key != name).then(key)
    only_id = pl.when(own_id.drop_nulls().n_unique() == 1).then(own_id.drop_nulls().first())
    spellings = spellings.with_columns(name=pl.coalesce(name, key))
    # Names that look the same are one name.
    in_one_spelling = visible(name).first().over(comparable(name))
    spellings = spellings.with_columns(key=own_id, name=in_one_spelling)
    spellings = spellings.with_columns(key=pl.coalesce(own_id, only_id.over(name), name))
    found = spellings.group_by("key", maintain_order=True).agg(
        name=pl.coalesce(name.filter(name != key).last(), key.first())
    )
    numbers = np.arange(len(found), dtype=np.int32)
    creator = spellings["key"].replace_strict(found["key"], numbers).to_numpy()
    ids = found.select(own_id).to_series()
    directory = Directory(tuple(found["name"]), tuple(ids) if ids.count() else ())
    return directory.with_former(zip(spellings["name"], creator.tolist(), strict=True)), creator


def _is_repeat(rows: dict[str, np.ndarray], file: np.ndarray) -> np.ndarray:
    """The rows that a later one restates: in a later file, or with all of their request.

    Two like rows among others are two items of one creator that have the same score.
    """
    identity = mixed(rows["request"], rows["creator"])
    for role, bits in (("score", np.uint64), ("position", np.uint32)):
        if role in rows:
            identity = mixed(identity, rows[role].view(bits))
    in_order = np.sort(identity)
    if (in_order[1:] != in_order[:-1]).all():
        return np.zeros(len(identity), bool)
    del in_order
    frame = pl.DataFrame({"identity": identity, "request": rows["request"], "file": file})
    in_last_file = pl.col("file") == pl.col("file").max().over("identity")
    is_last = frame.select(in_last_file).to_series().to_numpy(writable=True)
    left = frame.filter(is_last)
    left = left.with_columns(is_twice=pl.col("identity").is_duplicated())
    is_whole_again = left.select(pl.col("is_twice").all().over("request")).to_series()
    is_last[is_last] = (~is_whole_again | left["identity"].is_last_distinct()).to_numpy()
    return ~is_last


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers that are in use, and each one's place among those."""
    is_used = np.bincount(numbers) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[numbers]
