"""Estimates of training's memory, which decide whether a fit runs, streams or is refused."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxhash.base import blocks
from jaxhash.base.label_matrix import FEW_CLASSES
from jaxhash.methods.training_set import TrainingSet

_CODE_COPIES = 6  # arrays the size of H that an iteration holds at once
_SQUARE_COPIES = 6  # the same for a matrix that is decomposed

Settings = Mapping[str, Any]


class MemoryEstimate(NamedTuple):
    """Memory, counted in floats. Each method computes one from `(data, bits, settings)`."""

    per_row: float = 0
    fixed: float = 0
    per_streamed_row: float = 0  # what is kept of each row when streaming
    sizes: str = "features, bits or rows"  # what the error advises the user to lower

    def plus(self, per_row: float = 0, fixed: float = 0) -> "MemoryEstimate":
        return self._replace(per_row=self.per_row + per_row, fixed=self.fixed + fixed)

    def bytes(self, rows: int, streamed: bool) -> float:
        at_once = min(rows, 2 * blocks.BLOCK_ROWS) if streamed else rows
        return 4.0 * (at_once * self.per_row + rows * self.per_streamed_row + self.fixed)


def for_codes(bits: int, runs: int = 1) -> MemoryEstimate:
    """The codes of all runs."""
    pool = runs * bits
    return MemoryEstimate(_CODE_COPIES * pool, pool**2, pool / 16)


def for_labels(data: TrainingSet, bits: int = 0, runs: int = 1) -> tuple[float, float]:
    """What the labels and each class's weights add, by row and in all."""
    classes = data.labels.classes
    if classes > FEW_CLASSES:
        return 2 * data.most_labels, _CODE_COPIES * classes * bits * runs
    return (2 + runs) * classes, _SQUARE_COPIES * classes**2


def for_kernel(data: TrainingSet, bits: int, settings: Settings, runs: int = 1) -> MemoryEstimate:
    """Codes, labels, and the kernel matrix with its factorisation, unless they are held already."""
    dimensions, anchors = data.features.shape[1], min(settings["anchors"], len(data))
    held = data.is_cached(
        tuple(map(settings.get, ("anchors", "width", "normalize", "sigma"))), False
    )
    estimate = (
        for_codes(bits, runs)
        .plus(*for_labels(data, bits, runs))
        ._replace(sizes="anchors, bits or rows")
    )
    square = _SQUARE_COPIES * anchors * (anchors + dimensions)
    return estimate.plus(0 if held else dimensions + anchors, square)


def for_linear(
    data: TrainingSet, bits: int, settings: Settings, units: int | None = None
) -> MemoryEstimate:
    """The codes, copies of the rows, and their covariance or a layer of so many `units`."""
    dimensions = data.features.shape[1]
    square = _SQUARE_COPIES * dimensions * (units or dimensions)
    return for_codes(bits).plus(3 * dimensions, square)
