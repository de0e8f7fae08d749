"""How much memory training needs, so that it streams or is refused before it allocates."""

from typing import Any

import jax

from jaxhash.base import memory
from jaxhash.base.errors import InputError
from jaxhash.methods._s2d.refined import MOST_ROWS
from jaxhash.training.blocks import BLOCK_ROWS
from jaxhash.training.method import Method
from jaxhash.training.training_set import TrainingSet

_CODE_COPIES = 6  # arrays the size of H that an iteration holds at once
_SQUARE_COPIES = 6  # the same for a matrix that is decomposed


def must_stream(
    method: Method, data: TrainingSet, bits: int, settings: dict[str, Any], stream: bool | None
) -> bool:
    """Whether to train in blocks. Raises if the work fits neither way."""
    if stream not in (None, True, False):
        raise InputError(f"stream must be True, False or None, not {stream!r}")
    can_stream = method.streams and data.layout.mesh is None
    if stream and not can_stream:
        raise InputError("only s2dhmlr, s2d-boost and s2d-refine stream, and on one device")
    whole = _bytes(data, bits, settings, streamed=False)
    if stream is None:
        stream = can_stream and whole > _free(data)
    less = "anchors, bits or rows" if "anchors" in settings else "features, bits or rows"
    way_out = f"use fewer {less}" + ("" if stream else ", or stream with s2d-boost")
    what = f"training {method.title} on {len(data.features):,} rows at {bits} bits"
    memory.check_fits(_bytes(data, bits, settings, True) if stream else whole, what, way_out)
    return stream


def _free(data: TrainingSet) -> float:
    """The host's free memory, or an accelerator's if that is less."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    on_device = statistics.get("bytes_limit", float("inf")) - statistics.get("bytes_in_use", 0)
    return min(memory.available(), on_device)


def _bytes(data: TrainingSet, bits: int, settings: dict[str, Any], streamed: bool) -> float:
    (rows, dimensions), classes = data.features.shape, data.labels.shape[1]
    pool = bits * settings.get("runs", 1)
    per_row = (2 + settings.get("runs", 1)) * classes + _CODE_COPIES * pool
    if "anchors" in settings:
        side = min(settings["anchors"], len(data))
        shared = dimensions * side
        kept = data.holds_kernel(settings["anchors"], settings["width"], settings["normalize"])
        per_row += 0 if kept and not streamed else dimensions + side
    else:
        side, shared = (
            (0, dimensions * settings["hidden"]) if "hidden" in settings else (dimensions, 0)
        )
        per_row += 3 * dimensions + 3 * min(settings.get("columns") or 0, rows)
    fixed = _SQUARE_COPIES * (side**2 + classes**2 + shared) + pool**2
    fixed += 1024 * (settings.get("steps") or 0) + 4 * settings.get("iterations", 0)
    held = min(rows, 2 * BLOCK_ROWS) if streamed else rows
    if "noise" in settings:  # refinement works on a copy of a sample
        held, per_row = max(held, min(rows, MOST_ROWS)), per_row + 3 * dimensions
    return 4.0 * (held * per_row + fixed) + rows * pool / 8
