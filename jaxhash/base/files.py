"""Atomic writes: a reader sees the old file or the whole new one."""

import os
import re
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from jaxhash.base.errors import InputError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` if the block ends without an error.

    A symbolic link is followed, and a file that is replaced keeps its permissions and, if we may
    set it, its owner. Drafts that a killed process left for the same file are removed.
    """
    try:
        old = Path(path).stat() if Path(path).exists() else None
        if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device, such as /dev/null
            with Path(path).open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_dead_drafts(target)
        with _draft(target, old) as (draft, file):
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # where an open file cannot be renamed
                file.close()
            draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error


@contextmanager
def _draft(target: Path, old: os.stat_result | None) -> Iterator[tuple[Path, BinaryIO]]:
    """A new hidden file beside the target. It stays locked for as long as its writer lives."""
    while True:
        draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.tmp")
        try:
            with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
                with suppress(OSError):  # without locks, no draft is ever taken for dead
                    _lock(file.fileno(), wait=True)
                if draft.exists():  # another writer may have removed it before it was locked
                    if old:
                        _copy_permissions(old, file.fileno())
                    yield draft, file
                    return
        finally:
            draft.unlink(missing_ok=True)


def _draft_prefix(target: Path) -> str:
    return f".{target.name[:64]}."


def _remove_dead_drafts(target: Path) -> None:
    pattern = re.compile(re.escape(_draft_prefix(target)) + r"[0-9a-f]{8}\.tmp")
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if pattern.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with suppress(OSError), Path(entry).open("rb") as file:
                    _lock(file.fileno(), wait=False)
                    Path(entry).unlink()


def _lock(descriptor: int, wait: bool) -> None:
    if sys.platform == "win32":
        raise OSError("no file locks")
    fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_SH | fcntl.LOCK_NB)


def _copy_permissions(old: os.stat_result, descriptor: int) -> None:
    if sys.platform != "win32":
        for owner in (-1, old.st_uid):  # a user may change the group, and only root the owner
            with suppress(OSError):
                os.fchown(descriptor, owner, old.st_gid)
        with suppress(OSError):  # some file systems have no modes
            os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def write_text(path: PathLike, text: str) -> None:
    """Write `text` atomically, as UTF-8."""
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def check_writable(folder: Path) -> None:
    """Make the folder, and fail now if the results of long work could not be written to it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(error.errno, f"cannot write to {folder}: {error.strerror}") from error


def check_output(path: Path, inputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that cannot be written, or that would replace one of the inputs."""
    if path.is_dir():
        raise InputError(f"the output {path} is a folder: name a file")
    for source in filter(None, inputs):
        if path.exists() and os.path.exists(source) and path.samefile(source):  # noqa: PTH110
            raise InputError(f"the output {path} is also an input: name another file")
    check_writable(path.parent)
