"""The folder of compiled programs, which later processes load in place of compiling again."""

import os
import sys
from contextlib import suppress
from numbers import Integral
from pathlib import Path

from jaxhash.base.errors import InputError

_MOST_BYTES = 500_000_000
_PROGRAM_FILES = f"*-{'[0-9a-f]' * 64}-cache"  # as JAX names them
_LIMITS: dict[str, int] = {}  # the most bytes in each folder that we trim


def enable_compilation_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int | None = None
) -> Path:
    """Keep compiled programs on disk, as the commands do, so that later processes start sooner.

    This turns on JAX's persistent cache for the whole process and for those that it starts.
    The folder is safe to delete. Do not use one that other people can write to, since JAX runs
    the programs that it finds there.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR`, or else `jaxhash/jax` in the user's cache
            folder, which the commands share.
        max_bytes: the size to which a local folder is trimmed, now and from time to time, by
            deleting the least recently used programs. By default 500 MB, but a folder that you
            chose through JAX's own setting may serve other work, and is not trimmed.

    Returns:
        The folder.

    Raises:
        InputError: `max_bytes` is not a positive whole number.
        OSError: the folder cannot be made.

    >>> enable_compilation_cache().is_dir()
    True
    """
    from platformdirs import user_cache_path

    if max_bytes is not None and not (isinstance(max_bytes, Integral) and max_bytes > 0):
        raise InputError(f"max_bytes must be a positive whole number, not {max_bytes!r}")
    jax = sys.modules.get("jax")  # if it is imported later, it reads the environment
    current = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    current = jax.config.jax_compilation_cache_dir or current if jax else current
    ours = user_cache_path("jaxhash") / "jax"
    chosen = os.fspath(folder or current or ours)
    if "://" not in chosen:
        chosen = str(Path(chosen).expanduser().absolute())
        Path(chosen).mkdir(parents=True, exist_ok=True)
        usual = _MOST_BYTES if folder or Path(chosen) == ours else None
        if limit := max_bytes or _LIMITS.get(chosen, usual):
            _LIMITS[chosen] = limit
        trim_cache()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = chosen
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # XLA's own caches in that folder are not safe to share between processes.
    others = os.environ.setdefault("JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES", "none")
    if jax:
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update("jax_compilation_cache_dir", chosen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))
        jax.config.update("jax_persistent_cache_enable_xla_caches", others)
        compilation_cache.reset_cache()  # JAX looks for a cache only at its first compilation
    return Path(chosen)


def trim_cache() -> None:
    """Delete the least recently used programs, by the file system's times, down to the limit.

    It needs no lock: a process that misses a program compiles it again. JAX's own limit would list
    the folder under a lock at every write, and fails on programs that were stored without it.
    """
    for folder, room in list(_LIMITS.items()):
        programs = []
        for path in Path(folder).glob(_PROGRAM_FILES):
            with suppress(OSError):  # another process has deleted it
                status = path.stat()
                programs.append((max(status.st_atime, status.st_mtime), status.st_size, path))
        for _, size, path in sorted(programs, reverse=True):
            room -= size
            if room < 0:
                with suppress(OSError):
                    path.unlink()
