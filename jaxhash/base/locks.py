"""Sharing work between threads, and surviving a fork while they do it.

A forked child has only the thread that forked. A lock that another thread held stays locked for
ever, whether it is ours, Numba's or that of NumPy's BLAS. So a fork waits until no thread is inside
`delaying_forks`. JAX's own threads cannot be restarted, so a child encodes with NumPy instead.
"""

import concurrent.futures.thread  # noqa: F401 (see the end of this file)
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from jaxhash.base.errors import InputError


class ReadWriteLock:
    """Many readers or one writer. A writer that waits keeps new readers out."""

    def __init__(self) -> None:
        self._entrance, self._left = threading.Lock(), threading.Condition(threading.Lock())
        self._readers: set[int] = set()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A thread that is reading already may enter again."""
        reader = threading.get_ident()
        if reader in self._readers:
            yield
            return
        try:
            with self._entrance:
                self._readers.add(reader)
            yield
        finally:
            with self._left:
                self._readers.discard(reader)
                self._left.notify()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._entrance:
            with self._left:
                self._left.wait_for(lambda: self._readers <= {threading.get_ident()})
            yield


_FORK = ReadWriteLock()
_forking = threading.local()
_jax_is_lost = False


def delaying_forks() -> AbstractContextManager[None]:
    """A block during which no other thread forks the process."""
    return _FORK.reading()


def jax_is_usable() -> bool:
    """False in a process that was forked after JAX had started, where a computation would hang."""
    return not _jax_is_lost


def check_jax_is_usable(work: str) -> None:
    if _jax_is_lost:
        raise InputError(
            f"{work} needs JAX, which cannot run in a process that was forked after JAX had "
            "started. Do this work before the fork, or start the process with multiprocessing's "
            "'spawn' method. Encoding and searching do work here"
        )


def jax_has_started() -> bool:
    """This reads a private name of JAX's, since asking in a public way would start it."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _before_fork() -> None:
    _forking.jax_started = jax_has_started()
    _forking.turn = _FORK.writing()
    _forking.turn.__enter__()


def _after_fork() -> None:
    _forking.turn.__exit__(None, None, None)


def _in_child() -> None:
    global _jax_is_lost
    _jax_is_lost = _forking.jax_started
    _after_fork()


# The latest hook runs first. Ours must run before those of thread pools and logging, which take
# locks that the threads we wait for may need.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
