"""Where studies are stored: the address, the lock that workers share, and who is still alive."""

import json
import logging
import os
import re
import secrets
import shlex
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

import optuna
from filelock import FileLock, Timeout
from optuna.exceptions import ExperimentalWarning, StorageInternalError
from optuna.storages import BaseStorage, InMemoryStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from jaxhash.base.errors import InputError
from jaxhash.experiment._server import DRIVER, ServerStore

_FORMS = "a journal's path, sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE"
_SECRET_KEYS = ("password", "sslpassword")
_TAIL = 1 << 20  # bytes, longer than any record of a journal


@dataclass(frozen=True)
class Address:
    """A journal has a path, PostgreSQL has a URL, SQLite has both, and memory has neither."""

    path: Path | None
    url: URL | None = field(repr=False)

    def __str__(self) -> str:
        if self.url is None:
            return str(self.path)
        url = self.url.difference_update_query(_SECRET_KEYS)
        bare = URL.create(
            url.drivername, url.username, None, url.host, url.port, url.database, url.query
        )
        return bare.render_as_string()

    def scrub(self, text: str) -> str:
        """`text` without the password, should a library's message hold it."""
        for secret in self._secrets():
            for form in (secret, quote(secret, safe=""), quote_plus(secret)):
                text = text.replace(form, "***")
        return text

    def dashboard_command(self) -> str:
        place = str(self)
        command = (
            f"optuna-dashboard {shlex.quote(f'./{place}' if place.startswith('-') else place)}"
        )
        return f"{command}  # with the password in PGPASSWORD" if self._secrets() else command

    def _secrets(self) -> list[str]:
        if self.url is None:
            return []
        # `normalized_query` would do this, but fails in the first releases of SQLAlchemy 2.0.
        given = [self.url.query.get(key, ()) for key in _SECRET_KEYS]
        in_query = [x for found in given for x in ([found] if isinstance(found, str) else found)]
        return [secret for secret in (self.url.password, *in_query) if secret]


def parse_address(storage: str | None, folder: Path | None) -> Address:
    """No message here repeats `storage`, since a malformed URL may hold a password anywhere."""
    if storage is None:
        return Address(folder and folder / "study.log", None)
    if not re.search(r"^\w[\w+]+:/|:.*@|password=", storage):
        return Address(Path(storage).expanduser(), None)
    try:
        url = make_url(storage)
    except (ArgumentError, ValueError):
        raise InputError(f"the storage must be {_FORMS}") from None
    backend = url.get_backend_name()
    if backend == "sqlite" and url.database and url.database != ":memory:" and not url.password:
        return Address(Path(url.database), url)
    if backend not in ("postgresql", "postgres"):
        raise InputError(f"the storage must be {_FORMS}")
    if storage.count("@") > 1 or ("@" in storage and url.username is None):
        raise InputError("the storage URL has a stray @: write one in a password as %40")
    driver = url.drivername.partition("+")[2] or DRIVER  # SQLAlchemy's own choice varies by version
    return Address(None, url.set(drivername=f"postgresql+{driver}"))


class MemoryStore:
    """For one worker that writes no file."""

    worker = "this one"

    def __init__(self) -> None:
        self.storage: BaseStorage = InMemoryStorage()

    def turn(self) -> AbstractContextManager[Any]:
        """The store's lock, which one worker holds at a time."""
        return nullcontext()

    def has_turn(self) -> bool:
        """Whether this worker still holds the lock that it took."""
        return True

    def sign(self, trial: optuna.Trial) -> None:
        trial.set_user_attr("worker", self.worker)

    def has_died(self, worker: str) -> bool:
        return False

    def close(self) -> None:
        pass


class FileStore(MemoryStore):
    """A journal or SQLite. A worker is alive while it holds the lock on a file of its own."""

    def __init__(self, address: Address, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path = path.resolve()
        self._folder = path.with_name(f".{path.name}.locks")
        self._folder.mkdir(exist_ok=True)
        self._turn = FileLock(self._folder / "turn")
        self.worker = secrets.token_hex(6)
        self._life = FileLock(self._folder / self.worker, thread_local=False)
        self._life.acquire()
        with self.turn():
            self.storage = (
                _open_journal(path, self._folder / "journal")
                if address.url is None
                else RDBStorage(str(address))
            )

    def turn(self) -> AbstractContextManager[Any]:
        return self._turn

    def has_died(self, worker: str) -> bool:
        if worker == self.worker or not worker.isalnum():
            return False
        try:
            with FileLock(self._folder / worker, timeout=0):
                pass
        except Timeout:
            return False
        with suppress(OSError):  # Windows refuses while another worker is looking too
            (self._folder / worker).unlink()
        return True

    def close(self) -> None:
        self._life.release()
        with suppress(OSError):
            (self._folder / self.worker).unlink()


StudyStore = MemoryStore | ServerStore


@contextmanager
def quiet_optuna() -> Iterator[None]:
    """A block in which Optuna logs nothing, since we report trials and errors ourselves."""
    logger = logging.getLogger("optuna")
    level = logger.level
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ExperimentalWarning, module="optuna|jaxhash")
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)


@contextmanager
def open_store(
    address: Address, heartbeat: int = 20, reached: bool = False
) -> Iterator[StudyStore]:
    """A database's failure within the block becomes a short message, with no password.

    A server that is known to have been `reached` is waited for from the first connection on.
    """
    store: StudyStore | None = None
    try:
        with quiet_optuna():
            if address.path is not None:
                store = FileStore(address, address.path)
            elif address.url is not None:
                store = ServerStore(address.url, heartbeat, reached)
            else:
                store = MemoryStore()
            yield store
    except (SQLAlchemyError, StorageInternalError) as error:
        cause = error.__cause__ if isinstance(error, StorageInternalError) else error
        reason = " ".join(address.scrub(str(getattr(cause, "orig", cause))).split())
        raise InputError(f"cannot use the database at {address}: {reason}") from None
    finally:
        if store is not None:
            store.close()


def _open_journal(path: Path, lock: Path) -> JournalStorage:
    backend = _JournalBackend(path, _JournalLock(lock))
    try:
        return JournalStorage(backend)
    except (ValueError, KeyError, TypeError, AssertionError) as error:
        raise InputError(f"{path} is damaged, or is not an Optuna journal: {error!r}") from None


class _JournalLock(FileLock):
    """It is pickled as its path, so an unpickled study shares the journal with the original."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.lock_file,)


class _JournalBackend(JournalFileBackend):
    """Optuna's journal file, made to survive a writer that is killed or meets a full disk.

    It locks through the operating system, which frees a dead process's lock at once.
    """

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
