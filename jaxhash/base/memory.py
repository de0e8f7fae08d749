"""What this machine has to give, so that work which cannot fit is refused before it allocates."""

import os
from pathlib import Path

import psutil

from jaxhash.base.errors import InputError

LIMIT_VARIABLE = "JAXHASH_MEMORY_GB"
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available() -> int:
    """Bytes that we may allocate: free memory, within any container's limit and the user's."""
    limits = [int(psutil.virtual_memory().available)]
    for name in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue  # no such controller, or no limit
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
    if size > (free := available()):
        raise InputError(
            f"{what} needs about {_amount(size)} of memory, and {_amount(free)} is available: "
            f"{way_out}"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
