"""Storage that workers share: its lock, and who is still alive."""

import secrets
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import optuna
import sqlalchemy
from filelock import FileLock, Timeout
from optuna.exceptions import ExperimentalWarning, StorageInternalError
from optuna.storages import BaseStorage, RDBStorage

from jaxhash.base.errors import InputError
from jaxhash.base.extras import require
from jaxhash.experiment._journal import open_journal
from jaxhash.experiment.address import Address

_LOCK_NUMBER = int.from_bytes(b"jaxhash")
_PATIENCE = {  # seconds, but for the last, after which a silent server is given up
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 4,
    "tcp_user_timeout": 30_000,
}


class FileStore:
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
            self.storage: BaseStorage = (
                open_journal(path, self._folder / "journal")
                if address.url is None
                else RDBStorage(str(address))
            )

    def turn(self) -> AbstractContextManager[Any]:
        """Held by one worker at a time."""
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
        (self._folder / worker).unlink(missing_ok=True)
        return True

    def close(self) -> None:
        self._life.release()
        with suppress(OSError):
            (self._folder / self.worker).unlink()


class ServerStore:
    """PostgreSQL. Optuna fails a trial whose worker has missed three heartbeats."""

    def __init__(self, url: sqlalchemy.URL, heartbeat: int) -> None:
        require("psycopg", "postgres")
        patience = {key: value for key, value in _PATIENCE.items() if key not in url.query}
        engine = {"connect_args": patience, "pool_pre_ping": True}
        self._engine = sqlalchemy.create_engine(url, **engine)
        self.worker = secrets.token_hex(6)
        with self.turn():  # the first worker creates the tables
            self.storage = RDBStorage(
                url.render_as_string(hide_password=False),
                engine,
                heartbeat_interval=heartbeat,
                grace_period=3 * heartbeat,
            )

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Held by one worker at a time, and taken from one that vanishes while it holds it."""
        with self._engine.begin() as connection:
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '60s'")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_LOCK_NUMBER})")
            yield

    def sign(self, trial: optuna.Trial) -> None:
        self.storage.record_heartbeat(trial._trial_id)  # one that never beat never goes stale
        trial.set_user_attr("worker", self.worker)

    def has_died(self, worker: str) -> bool:
        return False

    def close(self) -> None:
        self._engine.dispose()
        self.storage.engine.dispose()


Store = FileStore | ServerStore


@contextmanager
def open_store(address: Address, heartbeat: int = 20) -> Iterator[Store]:
    """A database's failure within the block becomes a short message, with no password."""
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)  # we report trials and errors ourselves
    warnings.filterwarnings("ignore", category=ExperimentalWarning)  # of heartbeats
    store: Store | None = None
    try:
        if address.path is not None:
            store = FileStore(address, address.path)
        else:
            assert address.url is not None
            store = ServerStore(address.url, heartbeat)
        yield store
    except (sqlalchemy.exc.SQLAlchemyError, StorageInternalError) as error:
        cause = error.__cause__ if isinstance(error, StorageInternalError) else error
        reason = " ".join(address.scrub(str(getattr(cause, "orig", cause))).split())
        raise InputError(f"cannot use the database at {address}: {reason}") from None
    finally:
        if store is not None:
            store.close()
