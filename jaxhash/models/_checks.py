"""The checks around a fit: is there something to learn, does it fit in memory, and did it work?"""

from typing import Any

import jax
import numpy as np

from jaxhash.base import memory
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError, NumericalError, warn
from jaxhash.base.per_view import each_view
from jaxhash.base.scaling import scale_rows
from jaxhash.methods import registry
from jaxhash.methods.contract import Method
from jaxhash.methods.memory import Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models.model import Model, project

_PROBE = 512  # training rows that a new model must tell apart


def check_classes(data: TrainingSet, method: str) -> None:
    if data.labels.classes == 0 and data.labels.ids is None:
        raise InputError(f"{method} is supervised, and the labels are missing")
    labelled, sizes = data.class_counts
    if not labelled:
        raise InputError("no training row has a label")
    if not ((sizes > 0) & (sizes < labelled)).any():
        raise InputError("the labels hold a single class: at least two classes are needed")


def check_usable(model: Model, codes: np.ndarray | None, data: TrainingSet) -> None:
    """Raise if training failed silently, by giving NaNs or one code for every row."""
    rows = data.fetch(data.sample(_PROBE, ModelDraw.PROBE))
    values = project(model, rows)
    if not np.isfinite(values).all():
        raise NumericalError(
            f"{model.method} gave values that are not finite: "
            "a setting, or the scale of the features, is too extreme for float32"
        )
    if ((values >= 0) != (values[0] >= 0)).any():
        return
    message = f"{model.method} gave the same code to all {len(rows)} rows tried"
    if (rows == rows[0]).all():
        raise NumericalError(f"{message}: the rows are all alike")
    collapsed = codes is not None and (codes == codes[0]).all()  # a poor optimum, but no failure
    if collapsed or (values != values[0]).any():
        warn(f"{message}: try more bits, or other settings")
    elif np.ptp(scale_rows(jax.device_put(rows), True), axis=0).max() < 1e-6:
        raise NumericalError(f"{message}: they differ only in length, which needs normalize=False")
    else:
        raise NumericalError(f"{message}: a setting is so extreme that the features have no effect")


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
    estimate, rows = method.estimate_memory(views[0], bits, settings), len(data.features)
    for view in views[1:]:
        estimate = estimate.plus(*method.estimate_memory(view, bits, settings)[:2])
    mesh = data.layout.mesh
    devices = [_default_device()] if mesh is None else mesh.local_devices
    fullest, share = min(devices, key=memory.available_on_device), -(-rows // len(devices))
    if stream is None:
        free = min(memory.available(), memory.available_on_device(fullest))
        stream = can_stream and estimate.bytes(rows, streamed=False) > free
    way_out = f"use fewer {estimate.sizes}" + (
        "" if stream or len(views) > 1 else ", or stream with s2d-boost"
    )
    what = f"training {method.title} on {rows:,} rows at {bits} bits"
    memory.check_fits(estimate.bytes(rows, stream), what, way_out)
    way_out += ", or set JAX_PLATFORMS=cpu"
    memory.check_fits_device(estimate.bytes(share, stream), fullest, what, way_out)
    return stream


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    by_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if by_platform else chosen
