"""Estimates of a method's memory, which decide whether a fit runs, streams or is refused."""

from typing import NamedTuple

from jaxhash.base import blocks
from jaxhash.base.label_matrix import FEW_CLASSES
from jaxhash.methods.kernel_cache import KernelOptions, holds_kernel
from jaxhash.methods.options import Settings
from jaxhash.methods.training_set import TrainingSet

_CODE_COPIES = 6  # arrays the size of H that an iteration holds at once
_SQUARE_COPIES = 6  # the same for a matrix that is decomposed


class Memory(NamedTuple):
    """What a method holds while it trains, counted in float32 entries. Estimates can be added.

    Attributes:
        per_row: for each training row that is in memory.
        fixed: whatever the number of rows.
        per_streamed_row: what is kept of every row, also when the rows are streamed.

    >>> import jaxhash
    >>> all_pairs = lambda data, bits, options: Memory(per_row=len(data) * 10**6)
    >>> @jaxhash.define_method(memory=all_pairs)
    ... def mine(key, features, labels, bits): ...
    >>> jaxhash.fit(0, jaxhash.load_dataset("digits"), method=mine)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jaxhash.base.errors.InputError: training mine on 1,797 rows at 32 bits needs about ...
    """

    per_row: float = 0
    fixed: float = 0
    per_streamed_row: float = 0

    def __add__(self, other: tuple[float, ...]) -> "Memory":  # type: ignore[override]
        return Memory(*map(sum, zip(self, other, strict=True)))  # type: ignore[arg-type]


def in_bytes(memory: Memory, rows: int, streamed: bool) -> float:
    at_once = min(rows, 2 * blocks.BLOCK_ROWS) if streamed else rows
    return 4.0 * (at_once * memory.per_row + rows * memory.per_streamed_row + memory.fixed)


def for_codes(bits: int, runs: int = 1) -> Memory:
    """The codes of all runs."""
    pool = runs * bits
    return Memory(_CODE_COPIES * pool, pool**2, pool / 16)


def for_labels(data: TrainingSet, bits: int = 0, runs: int = 1) -> Memory:
    """The labels, and each class's weights."""
    classes = data.labels.classes
    if classes > FEW_CLASSES:
        return Memory(2 * data.most_labels, _CODE_COPIES * classes * bits * runs)
    return Memory((2 + runs) * classes, _SQUARE_COPIES * classes**2)


def for_kernel(data: TrainingSet, bits: int, settings: Settings, runs: int = 1) -> Memory:
    """Codes, labels, and the kernel matrix with its factorisation, unless they are held already."""
    dimensions, anchors = data.features.shape[1], min(settings["anchors"], len(data))
    per_row = 0 if holds_kernel(data, KernelOptions.among(settings)) else dimensions + anchors
    kernel = Memory(per_row, _SQUARE_COPIES * anchors * (anchors + dimensions))
    return kernel + for_codes(bits, runs) + for_labels(data, bits, runs)


def for_rows(data: TrainingSet, bits: int) -> Memory:
    """The least that any method needs: the codes, and the rows before and after scaling."""
    return for_codes(bits) + Memory(2 * data.features.shape[1])


def for_layer(data: TrainingSet, units: int | None = None) -> Memory:
    """A further copy of the rows, and their covariance or a layer of so many `units`."""
    dimensions = data.features.shape[1]
    return Memory(dimensions, _SQUARE_COPIES * dimensions * (units or dimensions))
