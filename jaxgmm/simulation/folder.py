"""A checkpoint's files on disk: each is written whole or not at all, and every failure has a remedy."""

import errno
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import CheckpointError

_UNFINISHED = ".unfinished"
# What systems put in a folder unasked, besides hidden files.
_CLUTTER = ("thumbs.db", "desktop.ini", "icon\r", "lost+found", "@eadir", "__macosx")
_SECONDS_TO_FILL_A_CLAIM = 5.0
_REMEDIES = {
    (errno.ENOSPC, errno.EDQUOT, errno.EFBIG): "Free some space and repeat the call, which resumes from what was saved",
    (errno.EACCES, errno.EPERM, errno.EROFS): "Change its permissions, or use a copy in a folder that you can write to",
    (errno.ENOTDIR, errno.EEXIST): "That path, or a part of it, is a file. Name a folder",
}


def located(checkpoint: str | os.PathLike[str]) -> Path:
    if not isinstance(checkpoint, str | os.PathLike) or "\0" in str(checkpoint):
        raise CheckpointError(f"checkpoint={checkpoint!r} is not a path. Name a folder.")
    return Path(os.path.expanduser(checkpoint)).absolute()


@contextmanager
def explaining(folder: Path, action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedies = (remedy for codes, remedy in _REMEDIES.items() if error.errno in codes)
        raise CheckpointError(
            f"The checkpoint {str(folder)!r} cannot be {action}: {error.strerror or error}. "
            f"{next(remedies, 'Check the path and its disk and repeat the call, or name another folder')}."
        ) from error


def is_unused(folder: Path) -> bool:
    names = (name.lower() for name in os.listdir(folder))
    return all(name.startswith(".") or name.endswith(_UNFINISHED) or name in _CLUTTER for name in names)


def write_whole(
    path: Path, write: Callable[[IO[bytes]], object], place: Callable[[str, Path], None] | None = None
) -> None:
    """Write under a temporary name, and then `place` the file, by default over any that is there."""
    with explaining(path.parent, "written"):
        handle, temporary = tempfile.mkstemp(_UNFINISHED, dir=path.parent)
        try:
            with open(handle, "wb") as file:
                write(file)
                file.flush()
                os.fsync(handle)
            with suppress(OSError):  # Some file systems have no permissions.
                os.chmod(temporary, path.parent.stat().st_mode & 0o666)
            (place or os.replace)(temporary, path)
        finally:
            with suppress(OSError):
                os.unlink(temporary)


def place_if_first(temporary: str, path: Path) -> None:
    """Claim the name with an empty file, which only one process can create, and then fill it.

    A hard link would do both at once, but many file systems have none.
    """
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return
    try:
        os.replace(temporary, path)
    except OSError:
        path.unlink()
        raise


def read_claimed(path: Path) -> bytes:
    """A file's content, with a short wait if it is claimed and not yet filled."""
    deadline = time.monotonic() + _SECONDS_TO_FILL_A_CLAIM
    while not (content := path.read_bytes()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return content
