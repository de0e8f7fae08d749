"""Storage that workers share: its lock, and who is still alive."""

import secrets
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import optuna
import sqlalchemy
from filelock import FileLock, Timeout
from optuna.exceptions import ExperimentalWarning, StorageInternalError
from optuna.storages import BaseStorage, InMemoryStorage, RDBStorage

from jaxhash.base.errors import InputError
from jaxhash.experiment._journal import open_journal
from jaxhash.experiment._server import ServerStore
from jaxhash.experiment.address import Address


class MemoryStore:
    """For one worker that writes no file."""

    def __init__(self) -> None:
        self.storage: BaseStorage = InMemoryStorage()

    def turn(self) -> AbstractContextManager[Any]:
        """The store's lock, which one worker holds at a time."""
        return nullcontext()

    def has_turn(self) -> bool:
        """Whether this worker still holds the lock that it took."""
        return True

    def sign(self, trial: optuna.Trial) -> None:
        trial.set_user_attr("worker", "this one")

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
                open_journal(path, self._folder / "journal")
                if address.url is None
                else RDBStorage(str(address))
            )

    def turn(self) -> AbstractContextManager[Any]:
        return self._turn

    def sign(self, trial: optuna.Trial) -> None:
        trial.set_user_attr("worker", self.worker)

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


Store = MemoryStore | ServerStore


@contextmanager
def open_store(address: Address, heartbeat: int = 20, reached: bool = False) -> Iterator[Store]:
    """A database's failure within the block becomes a short message, with no password.

    A server that is known to have been `reached` is waited for from the first connection on.
    """
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)  # we report trials and errors ourselves
    warnings.filterwarnings("ignore", category=ExperimentalWarning, module="optuna|jaxhash")
    store: Store | None = None
    try:
        if address.path is not None:
            store = FileStore(address, address.path)
        elif address.url is not None:
            store = ServerStore(address.url, heartbeat, reached)
        else:
            store = MemoryStore()
        yield store
    except (sqlalchemy.exc.SQLAlchemyError, StorageInternalError) as error:
        cause = error.__cause__ if isinstance(error, StorageInternalError) else error
        reason = " ".join(address.scrub(str(getattr(cause, "orig", cause))).split())
        raise InputError(f"cannot use the database at {address}: {reason}") from None
    finally:
        optuna.logging.set_verbosity(verbosity)
        if store is not None:
            store.close()
