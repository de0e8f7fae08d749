"""Running a native parser in a process of its own: the caller's end, and then the worker's.

One wrong byte in a file can make SciPy's MATLAB reader segfault, or the HDF5 library loop for
ever. In a worker, either becomes an error that names the file. The worker never imports JAX.

It sends the list of the arrays, and then each array whose number it receives, or else an error.
These replies are pickles of its own making: nothing in the user's file is unpickled.
"""

import faulthandler
import importlib
import json
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from jaxhash.base.errors import InputError
from jaxhash.base.memory import available
from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import parsing

PATIENCE_SECONDS = 20.0  # for a small file; the worker allows more for a large one

_START = f"""
import json, sys
sys.path[:], *arguments = json.loads(sys.argv[1])
from {__package__}.worker import serve
serve(*arguments)
"""
_DIED = "the parser crashed or hung on it: the file is damaged, or memory ran out"
_SLOWEST_BYTES_A_SECOND = 2e6
_MOST_COMPRESSION = 1000
_SPARE_BYTES = 1 << 28


@contextmanager
def isolated_entries(reader: str, path: Path) -> Iterator[list[Entry]]:
    """Give what `entries` of the module `reader` finds. They can be read until the block ends."""
    arguments = [sys.path, f"{__package__}.{reader}", path, str(PATIENCE_SECONDS)]
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _START, json.dumps(arguments, default=str)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as worker:
        try:
            listed = _receive(worker)
            yield [
                Entry(key, shape, dtype, partial(_fetch, worker, at), 2, sparse)
                for at, (key, shape, dtype, sparse) in enumerate(listed)
            ]
        finally:
            worker.kill()
            with suppress(OSError):
                worker.communicate()


def _fetch(worker: Any, number: int) -> Any:
    worker.stdin.write(b"%d\n" % number)
    worker.stdin.flush()
    return _receive(worker)


def _receive(worker: Any) -> Any:
    try:
        reply = pickle.load(worker.stdout)
    except (EOFError, pickle.UnpicklingError):
        raise InputError(_DIED) from None
    if isinstance(reply, InputError):
        raise reply
    return reply


def serve(reader: str, name: str, patience: str) -> None:
    """Serve the arrays that the module `reader` finds in a file, until the input closes."""
    list_entries, path = importlib.import_module(reader).entries, Path(name)
    size = path.stat().st_size
    seconds = float(patience) + size / _SLOWEST_BYTES_A_SECOND
    try:
        with _bounded(seconds, size * _MOST_COMPRESSION), parsing("the file"):
            entries: list[Entry] = list(list_entries(path))
        _send([(x.key, x.shape, np.dtype(x.dtype.str), x.may_be_sparse) for x in entries])
        for line in sys.stdin:
            _send_entry(entries[int(line)], seconds, size * _MOST_COMPRESSION)
    except InputError as error:
        _send(error)


def _send_entry(entry: Entry, seconds: float, unpacked: int) -> None:
    size = min(entry.size, unpacked) if entry.may_be_sparse else entry.size
    with _bounded(seconds + size / _SLOWEST_BYTES_A_SECOND, 8 * entry.size):
        array = entry.read_as_stored()
    if array.dtype.kind not in "biufU":
        raise InputError(f"{entry.key} holds {array.dtype} values, not real numbers or text")
    _send(array)


def _send(reply: object) -> None:
    pickle.dump(reply, sys.stdout.buffer, protocol=5)  # which makes no copy of an array
    sys.stdout.buffer.flush()


@contextmanager
def _bounded(seconds: float, size: int) -> Iterator[None]:
    """Exit if the block takes too long. Where the system can, also cap what it allocates."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.memory_info().vms + _SPARE_BYTES + min(size, available())
        _, hard = process.rlimit(psutil.RLIMIT_AS)
        process.rlimit(psutil.RLIMIT_AS, (limit if hard < 0 else min(limit, hard), hard))
    faulthandler.dump_traceback_later(min(seconds, 1e6), exit=True)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
