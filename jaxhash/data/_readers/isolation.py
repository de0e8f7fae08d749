"""Running a native parser in a process of its own.

One wrong byte in a file can make SciPy's MATLAB reader segfault, or the HDF5 library loop for
ever. In a worker, either becomes an error that names the file.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data._readers.entry import Entry

PATIENCE_SECONDS = 20.0  # for a small file; the worker allows more for a large one

# An empty stand-in for the top package keeps the worker from importing JAX.
_START = f"""
import json, sys, types
sys.path[:], package, *arguments = json.loads(sys.argv[1])
sys.modules["jaxhash"] = types.ModuleType("jaxhash")
sys.modules["jaxhash"].__path__ = [package]
from {__package__}.worker import serve
serve(*arguments)
"""
_DIED = "the parser crashed or hung on it: the file is damaged, or memory ran out"


@contextmanager
def isolated_entries(reader: str, path: Path) -> Iterator[list[Entry]]:
    """Give what `entries` of the module `reader` finds. They can be read until the block ends."""
    package = Path(__file__).parents[2]
    arguments = [sys.path, package, f"{__package__}.{reader}", path, str(PATIENCE_SECONDS)]
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _START, json.dumps(arguments, default=str)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as worker:
        try:
            yield [
                Entry(key, tuple(shape), np.dtype(dtype), partial(_fetch, worker, number), copies=2)
                for number, (key, shape, dtype) in enumerate(_receive(worker)["entries"])
            ]
        finally:
            worker.kill()
            with suppress(OSError):
                worker.communicate()


def _fetch(worker: Any, number: int) -> np.ndarray:
    worker.stdin.write(b"%d\n" % number)
    worker.stdin.flush()
    array = np.empty(**_receive(worker))
    if worker.stdout.readinto(array.ravel("K").view(np.uint8).data) < array.nbytes:
        raise InputError(_DIED)
    return array


def _receive(worker: Any) -> dict:
    line = worker.stdout.readline()
    if not line.endswith(b"\n"):
        raise InputError(_DIED)
    message = json.loads(line)
    if "error" in message:
        raise InputError(message["error"])
    return message
