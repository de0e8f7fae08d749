"""Running a native parser in a process of its own.

One wrong byte in a file can make SciPy's MATLAB reader segfault, or the HDF5 library loop for
ever. In a worker, either becomes an error that names the file.
"""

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

from jaxhash.base.errors import (
    InputError,
    Keyword,
    Message,
)
from jaxhash.base.memory import check_fits
from jaxhash.readers.entry import Entry, from_parts
from jaxhash.readers.messages import USE_NPY

PATIENCE_SECONDS = 20.0  # for a small file; the worker allows more for a large one

_START = f"""
import json, sys
sys.path[:], *arguments = json.loads(sys.argv[1])
from {__package__}.worker import serve
serve(*arguments)
"""
_DIED = "the parser crashed or hung on it: the file is damaged, or memory ran out"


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
