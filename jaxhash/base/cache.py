"""The folder of compiled programs, which later processes load in place of compiling again."""

import os
import sys
import warnings
from pathlib import Path


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, as the commands do, so that later processes start sooner.

    This turns on JAX's persistent cache for the whole process and for those that it starts.
    The folder is safe to delete. Do not use one that other people can write to, since JAX runs
    the programs that it finds there.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR`, or else `jaxhash/jax` in the user's cache
            folder, which the commands share.

    Returns:
        The folder.

    Raises:
        OSError: the folder cannot be made.

    >>> enable_compilation_cache().is_dir()
    True
    """
    from platformdirs import user_cache_path

    jax = sys.modules.get("jax")  # if it is imported later, it reads the environment
    current = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    current = jax.config.jax_compilation_cache_dir or current if jax else current
    chosen = os.fspath(folder or current or user_cache_path("jaxhash") / "jax")
    if "://" not in chosen:
        chosen = str(Path(chosen).expanduser().absolute())
        Path(chosen).mkdir(parents=True, exist_ok=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = chosen
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax:
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update("jax_compilation_cache_dir", chosen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))
        compilation_cache.reset_cache()  # JAX looks for a cache only at its first compilation
    return Path(chosen)
