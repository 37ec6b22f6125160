"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxalloc._core.errors import InputError

_unfinished: set[Path] = set()


@contextmanager
def atomic_path(
    path: str | os.PathLike[str], publish: Callable[[Path, Path], object] = os.replace
) -> Iterator[Path]:
    """Yield a draft path, with the same suffix, that replaces `path` when the block succeeds.

    `publish(draft, target)` takes that last step.
    """
    target = Path(os.path.realpath(path))
    check_writable(path)
    draft = target.with_name(f".{secrets.token_hex(6)}.part{Path(path).suffix}")
    _unfinished.add(draft)
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        publish(draft, target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Choose another place."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
        _unfinished.discard(draft)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_new(path: str | os.PathLike[str], content: bytes) -> bool:
    """Write a file atomically, unless the file exists or another process writes it first."""
    is_written = True

    def link(draft: Path, target: Path) -> None:
        nonlocal is_written
        try:
            os.link(draft, target)
        except OSError:
            is_written = not target.exists()
            if is_written:  # Some file systems have no links.
                os.replace(draft, target)

    with atomic_path(path, link) as draft:
        draft.write_bytes(content)
    return is_written


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a hopeless output path, so that a command can do so before its long work."""
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"{path}: is not a regular file. Give the name of a file to write.")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path}: the folder {target.parent} does not exist. Create it first.")


def discard_drafts() -> None:
    """Remove half-written drafts, for a process that is about to exit without unwinding."""
    for draft in list(_unfinished):
        with suppress(OSError):
            draft.unlink()
