"""A method's options: each one's type, bounds, range and help, read from beside its keyword."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from jaxhash.base.checks import as_count, as_scalar
from jaxhash.base.errors import InputError
from jaxhash.base.text import suggestion

OptionValue = float | str | bool | None
Settings = Mapping[str, Any]
Search = tuple[float, float] | list[OptionValue] | None
Ranges = Mapping[str, Search]
Check = Callable[[Any, str], Any]  # takes a value and the option's name, and gives the value

_KEYWORDS_OF_FIT = (
    *("key", "features", "views", "labels", "bits", "method", "preset", "mesh", "stream"),
    *("unlabelled", "compatible_with", "progress"),
)


@dataclass(frozen=True, eq=False)
class Option:
    """What a method says of one of its keywords, as in `Annotated[float, Option(...)]`.

    The annotation gives the type, which may be `int`, `float`, `bool` or a `Literal`, or also None.

    Attributes:
        help: what the option means.
        search: what `tune` tries: `(low, high)`, on a log scale if low is positive, or a list.
        positive: whether a real value must be above zero. True also refuses zero, and False only
            negative values. By default, negative values are refused if `search` is above zero.

    >>> import jaxhash
    >>> Ridge = Annotated[float, Option("the ridge penalty", (1e-4, 10), positive=True)]
    >>> @jaxhash.define_method()
    ... def mine(key, features, labels, bits, *, ridge: Ridge = 0.1): ...
    >>> jaxhash.fit(0, jaxhash.load_dataset("digits"), method=mine, ridge=0)
    Traceback (most recent call last):
    jaxhash.base.errors.InputError: ridge must be positive, but it is 0
    """

    help: str = ""
    search: Search = None
    positive: bool | None = None


class Offered(NamedTuple):
    """A keyword of `fit`. The sweep searches it if it has a `search` range, or `choices`."""

    default: Any
    check: Check
    help: str = ""
    search: tuple[float, float] | None = None  # on a log scale if positive; whole numbers if `int`
    choices: tuple[OptionValue, ...] = ()

    def searching(self, values: object, name: str) -> "Offered":
        """With a range `(low, high)` to search, a list of values, or None for no search."""
        plain = self._replace(search=None, choices=())
        if values is None:
            return plain
        if isinstance(values, list) and values:
            return plain._replace(choices=tuple(self.check(value, name) for value in values))
        if isinstance(values, tuple) and len(values) == 2:
            low, high = (self.check(end, name) for end in values)
            if {type(low), type(high)} <= {int, float} and low <= high:
                kind = int if type(low) is type(high) is int else float
                return plain._replace(search=(kind(low), kind(high)))
        raise InputError(
            f"the search of {name} must be numbers (low, high), or a list of values, not {values!r}"
        )


def options_of(
    function: Callable[..., object],
    inputs: str,
    search: Ranges,
    shared: Mapping[str, Offered],
    supplied: Sequence[str] = (),
) -> dict[str, Offered]:
    """The `shared` options, and one for each keyword after the `inputs` that is not `supplied`."""
    name, signature = name_of(function), inspect.signature(function)
    with suppress(NameError):  # annotations that are text, as far as they can be read
        signature = inspect.signature(function, eval_str=True)
    parameters, first, options = signature.parameters.values(), len(inputs.split()), {}
    if sum(x.kind < x.VAR_POSITIONAL for x in parameters) < first:
        raise InputError(f"{name} must take ({inputs}), and then its options")
    for parameter in list(parameters)[first:]:
        if parameter.name in supplied or parameter.kind is parameter.VAR_KEYWORD:
            continue
        if parameter.default is parameter.empty:
            raise InputError(f"the option {parameter.name!r} of {name} needs a default value")
        if parameter.name in (*shared, *_KEYWORDS_OF_FIT):
            raise InputError(
                f"{name} cannot have an option called {parameter.name!r}, since jaxhash gives it "
                "one with that name: rename yours"
            )
        options[parameter.name] = _offered(parameter, search.get(parameter.name))
    options |= shared
    for option, values in search.items():
        if option not in options:
            advice = suggestion(option, options, "its options are")
            raise InputError(f"search names {option!r}, which {name} does not take: {advice}")
        options[option] = options[option].searching(values, option)
    return options


def name_of(function: Any) -> str:
    return getattr(function, "__name__", None) or name_of(getattr(function, "func", type(function)))


def _offered(parameter: inspect.Parameter, search: Search) -> Offered:
    """The annotation says which values are allowed. Without one, the default's type does."""
    default, kind, said = parameter.default, parameter.annotation, Option()
    default = as_scalar(default)
    if not isinstance(default, OptionValue | int):
        raise InputError(
            f"the default of {parameter.name} must be a number, text, True, False or None, "
            f"not {default!r}"
        )
    if get_origin(kind) is Annotated:
        kind, *notes = get_args(kind)
        said = next((note for note in reversed(notes) if isinstance(note, Option)), said)
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    search = search or said.search
    check: Check = _as_plain_value
    if get_origin(kinds[0]) is Literal:
        check = partial(one_of, get_args(kinds[0]))
    elif kinds[0] is bool or isinstance(default, bool):
        check = _as_flag
    elif kinds[0] is int:
        check = partial(as_count, low=1 if default is None else min(int(default), 1))
    elif kinds[0] is float or isinstance(default, float):
        ends = search if isinstance(search, tuple) else (0,)
        is_signed = not all(isinstance(end, int | float) and end > 0 for end in ends)
        usual = as_float if is_signed else as_non_negative
        check = {None: usual, False: as_non_negative, True: _as_positive}[said.positive]
    check = partial(_or_none, check) if default is None or NoneType in kinds else check
    return Offered(default, check, said.help).searching(search, parameter.name)


def as_float(value: Any, name: str) -> float:
    number = as_scalar(value)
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


def _as_positive(value: Any, name: str) -> float:
    if (number := as_float(value, name)) <= 0:
        raise InputError(f"{name} must be positive, but it is {value}")
    return number


def _as_plain_value(value: Any, name: str) -> OptionValue:
    """Studies and results store options as JSON."""
    value = as_scalar(value)
    if not isinstance(value, OptionValue | int):
        raise InputError(f"{name} must be a number, text, True, False or None, not {value!r}")
    return as_float(value, name) if isinstance(value, float) else value


def one_of(allowed: tuple[Any, ...], value: Any, name: str) -> Any:
    value = as_scalar(value)
    if not any(type(value) is type(x) and value == x for x in allowed):
        raise InputError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}")
    return value


def _as_flag(value: Any, name: str) -> bool:
    return one_of((True, False), value, name)


def _or_none(check: Check, value: Any, name: str) -> Any:
    """None asks the method to derive a value from the data."""
    return None if value is None else check(value, name)


# Options that many methods have, as annotations
Ridge = Annotated[float, Option("λ, the ridge penalty", (1e-5, 10), positive=True)]
Columns = Annotated[int | None, Option("similarity columns sampled at a time, or None for L")]
Iterations = Annotated[int, Option("how often the updates are repeated")]
Steps = Annotated[int | None, Option("the number of gradient steps")]
LEARNING_RATE = "the optimiser's peak step size"
NOISE = "the noise that is added to the rows in training, relative to their spread"
QUANTIZATION = "the weight of the loss that draws the outputs towards ±1"

LABEL_OPTIONS = {
    "correct_labels": Offered(
        False, _as_flag, "whether to train on the classes that `check_labels` suggests"
    ),
}
# Every method has these, and `fit` itself applies them.
ROW_OPTIONS = {
    "normalize": Offered(True, _as_flag, "whether rows are scaled to unit length"),
    "standardize": Offered(
        "auto",
        partial(one_of, ("auto", True, False)),
        'whether to standardise the columns: True, False, or "auto" if that helps',
    ),
}
