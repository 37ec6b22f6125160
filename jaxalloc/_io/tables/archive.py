"""Unpack zip, tar, gzip, bzip2 and xz in memory, within limits."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables import text
from jaxalloc._io.tables.account import PassOver
from jaxalloc._io.tables.allowance import Allowance

MAX_DEPTH = 4
MAX_MEMBERS = 10_000
# Tables shrink about tenfold. Far more than that is a file made to exhaust memory.
MAX_RATIO, ANY_RATIO_BYTES = 200, 32 * 2**20

_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_SYSTEM_FILE = re.compile(r"\.[^.]|__MACOSX|~\$")
_NAME_IS_UTF8 = 0x800
# Names go into the messages about every table, and no real one is longer.
_LONGEST_NAME = 1000
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, LookupError, OverflowError)
_DAMAGE_BY_FORMAT = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class Member(NamedTuple):
    """A plain file. `source` names it in messages; `path` leads to it through any archives."""

    source: str
    path: PurePosixPath
    data: bytes


def unpack(
    data: bytes, source: str, allowance: Allowance, encoding: str | None, pass_over: PassOver
) -> Iterator[Member]:
    """The plain files in a file, which is itself one if it is not packed.

    `encoding` is that of any names that are not UTF-8.
    """
    most_bytes = min(ANY_RATIO_BYTES * allowance.scale, MAX_RATIO * len(data), text.MAX_BYTES)
    unpacker = _Unpacker(source, max(ANY_RATIO_BYTES, most_bytes), encoding, pass_over)
    path = PurePosixPath(_valid(source).replace("\\", "/"))
    return unpacker.members(Member(source, path, data), 0)


class _Unpacker:
    """Holds one file's limit in bytes, which all that is nested in it shares."""

    def __init__(
        self, source: str, limit: float, encoding: str | None, pass_over: PassOver
    ) -> None:
        self.source = source
        self.limit = limit
        self.encoding = encoding
        self.pass_over = pass_over
        self.bytes = self.count = 0

    def members(self, file: Member, depth: int) -> Iterator[Member]:
        try:
            inner = self._opened(file)
        except InputError:
            raise
        except (*_DAMAGE, *_DAMAGE_BY_FORMAT):
            raise InputError(
                f"{file.source}: is not a workbook or archive that can be opened. Download it "
                "again, or unpack it and give the tables, without a password."
            ) from None
        if inner is None:
            yield file
        elif depth == MAX_DEPTH:
            raise self._past(f"has archives within archives, above the limit of {MAX_DEPTH} deep")
        for member in inner or ():
            own_parts = member.path.parts[len(file.path.parts) :]
            if any(map(_SYSTEM_FILE.match, own_parts)):
                self.pass_over(member.source, "a hidden or system file")
            else:
                yield from self.members(member, depth + 1)

    def _opened(self, file: Member) -> list[Member] | None:
        def within(name: str, data: bytes) -> Member:
            name = _valid(name[-_LONGEST_NAME:])
            path = file.path / name.replace("\\", "/").lstrip("/")
            return Member(source=f"{file.source}, {name}", path=path, data=data)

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
            contents = (_pieces(archive.open(entry)) for entry in entries)
            if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                names = map(self._name, entries)
                return list(map(within, names, map(b"".join, contents)))
            for pieces in contents:
                sum(map(len, pieces))
            return None

    def _name(self, entry: zipfile.ZipInfo) -> str:
        """Many programs write UTF-8 without the flag that says so, which Python takes for cp437."""
        if not entry.flag_bits & _NAME_IS_UTF8:
            for encoding in filter(None, ("utf-8", self.encoding)):
                with suppress(UnicodeError):
                    return entry.filename.encode("cp437").decode(encoding)
        return entry.filename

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


def _valid(name: str) -> str:
    """A file's name as text. macOS stores accents apart, and Linux allows any bytes."""
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode())


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, 2**20), b"")
