"""Optuna's journal file, made to survive a writer that is killed or meets a full disk."""

import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from jaxhash.base.errors import InputError

_TAIL = 1 << 20  # longer than any record


def open_journal(path: Path, lock: Path) -> JournalStorage:
    backend = _Backend(path, FileLock(lock))
    try:
        return JournalStorage(backend)
    except (ValueError, KeyError, TypeError, AssertionError) as error:
        raise InputError(f"{path} is damaged, or is not an Optuna journal: {error!r}") from None


class _Backend(JournalFileBackend):
    """It locks through the operating system, which frees a dead process's lock at once."""

    def __init__(self, path: Path, lock: FileLock) -> None:
        super().__init__(str(path), lock)  # type: ignore[arg-type]
        self._path, self._file_lock = path, lock
        with lock, path.open("rb") as file:
            if not b'{"op_code"'.startswith(file.read(10).rstrip(b"\0")):
                raise InputError(f"{path} is not an Optuna journal")
            self._drop_torn_line()

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        try:
            with self._file_lock:
                self._drop_torn_line()
                super().append_logs(logs)
        except OSError as error:
            raise OSError(error.errno, f"cannot write {self._path}: {error.strerror}") from error

    def _drop_torn_line(self) -> None:
        """Appending to half a record would spoil the next one too, and with it the file."""
        with self._path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            for reach in (1 << 12, _TAIL):
                file.seek(max(size - reach, 0))
                tail = file.read()
                if b"\n" in tail[:-1]:
                    break
        line = tail[tail.rfind(b"\n", 0, -1) + 1 :]
        if line and not _is_whole(line) and len(line) < _TAIL:
            os.truncate(self._path, size - len(line))


def _is_whole(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return line.endswith(b"\n")
