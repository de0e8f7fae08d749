"""Atomic writes: a reader sees the old file or the whole new one."""

import codecs
import os
import re
import secrets
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from jaxhash.base.errors import InputError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

_LONGEST_WAIT = 3.0  # seconds, for another writer to rename its file


def real_path(path: PathLike) -> Path:
    """The file that a write to `path` replaces, behind any `~` and symbolic links."""
    return Path(os.path.realpath(Path(path).expanduser()))


@contextmanager
def replacing(path: PathLike, approve: Callable[[Path], None] | None = None) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` if the block ends without an error.

    A symbolic link is followed, and a file that is replaced keeps its permissions and, if we may
    set it, its owner. Drafts that a killed process left for the same file are removed.

    `approve` gets the finished draft, and may raise to keep the old file. No other writer with an
    `approve` renames a file in that folder between this call and our rename.
    """
    path = Path(path).expanduser()
    try:
        old = path.stat() if path.exists() else None
        if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device, such as /dev/null
            with path.open("wb") as file:
                yield file
            return
        target = real_path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_dead_drafts(target)
        with _draft(target, old) as (draft, file):
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # where an open file cannot be renamed
                file.close()
            with _turn_in(target.parent) if approve else nullcontext():
                if approve:
                    approve(draft)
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
                    _lock(file.fileno(), "LOCK_EX")
                if draft.exists():  # another writer may have removed it before it was locked
                    if old:
                        _copy_permissions(old, file.fileno())
                    yield draft, file
                    return
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def _turn_in(folder: Path) -> Iterator[None]:
    """Lock a folder for a moment. The wait is bounded, as a signal handler may wait for itself."""
    with ExitStack() as stack:
        with suppress(OSError):  # not every system can open or lock a folder
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            deadline = time.monotonic() + _LONGEST_WAIT
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    _lock(descriptor, "LOCK_EX", "LOCK_NB")
                    break
                time.sleep(0.002)
        yield


def _draft_prefix(target: Path) -> str:
    return f".{target.name[:64]}."


def _remove_dead_drafts(target: Path) -> None:
    pattern = re.compile(re.escape(_draft_prefix(target)) + r"[0-9a-f]{8}\.tmp")
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if pattern.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with suppress(OSError), Path(entry).open("rb") as file:
                    _lock(file.fileno(), "LOCK_SH", "LOCK_NB")
                    Path(entry).unlink()


def _lock(descriptor: int, *flags: str) -> None:
    if sys.platform == "win32":
        raise OSError("no file locks")
    fcntl.flock(descriptor, sum(getattr(fcntl, flag) for flag in flags))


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
    for source in map(os.path.expanduser, filter(None, inputs)):
        if path.exists() and os.path.exists(source) and path.samefile(source):  # noqa: PTH110
            raise InputError(f"the output {path} is also an input: name another file")
    check_writable(path.parent)


def decoded(content: bytes, strict: bool = True) -> str:
    """A text file as editors save it: in UTF-8, or in UTF-16 with a byte-order mark."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "strict" if strict else "replace")
    return content.decode("utf-8-sig", "strict" if strict else "surrogateescape")
