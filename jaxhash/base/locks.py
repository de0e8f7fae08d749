"""Sharing work between threads, and surviving a fork while they do it.

A forked child has only the thread that forked. A lock that another thread held stays locked for
ever, whether it is ours, Numba's or that of NumPy's BLAS. So a fork waits until no thread is inside
`delaying_forks`. JAX's own threads cannot be restarted, so a child encodes with NumPy instead.
"""

import concurrent.futures.thread  # noqa: F401 (see the end of this file)
import os
import sys
import threading
import time
from contextlib import AbstractContextManager, ExitStack
from weakref import WeakSet

_this_thread = threading.local()
_all_locks: "WeakSet[threading.RLock]" = WeakSet()  # one for each thread
_joining = threading.RLock()  # held to add to them, and by a fork while it takes them all
_fork_waits = _jax_is_lost = False


def delaying_forks() -> AbstractContextManager[object]:
    """A block during which no other thread forks the process. Such blocks may be nested.

    It is the thread's own lock. So threads never wait for each other here, a signal handler may
    enter it again, and Ctrl-C cannot leave it locked.
    """
    if _fork_waits:
        time.sleep(0.001)  # or a busy thread would take its lock again before the fork could
    if not hasattr(_this_thread, "lock"):
        with _joining:
            _all_locks.add(lock := threading.RLock())
            _this_thread.lock = lock
    return _this_thread.lock


def jax_is_usable() -> bool:
    """False in a process that was forked after JAX had started, where a computation would hang."""
    return not _jax_is_lost


def jax_has_started() -> bool:
    """This reads a private name of JAX's, since asking in a public way would start it."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _before_fork() -> None:
    global _fork_waits
    _this_thread.jax_started, _this_thread.taken = jax_has_started(), ExitStack()
    _this_thread.taken.enter_context(_joining)
    _fork_waits = True
    for lock in list(_all_locks):
        _this_thread.taken.enter_context(lock)


def _after_fork() -> None:
    global _fork_waits
    _fork_waits = False
    _this_thread.taken.close()


def _in_child() -> None:
    global _jax_is_lost
    _jax_is_lost = _this_thread.jax_started
    _after_fork()


# The latest hook runs first. Ours must run before those of thread pools and logging, which take
# locks that the threads we wait for may need.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
