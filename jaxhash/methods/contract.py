"""What a method declares: how it trains, what it gives, and its options."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhash.base.checks import as_count
from jaxhash.base.errors import InputError
from jaxhash.methods.memory import MemoryEstimate, Settings
from jaxhash.methods.training_set import TrainingSet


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
