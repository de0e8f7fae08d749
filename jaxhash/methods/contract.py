"""What a method declares: how it trains, what it gives, its options and its memory.

The estimate of memory decides whether a fit runs, streams or is refused.
"""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhash.base import blocks
from jaxhash.base.checks import as_count
from jaxhash.base.errors import InputError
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


class Option(NamedTuple):
    """A keyword of `fit`. The sweep searches it on a log scale if it has a `search` range."""

    default: Any
    check: Callable[[Any, str], Any]
    search: tuple[float, float] | None = None
    added_later: bool = False  # added after format 1, so stored names leave it out at its default


class Trained(NamedTuple):
    """What training gives."""

    function: Any  # a `HashFunction`, or a tuple with one for each view
    codes: Any = None  # the training rows' learned codes, if the method has them; or each view's
    history: Mapping[str, ArrayLike] | None = None  # what it tracked, by iteration


def _labelled(key: Array, data: TrainingSet, settings: Settings) -> TrainingSet:
    return data.labelled()


@dataclass(frozen=True)
class Method:
    """A row of the table of methods."""

    title: str  # as printed in tables
    train: Callable[..., Trained]  # (key, data: TrainingSet, bits, **options)
    function: type  # of the hash function that `train` gives
    estimate_memory: Callable[
        [TrainingSet, int, Settings], MemoryEstimate
    ]  # for (data, bits, options)
    options: Mapping[str, Option]
    paper: Mapping[str, Any] = field(default_factory=dict)  # where the published values differ
    supervised: bool = True
    choose_rows: Callable[[Array, TrainingSet, Settings], TrainingSet] = _labelled  # if supervised
    other_functions: tuple[type, ...] = ()  # that `train` may give instead
    history: Mapping[str, Any] = field(default_factory=dict)  # what some runs leave out of it
    takes_codewords: bool = False  # whether `train` takes `codewords`, to suit stored codes
    shards: bool = False  # whether it trains on a mesh
    streams: bool = False  # whether it trains without the whole kernel matrix


def _number(value: Any, name: str, zero: bool) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not real or number != number or abs(number) == math.inf:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if number < 0 or (number == 0 and not zero):
        bound = "must not be negative" if zero else "must be positive"
        raise InputError(f"{name} {bound}, but it is {value}")
    if number and not 1e-37 < number < 1e38:
        raise InputError(f"{name} is {value}, which float32 cannot hold")
    return float(number)


def positive(default: float | None, search: tuple[float, float] | None = None) -> Option:
    """Where the default is None, the method derives a value from the data."""

    def check(value: Any, name: str) -> float | None:
        return None if value is None and default is None else _number(value, name, zero=False)

    return Option(default, check, search)


def non_negative(default: float, search: tuple[float, float] | None = None) -> Option:
    return Option(default, partial(_number, zero=True), search)


def count(default: int | None) -> Option:
    """A whole number. Where the default is None, the method derives one from the data."""

    def check(value: Any, name: str) -> int | None:
        return None if value is None and default is None else as_count(value, name)

    return Option(default, check)


def choice(default: Any, *others: Any) -> Option:
    def check(value: Any, name: str) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if not any(type(value) is type(x) and value == x for x in (default, *others)):
            allowed = " or ".join(map(repr, (default, *others)))
            raise InputError(f"{name} must be {allowed}, not {value!r}")
        return value

    return Option(default, check)


ROW_OPTIONS = {
    "normalize": choice(True, False),
    "standardize": choice("auto", True, False)._replace(
        added_later=True
    ),  # `fit` merges it into `normalize`
}
KERNEL_OPTIONS = {"anchors": count(1000), "width": positive(1.0), **ROW_OPTIONS}
LAM = positive(0.01, search=(1e-5, 10))
