"""Whether a fit runs in memory, streams, or is refused."""

from typing import Any

import jax

from jaxhash.base import memory
from jaxhash.base.errors import InputError
from jaxhash.base.views import each_view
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
    views = each_view(data.views)
    can_stream = method.streams and data.layout.mesh is None and len(views) == 1
    if stream and len(views) > 1:
        raise InputError("several views cannot be streamed: leave out stream, or use fewer rows")
    if stream and not can_stream:
        able = ", ".join(name for name, row in registry.METHODS.items() if row.streams)
        raise InputError(f"only {able} stream, and on one device")
    need, rows = method.need(views[0], bits, settings), len(data.features)
    for view in views[1:]:
        need = need.plus(*method.need(view, bits, settings)[:2])
    mesh = data.layout.mesh
    devices = [_default_device()] if mesh is None else mesh.local_devices
    fullest, share = min(devices, key=memory.available_on_device), -(-rows // len(devices))
    if stream is None:
        free = min(memory.available(), memory.available_on_device(fullest))
        stream = can_stream and need.bytes(rows, streamed=False) > free
    way_out = f"use fewer {need.sizes}" + (
        "" if stream or len(views) > 1 else ", or stream with s2d-boost"
    )
    what = f"training {method.title} on {rows:,} rows at {bits} bits"
    memory.check_fits(need.bytes(rows, stream), what, way_out)
    way_out += ", or set JAX_PLATFORMS=cpu"
    memory.check_fits_device(need.bytes(share, stream), fullest, what, way_out)
    return stream


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    by_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if by_platform else chosen
