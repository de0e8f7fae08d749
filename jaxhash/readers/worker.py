"""Running a native parser in a process of its own: the caller's end, and then the worker's.

One wrong byte in a file can make SciPy's MATLAB reader segfault, or the HDF5 library loop for
ever. In a worker, either becomes an error that names the file. The worker never imports JAX.

It sends a line of JSON that lists the arrays. For each array's number that it then receives, it
sends a line of JSON and the array's bytes. For a sparse matrix, it sends a line with the shape, and
then the three arrays of its CSR form. Any line may hold an error instead, as its message's parts.
"""

import faulthandler
import importlib
import json
import math
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from jaxhash.base.errors import InputError, Keyword, Message
from jaxhash.base.memory import available, check_fits
from jaxhash.data.stored import from_parts
from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import USE_NPY, parsing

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
            listed = _receive(worker)["entries"]
            yield [
                Entry(key, tuple(shape), np.dtype(dtype), partial(_fetch, worker, at), 2, sparse)
                for at, (key, shape, dtype, sparse) in enumerate(listed)
            ]
        finally:
            worker.kill()
            with suppress(OSError):
                worker.communicate()


def _fetch(worker: Any, number: int) -> Any:
    worker.stdin.write(b"%d\n" % number)
    worker.stdin.flush()
    reply = _receive(worker)
    if "sparse" not in reply:
        return _receive_array(worker, reply)
    indices, indptr, data = (_receive_array(worker, _receive(worker)) for _ in range(3))
    return from_parts(indices, indptr, reply["sparse"], data)


def _receive_array(worker: Any, layout: dict) -> np.ndarray:
    size = math.prod(layout["shape"]) * np.dtype(layout["dtype"]).itemsize
    check_fits(size, "a copy of the array", USE_NPY)
    array = np.empty(**layout)
    if worker.stdout.readinto(array.ravel("K").view(np.uint8).data) < array.nbytes:
        raise InputError(_DIED)
    return array


def _receive(worker: Any) -> dict:
    line = worker.stdout.readline()
    if not line.endswith(b"\n"):
        raise InputError(_DIED)
    reply = json.loads(line)
    if "error" in reply:
        parts = (x if isinstance(x, str) else Keyword(*x) for x in reply["error"])
        raise InputError(Message(*parts))
    return reply


def serve(reader: str, name: str, patience: str) -> None:
    """Serve the arrays that the module `reader` finds in a file, until the input closes."""
    list_entries, path = importlib.import_module(reader).entries, Path(name)
    size = path.stat().st_size
    seconds = float(patience) + size / _SLOWEST_BYTES_A_SECOND
    try:
        with _bounded(seconds, size * _MOST_COMPRESSION), parsing("the file"):
            entries: list[Entry] = list(list_entries(path))
        _send({"entries": [(x.key, x.shape, x.dtype.str, x.may_be_sparse) for x in entries]})
        for line in sys.stdin:
            _send_entry(entries[int(line)], seconds, size * _MOST_COMPRESSION)
    except InputError as error:
        _send({"error": Message(error).parts})


def _send_entry(entry: Entry, seconds: float, unpacked: int) -> None:
    size = min(entry.size, unpacked) if entry.may_be_sparse else entry.size
    with _bounded(seconds + size / _SLOWEST_BYTES_A_SECOND, 8 * entry.size):
        array = entry.read_as_stored()
    if array.dtype.kind not in "biufU":
        raise InputError(f"{entry.key} holds {array.dtype} values, not real numbers or text")
    if isinstance(array, np.ndarray):
        _send_array(array)
    else:
        _send({"sparse": list(map(int, array.shape))})
        for part in (array.indices, array.indptr, array.data):
            _send_array(part)


def _send_array(array: np.ndarray) -> None:
    order = "F" if array.flags.f_contiguous else "C"
    _send({"shape": array.shape, "dtype": array.dtype.str, "order": order})
    sys.stdout.buffer.write(array.ravel("F" if order == "F" else "C").view("u1").data)
    sys.stdout.buffer.flush()


def _send(reply: dict) -> None:
    sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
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
