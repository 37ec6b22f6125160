"""Unpack zip, tar, gzip, bzip2 and xz in memory, within limits."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from jaxalloc._errors import InputError
from jaxalloc._io.tables import text

MAX_DEPTH = 4
MAX_MEMBERS = 10_000
MAX_CELLS = 300_000_000
# Tables shrink about tenfold. Far more than that is a file made to exhaust memory.
MAX_RATIO, ANY_RATIO_BYTES = 200, 32 * 2**20

_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError)


class Member(NamedTuple):
    """A plain file. `source` names it in messages; `path` leads to it through any archives."""

    source: str
    path: PurePosixPath
    data: bytes


def unpack(data: bytes, source: str) -> Iterator[Member]:
    """The plain files in a file, which is itself one if it is not packed."""
    path = PurePosixPath(source.replace("\\", "/"))
    return _Unpacker(source, len(data)).members(Member(source, path, data), 0)


class _Unpacker:
    """Holds one file's allowance, which all that is nested in it shares."""

    def __init__(self, source: str, size: int) -> None:
        self.source, self.bytes, self.count = source, 0, 0
        self.limit = min(text.MAX_BYTES, max(ANY_RATIO_BYTES, MAX_RATIO * size))

    def members(self, file: Member, depth: int) -> Iterator[Member]:
        try:
            inner = self._opened(file)
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError):
            raise InputError(
                f"{file.source}: is not a workbook or archive that can be opened. Download it "
                "again, or unpack it and give the tables, without a password."
            ) from None
        if inner is None:
            yield file
        elif depth == MAX_DEPTH:
            raise self._past(f"has archives within archives, above the limit of {MAX_DEPTH} deep")
        for member in inner or ():
            if not any(
                re.match(r"\.[^.]|__MACOSX|~\$", part)
                for part in member.path.parts[len(file.path.parts) :]
            ):
                yield from self.members(member, depth + 1)

    def _opened(self, file: Member) -> list[Member] | None:
        def within(name: str, data: bytes) -> Member:
            return Member(
                f"{file.source}, {name}", file.path / name.replace("\\", "/").lstrip("/"), data
            )

        for mark, stream in _STREAMS.items():
            if re.match(mark, file.data):
                self._measure(stream, io.BytesIO(file.data))
                data = stream(io.BytesIO(file.data)).read()
                return [Member(file.source, file.path.with_suffix(""), data)]
        if file.data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in file.data[:257]:
            with tarfile.open(fileobj=io.BytesIO(file.data), mode="r:") as tar:
                found = []
                for entry in tar:
                    self._spend(entry.size, 1)
                    if entry.isfile():
                        found.append(within(entry.name, tar.extractfile(entry).read()))  # type: ignore[union-attr]
                return found
        if not file.data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            self._spend(sum(entry.file_size for entry in entries), len(entries))
            # The other methods cannot be unpacked a piece at a time.
            if any(
                e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries
            ):
                raise zipfile.BadZipFile
            # Reading in pieces stops at the declared size, and the checksum exposes a false one.
            pieces = {entry.filename: _pieces(archive.open(entry)) for entry in entries}
            if _WORKBOOK_PARTS.isdisjoint(pieces):
                return [within(name, b"".join(own)) for name, own in pieces.items()]
            for own in pieces.values():
                _check_extent(next(own, b""), file.source)
                sum(map(len, own))
            return None

    def _measure(self, stream: Callable[[IO[bytes]], Any], packed: IO[bytes]) -> None:
        """A stream declares no size, so it is counted before any of it is kept."""
        before = self.bytes
        for piece in _pieces(stream(packed)):
            self._spend(len(piece), 0)
            if self.bytes - before > max(ANY_RATIO_BYTES, MAX_RATIO * packed.tell()):
                raise self._past(f"unpacks to more than the limit of {MAX_RATIO} times its size")

    def _spend(self, size: int, count: int) -> None:
        self.bytes, self.count = self.bytes + size, self.count + count
        if self.bytes > self.limit:
            raise self._past(f"unpacks to more than the limit of {self.limit / 2**20:,.0f} MB")
        if self.count > MAX_MEMBERS:
            raise self._past(f"holds more files than the limit of {MAX_MEMBERS:,}")

    def _past(self, cause: str) -> InputError:
        return InputError(f"{self.source}: {cause}. Unpack it, and give only the tables you need.")


def _check_extent(sheet: bytes, source: str) -> None:
    """A sheet is held as a full grid, so one stray cell far away would exhaust memory."""
    if corner := re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet[:2000]):
        columns = sum(26**n * (letter - 64) for n, letter in enumerate(corner[1][::-1]))
        if columns * int(corner[2]) > MAX_CELLS:
            raise InputError(
                f"{source}: a sheet reaches to cell {(corner[1] + corner[2]).decode()}, above the "
                f"limit of {MAX_CELLS:,} cells. Delete the stray rows and columns, or save as CSV."
            )


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, 2**20), b"")
