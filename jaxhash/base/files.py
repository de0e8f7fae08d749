"""Atomic writes: a reader sees the old file or the whole new one."""

import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxhash.base.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` if the block ends without an error."""
    target = Path(path)
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from error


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
