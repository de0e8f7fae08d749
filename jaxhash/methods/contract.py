"""What a method declares: how it trains, what it gives, its options and its memory.

The estimate of memory decides whether a fit runs, streams or is refused.
"""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, NamedTuple

import cloudpickle
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhash.base import blocks
from jaxhash.base.checks import as_count
from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import FEW_CLASSES
from jaxhash.base.per_view import PerView
from jaxhash.methods.functions import HashFunction
from jaxhash.methods.training_set import TrainingSet

_CODE_COPIES = 6  # arrays the size of H that an iteration holds at once
_SQUARE_COPIES = 6  # the same for a matrix that is decomposed

OptionValue = float | str | bool | None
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
    kernel = tuple(map(settings.get, ("anchors", "width", "normalize", "sigma")))
    moves = settings.get("move_anchors", False)
    held = any(data.is_cached((*kernel, moves, padded), False) for padded in (True, False))
    estimate = (
        for_codes(bits, runs)
        .plus(*for_labels(data, bits, runs))
        ._replace(sizes="anchors, bits or rows")
    )
    square = _SQUARE_COPIES * anchors * (anchors + dimensions)
    return estimate.plus(0 if held else dimensions + anchors, square)


def for_rows(data: TrainingSet, bits: int, settings: Settings) -> MemoryEstimate:
    """The least that any method needs: the codes, and the rows before and after scaling."""
    return for_codes(bits).plus(2 * data.features.shape[1])


def for_linear(
    data: TrainingSet, bits: int, settings: Settings, units: int | None = None
) -> MemoryEstimate:
    """The codes, copies of the rows, and their covariance or a layer of so many `units`."""
    dimensions = data.features.shape[1]
    square = _SQUARE_COPIES * dimensions * (units or dimensions)
    return for_codes(bits).plus(3 * dimensions, square)


class Option(NamedTuple):
    """A keyword of `fit`. The sweep searches it if it has a `search` range, or `choices`."""

    default: Any
    check: Callable[[Any, str], Any]
    search: tuple[float, float] | None = None  # on a log scale if positive; whole numbers if `int`
    added_later: bool = False  # added after format 1, so stored names leave it out at its default
    choices: tuple[OptionValue, ...] = ()


class Trained(NamedTuple):
    """What a method returns if it has more to report than its hash function.

    Attributes:
        function: the hash function, or a tuple with one for each view.
        codes: the training rows' learned codes `(n, bits)`, in ±1 or 0/1, or a tuple of those.
        history: arrays by name, such as the objective at each iteration.

    >>> import jaxhash
    >>> @jaxhash.define_method(supervised=False)
    ... def signs(key, features, labels, bits):
    ...     function = jaxhash.LinearHash.of(jnp.eye(features.shape[1], bits), features.mean(0))
    ...     return Trained(function, function(features) >= 0, {"spread": features.std()})
    >>> result = jaxhash.Trainer(0, jaxhash.load_dataset("digits")).fit(bits=8, method=signs)
    >>> result.codes.shape, list(result.history)
    ((1797, 1), ['spread'])
    """

    function: PerView[HashFunction]
    codes: PerView[ArrayLike] | None = None
    history: Mapping[str, ArrayLike] | None = None


def _labelled(key: Array, data: TrainingSet, settings: Settings) -> TrainingSet:
    return data.labelled()


@dataclass(frozen=True, eq=False, repr=False)
class Method:
    """A way of learning a hash function, from `define_method`, `define_head` or `variant`.

    Pass it as `method`, in place of a built-in name. Calling it calls the function that it was made
    from. Only its name and its title are public.

    Attributes:
        name: what models and results call it.
        title: what tables call it.

    >>> import jaxhash
    >>> jaxhash.variant("s2d-boost", "One iteration", iterations=1)
    <jaxhash.Method 'One iteration'>
    """

    title: str
    train: Callable[..., Trained]  # (key, data: TrainingSet, bits, **options)
    estimate_memory: Callable[[TrainingSet, int, Settings], MemoryEstimate]
    options: Mapping[str, Option]
    paper: Settings = field(default_factory=dict)  # where the published values differ
    name: str = ""
    definition: Callable[..., object] | None = None  # the function that it was made from
    fixed: Settings = field(default_factory=dict)  # a variant's options, which are not offered
    supervised: bool = True
    linear: bool = False  # whether its hash function is
    views: int | None = 1  # how many it takes, or None for any number
    on_views: "Method | None" = None  # what takes its place for several views
    choose_rows: Callable[[Array, TrainingSet, Settings], TrainingSet] = _labelled  # if supervised
    history: Settings = field(default_factory=dict)  # what some runs leave out of it
    dense_labels: bool = False  # whether it needs Y as a matrix, however many the classes
    takes_codewords: bool = False  # whether `train` takes `codewords`, to suit stored codes
    shards: bool = False  # whether it trains on a mesh
    streams: bool = False  # whether it trains without the whole kernel matrix

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self.definition is None:
            raise InputError(f"{self.name} is not one function: pass it to fit as its method")
        taken = inspect.signature(self.definition).parameters
        fixed = {name: value for name, value in self.fixed.items() if name in taken}
        return self.definition(*arguments, **fixed | options)

    def __repr__(self) -> str:
        return f"<jaxhash.Method {self.title!r}>"

    def __deepcopy__(self, memo: object) -> "Method":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle cannot find the function by its name, which now stands for this method."""
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(fields: bytes) -> Method:
    return Method(**cloudpickle.loads(fields))


def as_float(value: Any, name: str) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not real or number != number or abs(number) == math.inf:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if number and not 1e-37 < abs(number) < 1e38:
        raise InputError(f"{name} is {value}, which float32 cannot hold")
    return float(number)


def as_non_negative(value: Any, name: str) -> float:
    if (number := as_float(value, name)) < 0:
        raise InputError(f"{name} must not be negative, but it is {value}")
    return number


def as_positive(value: Any, name: str) -> float:
    if (number := as_float(value, name)) <= 0:
        raise InputError(f"{name} must be positive, but it is {value}")
    return number


def as_plain_value(value: Any, name: str) -> OptionValue:
    """Studies and results store options as JSON."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, OptionValue | int):
        raise InputError(f"{name} must be a number, text, True, False or None, not {value!r}")
    return as_float(value, name) if isinstance(value, float) else value


def one_of(allowed: tuple[Any, ...], value: Any, name: str) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if not any(type(value) is type(x) and value == x for x in allowed):
        raise InputError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}")
    return value


def or_none(check: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    """None asks the method to derive a value from the data."""
    return None if value is None else check(value, name)


def searching(option: Option, values: object, name: str) -> Option:
    """The option with a range `(low, high)` to search, or a list of values."""
    if isinstance(values, list) and values:
        return option._replace(choices=tuple(option.check(value, name) for value in values))
    if isinstance(values, tuple) and len(values) == 2:
        low, high = (option.check(end, name) for end in values)
        if {type(low), type(high)} <= {int, float} and low <= high:
            kind = int if type(low) is type(high) is int else float
            return option._replace(search=(kind(low), kind(high)))
    raise InputError(
        f"the search of {name} must be numbers (low, high), or a list of values, not {values!r}"
    )


def _number(check: Any, default: float | None, search: tuple[float, float] | None = None) -> Option:
    option = Option(default, partial(or_none, check) if default is None else check)
    return option if search is None else searching(option, search, "an option")


def choice(*allowed: Any) -> Option:
    """The first is the default."""
    return Option(allowed[0], partial(one_of, allowed))


positive, non_negative, count = (
    partial(_number, check) for check in (as_positive, as_non_negative, as_count)
)

# The same checks, as annotations of the options of a function.
Positive = Annotated[float, as_positive]
NonNegative = Annotated[float, as_non_negative]
Count = Annotated[int, as_count]

ROW_OPTIONS = {
    "normalize": choice(True, False),
    # `fit` merges this into `normalize`.
    "standardize": choice("auto", True, False)._replace(added_later=True),
}
KERNEL_OPTIONS = {"anchors": count(1000), "width": positive(1.0), **ROW_OPTIONS}
# Anchors move by their labels, so only supervised methods take this.
MOVING_OPTION = {"move_anchors": choice(True, False)._replace(added_later=True)}
