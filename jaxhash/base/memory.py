"""The available cores and memory. Work that would not fit is refused before it starts."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import psutil

from jaxhash.base.errors import InputError

PROCESS = Path("/proc/self")
_NO_LIMIT = 1 << 62  # version 1 writes a number near 2⁶³ for none


class _Names(NamedTuple):
    limit: str
    usage: str  # of the group and all below it
    reclaimable: tuple[str, ...]  # in memory.stat. Shared memory is in none of them.


_VERSIONS = {
    "cgroup": _Names(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Names(
        "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")
    ),
}


def within_limits(free: int) -> int:
    """`free` bytes, or what our group or any above it has left, if that is less."""
    for folder, names in _groups(PROCESS):
        limit = _number(folder / names.limit)
        if limit is None or limit >= _NO_LIMIT:
            continue
        used = _number(folder / names.usage) or 0
        if limit - used < free:  # reading the statistics is slow, so do it only here
            used = max(used - _reclaimable(folder, names), 0)
            free = min(free, max(limit - used, 0))
    return free


@cache
def _groups(process: Path) -> tuple[tuple[Path, _Names], ...]:
    """The process's group and those above it, as far up as they are mounted."""
    ours = {}
    for line in _read(process / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            ours["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    found = {}
    for kind, root, mount in _mounts(process):
        path = ours.get(kind, PurePosixPath(root))
        # A container may be shown its own group alone, under a name that is not the host's.
        inside = path.is_relative_to(root) and ".." not in path.parts
        below = path.relative_to(root) if inside else PurePosixPath()
        for level in (below, *below.parents):
            if _read(Path(mount, level, _VERSIONS[kind].limit)):
                found[Path(mount, level)] = _VERSIONS[kind]
    return tuple(found.items())


def _mounts(process: Path) -> Iterator[tuple[str, str, str]]:
    """Each memory hierarchy's kind, the group at its top, and where it is mounted."""
    for line in _read(process / "mountinfo").splitlines():
        place, _, system = (part.split() for part in line.partition(" - "))
        if len(place) < 5 or not system or system[0] not in _VERSIONS:
            continue
        if system[0] == "cgroup2" or "memory" in system[-1].split(","):
            yield system[0], _unescape(place[3]), _unescape(place[4])


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _reclaimable(folder: Path, names: _Names) -> int:
    """Bytes of cache, which count as used but which the kernel frees on demand."""
    lines = (line.partition(" ") for line in _read(folder / "memory.stat").splitlines())
    return sum(int(size) for name, _, size in lines if name in names.reclaimable and size.isdigit())


def _number(file: Path) -> int | None:
    text = _read(file).strip()
    return int(text) if text.isdigit() else None


def _read(file: Path) -> str:
    try:
        return file.read_bytes().decode(errors="surrogateescape")
    except OSError:
        return ""  # not Linux, or no such controller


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


def free_on_device(device: Any) -> int:
    """Bytes that a JAX device has left. A CPU keeps no count, since its memory is the host's."""
    statistics = device.memory_stats() or {}
    if not statistics.get("bytes_limit"):
        return available()
    return max(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0), 0)


def check_fits(size: float, what: str, way_out: str) -> None:
    """Refuse `what`, which needs `size` bytes, if the host has not that much memory."""
    if size > _TOO_SMALL_TO_CHECK or LIMIT_VARIABLE in os.environ:
        _check(size, available(), "memory", what, way_out)


def check_fits_device(size: float, device: Any, what: str, way_out: str) -> None:
    """Refuse `what`, which needs `size` bytes on an accelerator, if that has less left."""
    way_out += ", or set JAX_PLATFORMS=cpu"
    _check(size, free_on_device(device), f"memory on {device}", what, way_out)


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
        raise InputError(f"{message}: " + way_out) from error


def _check(size: float, free: float, kind: str, what: str, way_out: str) -> None:
    if size > free:
        raise InputError(
            f"{what} needs about {_amount(size)} of {kind}, and {_amount(free)} is available: "
            + way_out
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
