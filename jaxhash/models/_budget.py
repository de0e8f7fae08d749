"""Whether a fit runs in memory, streams, or is refused."""

import jax

from jaxhash.base import memory
from jaxhash.base.errors import InputError
from jaxhash.methods import registry
from jaxhash.training.method import Method
from jaxhash.training.needs import Settings
from jaxhash.training.training_set import TrainingSet


def must_stream(
    method: Method, data: TrainingSet, bits: int, settings: Settings, stream: bool | None
) -> bool:
    """Whether to train in blocks. Raises if the work fits neither way."""
    if stream not in (None, True, False):
        raise InputError(f"stream must be True, False or None, not {stream!r}")
    can_stream = method.streams and data.layout.mesh is None
    if stream and not can_stream:
        able = ", ".join(name for name, row in registry.METHODS.items() if row.streams)
        raise InputError(f"only {able} stream, and on one device")
    need, rows = method.need(data, bits, settings), len(data.features)
    if stream is None:
        stream = can_stream and need.bytes(rows, streamed=False) > _free()
    way_out = f"use fewer {need.sizes}" + ("" if stream else ", or stream with s2d-boost")
    what = f"training {method.title} on {rows:,} rows at {bits} bits"
    memory.check_fits(need.bytes(rows, stream), what, way_out)
    return stream


def _free() -> float:
    """The host's free memory, or an accelerator's if that is less."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    on_device = statistics.get("bytes_limit", float("inf")) - statistics.get("bytes_in_use", 0)
    return min(memory.available(), on_device)
