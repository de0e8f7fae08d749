"""The available cores and memory. Work that would not fit is refused before it starts."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from jaxhash.base._cgroups import within_limits
from jaxhash.base.errors import InputError

LIMIT_VARIABLE = "JAXHASH_MEMORY_GB"
_TOO_SMALL_TO_CHECK = 1 << 22  # bytes: checking less than this would take longer than the work
_EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|Out of memory (allocating|while)")
_ASKED = re.compile(r"allocat\w+ (?:request for )?(\d[\d.]*) ?(bytes|[KMGT]i?B?|B)\b")


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available() -> int:
    """Bytes that we may allocate: free memory, within every cgroup's limit and the user's."""
    limits = [within_limits(int(psutil.virtual_memory().available))]
    if hasattr(psutil, "RLIMIT_DATA"):  # as set by ulimit -d and ulimit -v
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_DATA, used.data), (psutil.RLIMIT_AS, used.vms)):
            if (limit := process.rlimit(kind)[0]) > 0:
                limits.append(max(limit - taken, 0))
    if text := os.environ.get(LIMIT_VARIABLE):
        try:
            limits.append(int(float(text) * 1e9))
        except (ValueError, OverflowError):
            raise InputError(f"{LIMIT_VARIABLE} must be a number, not {text!r}") from None
    return min(limits)


def check_fits(size: float, what: str, way_out: str) -> None:
    """Refuse `what`, which needs `size` bytes, if there is not that much memory."""
    if size > _TOO_SMALL_TO_CHECK or LIMIT_VARIABLE in os.environ:
        _check(size, available(), "memory", what, way_out)


def available_on_device(device: Any) -> float:
    """Bytes that a JAX device has left. Infinite for a CPU, whose memory is the host's."""
    statistics = device.memory_stats() or {}
    if not statistics.get("bytes_limit"):
        return math.inf
    return max(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0), 0)


def check_fits_device(size: float, device: Any, what: str, way_out: str) -> None:
    """Refuse `what`, which needs `size` bytes on a JAX device, if the device has less left."""
    _check(size, available_on_device(device), f"memory on {device}", what, way_out)


@contextmanager
def explaining_exhaustion(what: str, way_out: str) -> Iterator[None]:
    """Turn JAX's running out of memory into an `InputError`, in a block or a decorated function.

    JAX computes in the background, so the block must also wait for the results.
    """
    try:
        yield
    except (RuntimeError, ValueError) as error:  # JAX raises either
        if isinstance(error, InputError) or not _EXHAUSTED.search(str(error)):
            raise
        message = f"{what} ran out of device memory"
        if asked := _ASKED.search(str(error)):
            size = float(asked[1]) * 1024 ** ("KMGT".find(asked[2][0]) + 1)
            message += f" when it asked for {_amount(size)}"
        raise InputError(f"{message}: {way_out}") from error


def _check(size: float, free: float, kind: str, what: str, way_out: str) -> None:
    if size > free:
        raise InputError(
            f"{what} needs about {_amount(size)} of {kind}, and {_amount(free)} is available: "
            f"{way_out}"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
