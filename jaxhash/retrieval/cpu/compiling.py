"""How the kernels are compiled. Numba's cache saves time, and no fault in it is an error."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching, serialize


def compiled(function: Callable[..., Any]) -> Any:
    """Compile at the first call, keep the result on disk, and run without the GIL."""
    kernel: Any = njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # no folder can be written
        kernel._cache = _ForgivingCache(function)
    return kernel


def is_compiled(kernel: Any) -> bool:
    """Whether this process or the cache on disk has the kernel."""
    try:
        return bool(kernel.signatures or kernel._cache._cache_file._load_index())
    except Exception:  # a damaged cache, or none
        return False


class _WithChecksum(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process, so it must never be loaded."""

    def reduce(self, result: Any) -> Any:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, payload: Any) -> Any:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(data))


@cache
def _sources_checksum() -> int:
    """Of every file that a kernel may call into."""
    package = Path(__file__).parents[2]
    files = sorted(x for part in ("retrieval/cpu", "store") for x in package.glob(f"{part}/*.py"))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


class _ForgivingCache(caching.FunctionCache):
    _impl_class: Any = _WithChecksum

    def __init__(self, function: Callable[..., Any]) -> None:
        """Numba would notice a change only in the kernel's own file, and run old code."""
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, _sources_checksum()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # so that the next save replaces it
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged file that cannot be replaced
            super().save_overload(signature, result)
