"""Studies on PostgreSQL, which outlast a restart of the server."""

import functools
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import optuna
import sqlalchemy
from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage, RDBStorage
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from jaxhash.base.errors import InputError, require

DRIVER = "psycopg"
_LOCK_NUMBER = int.from_bytes(b"jaxhash")
_PATIENCE = {  # seconds, but for the last, after which a silent server is given up
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 4,
    "tcp_user_timeout": 30_000,
}
_BEATS = 3  # that a worker may miss before it is taken for dead
_OUTAGE = 60  # seconds for which a server that has gone away is tried again
_PAUSE = 0.25
# No heartbeat is possible while the server is down. One in the future was written in another time
# zone, by another program, and would keep a dead trial running for hours.
_STALE = sqlalchemy.text("""
    SELECT trial_id FROM trials JOIN trial_heartbeats USING (trial_id)
    WHERE study_id = :study AND state = 'RUNNING'
    AND abs(extract(epoch FROM localtimestamp - heartbeat)) > :grace
    AND extract(epoch FROM now() - pg_postmaster_start_time()) > :grace
""")

T = TypeVar("T")


class ServerStore:
    """PostgreSQL. A trial is failed when its worker has missed three heartbeats."""

    def __init__(self, url: sqlalchemy.URL, heartbeat: int, reached: bool = False) -> None:
        driver = url.get_driver_name()
        if driver == DRIVER:
            require(DRIVER, "postgres")
        patience = {key: value for key, value in _PATIENCE.items() if key not in url.query}
        on_libpq = driver.startswith("psycopg")
        engine = {
            "connect_args": patience if on_libpq else {},
            "pool_pre_ping": True,
            "pool_events": [(functools.partial(_set_up_session, _BEATS * heartbeat), "connect")],
        }
        try:
            self._engine = sqlalchemy.create_engine(url, **engine)
        except ImportError:
            raise InputError(
                f"the storage URL names the driver {driver}, which is not installed: "
                "install it, or begin the URL with postgresql://"
            ) from None
        self._link, self._heartbeat = _Link(reached), heartbeat
        self._holder: sqlalchemy.Connection | None = None
        self._asking = threading.Lock()  # two threads use the holder
        self.worker = secrets.token_hex(6)
        with self.turn():  # the first worker creates the tables
            self.storage = self._link.call(_Storage, url, engine, heartbeat, self._link)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Held by one worker at a time, and taken from one that misses three heartbeats."""
        self._holder, ended = self._link.call(self._lock), threading.Event()

        def keep() -> None:
            while not ended.wait(self._heartbeat / 2) and self.has_turn():
                pass

        threading.Thread(target=keep, daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            with self._asking:
                connection, self._holder = self._holder, None
                with suppress(SQLAlchemyError), connection:  # a lost connection has let go already
                    connection.rollback()

    def has_turn(self) -> bool:
        with self._asking:
            if self._holder is None:
                return False
            try:
                return bool(self._holder.exec_driver_sql("SELECT true").scalar())
            except SQLAlchemyError:  # and again every time, until the transaction is rolled back
                return False

    def _lock(self) -> sqlalchemy.Connection:
        connection = self._engine.connect()
        try:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_LOCK_NUMBER})")
        except BaseException:
            connection.invalidate()
            connection.close()
            raise
        return connection

    def sign(self, trial: optuna.Trial) -> None:
        # Without a first heartbeat, it could never be found dead.
        study = self.storage.get_study_id_from_name(trial.study.study_name)
        self.storage.beat(self.storage.get_trial_id_from_study_id_trial_number(study, trial.number))
        trial.set_user_attr("worker", self.worker)

    def has_died(self, worker: str) -> bool:
        return False

    def close(self) -> None:
        self._engine.dispose()
        self.storage.engine.dispose()


class _Link:
    """Repeats a call that lost its connection, if the server has ever answered."""

    def __init__(self, reached: bool) -> None:
        self._reached = reached
        self._lost_at: float | None = None  # shared, so that an outage is waited out only once
        self._thread = threading.local()

    def call(self, function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        if getattr(self._thread, "calling", False):  # half a transaction cannot be repeated
            return function(*arguments, **keywords)
        while True:
            self._thread.calling = True
            try:
                result = function(*arguments, **keywords)
            except (DBAPIError, StorageInternalError) as error:
                self._lost_at = lost_at = self._lost_at or time.monotonic()
                if not (self._reached and _is_outage(error)):
                    self._lost_at = None
                    raise
                if time.monotonic() - lost_at > _OUTAGE:
                    raise
                time.sleep(_PAUSE)
            else:
                self._reached, self._lost_at = True, None
                return result
            finally:
                self._thread.calling = False


def _is_outage(error: BaseException) -> bool:
    cause = error.__cause__ if isinstance(error, StorageInternalError) else error
    return isinstance(cause, DBAPIError) and (cause.connection_invalidated or not cause.statement)


class _Storage(RDBStorage):
    """Each call is one transaction, and is repeated if the connection is lost.

    If only the reply was lost, the worst result is a trial that no worker owns.
    """

    def __init__(
        self, url: sqlalchemy.URL, engine: dict[str, Any], heartbeat: int, link: _Link
    ) -> None:
        super().__init__(
            url.render_as_string(hide_password=False),
            engine,
            heartbeat_interval=heartbeat,
            grace_period=_BEATS * heartbeat,
        )
        public = [name for name in vars(BaseStorage) if not name.startswith("_")]
        # Optuna's cache calls some private methods in place of the public ones.
        private = [name for name in vars(RDBStorage) if re.match("_[a-z]", name)]
        for name in (*public, *private, "beat"):
            if callable(method := getattr(self, name)):
                setattr(self, name, functools.partial(link.call, method))

    def beat(self, trial_id: int) -> None:
        super().record_heartbeat(trial_id)

    def record_heartbeat(self, trial_id: int) -> None:
        """Optuna's thread calls this, and would end at the first error."""
        with suppress(SQLAlchemyError, StorageInternalError):
            self.beat(trial_id)

    def _get_stale_trial_ids(self, study_id: int) -> list[int]:
        """A private name of Optuna's, which asks this before each trial."""
        with self.engine.connect() as connection:
            return list(connection.scalars(_STALE, {"study": study_id, "grace": self.grace_period}))


def _set_up_session(grace: int, connection: Any, _: object) -> None:
    """These override the server's settings, the URL's and the environment's.

    Heartbeats are stored with no time zone. And a worker that is paused inside a transaction would
    hold its locks for ever, so the server ends that session after `grace` seconds.
    """
    cursor = connection.cursor()
    cursor.execute("SET TIME ZONE 'UTC'")
    cursor.execute(f"SET idle_in_transaction_session_timeout = '{grace}s'")
    cursor.close()
    connection.commit()
