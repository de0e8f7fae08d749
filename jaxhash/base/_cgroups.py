"""The memory that Linux's control groups leave us, as in a container or under Slurm or systemd."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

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
