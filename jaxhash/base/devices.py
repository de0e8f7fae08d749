"""The device that work runs on: which it is, how much it takes at once, and what lies on it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain, pairwise
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxhash.base.errors import InputError
from jaxhash.base.locks import jax_has_started, jax_is_usable
from jaxhash.base.memory import free_on_device

Item = TypeVar("Item")

HOST_PLATFORM = "cpu"  # whose memory NumPy can read
_USUAL_BYTES = 1 << 33  # of an accelerator that does not say, or that a program is exported for
_BLOCKS_IN_MEMORY = 32  # a step holds several temporaries, beside the data


def start_jax(work: str = "this") -> None:
    """Start JAX for some work, so that it takes a GPU's memory as needed, and not 75% at once.

    Other processes can then share the card. A caller who has started JAX has made that choice.
    """
    if not jax_is_usable():
        raise InputError(
            f"{work} needs JAX, which cannot run in a process that was forked after JAX had "
            "started. Do this work before the fork, or start the process with multiprocessing's "
            "'spawn' method. Encoding and searching do work here"
        )
    if not jax_has_started():
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        jax.local_devices()


def default_device() -> Any:
    """Where new arrays go. Unlike `jax.default_backend`, this heeds `jax.default_device`."""
    start_jax()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    by_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if by_platform else chosen


def is_cpu(device: Any = None) -> bool:
    """Whether a device, or else the default one, is the host's own processor."""
    return (device or default_device()).platform == HOST_PLATFORM


def entries_at_once() -> int:
    """The float32 entries that an accelerator takes in one step of a program.

    This follows its whole memory and not what is free, since the blocks decide how sums are
    rounded, and a seed must give the same model every time.
    """
    memory = (default_device().memory_stats() or {}).get("bytes_limit") or _USUAL_BYTES
    return power_of_two_below(memory // (4 * _BLOCKS_IN_MEMORY))


def rows_at_once(width: int, on_cpu: int) -> int:
    """The rows to send to the device at a time, if each needs `width` entries there."""
    if is_cpu():
        return on_cpu
    room = 4 * free_on_device(default_device()) // (4 * _BLOCKS_IN_MEMORY)
    return power_of_two_below(min(entries_at_once(), room) // width)


def power_of_two_below(size: int) -> int:
    """The largest that is at most `size`, or 1. Few sizes mean few programs to compile."""
    return 1 << max(size.bit_length() - 1, 0)


def power_of_two_above(size: int) -> int:
    return 1 << (size - 1).bit_length()


def on_accelerator(value: Any) -> jax.Array | None:
    """A JAX array or a PyTorch tensor that lies on one accelerator, as a JAX array.

    It is copied only if its type is one that NumPy lacks, such as bfloat16.
    """
    if hasattr(value, "detach") and hasattr(value, "device") and not is_cpu():
        platform = default_device().platform
        if value.device.type == ("cuda" if platform == "gpu" else platform):
            value = jnp.from_dlpack(value.detach().contiguous())
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return None
    device, *others = value.devices()
    if others or is_cpu(device):
        return None
    return value.astype(jnp.float32) if value.dtype.kind == "V" else value


def beside(value: Any) -> AbstractContextManager[object]:
    """A block whose work runs on the accelerator where this array lies, if it lies on one."""
    array = on_accelerator(value) if isinstance(value, jax.Array) else None
    is_elsewhere = array is not None and array.device != default_device()
    return jax.default_device(value.device) if is_elsewhere else nullcontext()


def one_ahead(started: Iterable[Item]) -> Iterator[Item]:
    """Each item once the next has been started, so that a device works while the host reads."""
    return (item for item, _ in pairwise(chain(started, [None])))  # type: ignore[misc]
