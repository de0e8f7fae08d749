"""`define_method`: a plain function becomes a `Method`. The baselines are made in the same way."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

import jax
import numpy as np
from jax import Array

from jaxhash.base.checks import as_count
from jaxhash.base.compiling import jit
from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import as_dense
from jaxhash.base.per_view import each_view, from_views, map_views
from jaxhash.base.scaling import scale_rows
from jaxhash.base.text import suggestion
from jaxhash.methods import contract, provenance
from jaxhash.methods._problem import kernel_problem
from jaxhash.methods.contract import Method, Option, OptionValue, Trained
from jaxhash.methods.functions import KernelHash, checked_function, with_scaling
from jaxhash.methods.training_set import TrainingSet

Function = TypeVar("Function", bound=Callable[..., Any])
Ranges = Mapping[str, tuple[float, float] | list[OptionValue]]

_KEYWORDS_OF_FIT = (
    *("key", "features", "views", "labels", "bits", "method", "preset", "mesh", "stream"),
    *("unlabelled", "compatible_with", "progress", "codewords"),
)
_scaled = jit(scale_rows)


def define_method(
    title: str | None = None,
    search: Ranges | None = None,
    *,
    kernel: bool = False,
    linear: bool = False,
    views: int | None = 1,
    supervised: bool = True,
    paper: Mapping[str, OptionValue] | None = None,
) -> Callable[[Callable[..., object]], Method]:
    """Make a function into a method, which works wherever a built-in name does.

    The function takes `(key, features, labels, bits)`. The features are float32 `(n, d)`, scaled as
    for every other method, and the labels are 0/1 float32 `(n, c)`. Its keywords with defaults are
    its options. It returns a hash function, or `Trained` to report codes and a history too.

    A hash function is a `LinearHash`, a `KernelHash`, a `Head`, or your own `NamedTuple` of arrays
    whose `__call__` maps `(items, d)` scaled rows to `(items, bits)` values with `jax.numpy`.

    Args:
        title: its name in tables. By default, the function's name.
        search: what `tune` tries for each option: `(low, high)`, on a log scale if low is positive,
            or a list of values.
        kernel: whether the function takes `(key, kernel_map, problem, bits)` instead: the centred
            kernel map, and an `s2dhmlr.Problem` with V, Y and their factorisations. All trials
            share these, and the method gains the options `anchors`, `width` and `sigma`. If it is
            supervised, its anchors are moved, and it gains `move_anchors` too.
        linear: whether the hash function is linear. The choice of how to standardise a table's
            columns takes that into account.
        views: how many views it takes, or None for any number. Unless this is 1, the features are
            a tuple with one matrix for each view, and it returns a tuple of hash functions.
        supervised: whether it needs labels. If not, it gets all rows, and None for the labels.
        paper: the options that `preset="paper"` sets.

    Returns:
        The decorator, which gives a `Method`.

    >>> import jaxhash
    >>> @define_method(title="Random codewords", search={"ridge": (1e-4, 10.0)}, linear=True)
    ... def mine(key, features, labels, bits, *, ridge=0.1):
    ...     codes = labels @ jax.random.rademacher(key, (labels.shape[1], bits), float)
    ...     mean = features.mean(0, keepdims=True)
    ...     gram = (features - mean).T @ (features - mean) + ridge * jnp.eye(features.shape[1])
    ...     projection = jnp.linalg.solve(gram, (features - mean).T @ codes)
    ...     return jaxhash.LinearHash.of(projection, mean[0])
    >>> jaxhash.fit(0, jaxhash.load_dataset("digits"), bits=12, method=mine, ridge=1.0)
    Model(method='mine', bits=12, dimensions=64)
    """
    check_title(title, "define_method")
    views = None if views is None else as_count(views, "views")

    def decorate(function: Callable[..., object]) -> Method:
        name, extras = name_of(function), dict(getattr(function, "_traits", {}))
        shared = _kernel_options(supervised) if kernel else contract.ROW_OPTIONS
        inputs = "kernel_map, problem" if kernel else "features, labels"
        options = options_of(function, f"key, {inputs}, bits", search or {}, shared)
        for option in extras.pop("added_later", ()):
            options[option] = options[option]._replace(added_later=True)
        call = _Call(function, name, views, supervised, extras.pop("at_scale", False))
        memory = contract.for_linear if linear else contract.for_rows
        extras.setdefault("estimate_memory", contract.for_kernel if kernel else memory)
        provenance.notice_logs(function)
        return Method(
            title or name,
            call.with_kernel if kernel else call.with_rows,
            options=options | shared,
            paper=dict(paper or {}),
            name=name,
            definition=function,
            supervised=supervised,
            linear=linear,
            views=views,
            dense_labels=supervised and not call.at_scale,
            **extras,
        )

    return decorate


def _kernel_options(supervised: bool) -> dict[str, Option]:
    sigma = contract.positive(None)._replace(added_later=True)
    moving = contract.MOVING_OPTION if supervised else {}
    return {**contract.KERNEL_OPTIONS, **moving, "sigma": sigma}


def traits(**declared: object) -> Callable[[Function], Function]:
    """What a built-in baseline says beyond `define_method`: any further fields of `Method`.

    With `at_scale`, it takes `LabelSets` where the classes are many, and a problem with padding.
    `added_later` names those of its options that stored comparisons may lack.
    """

    def decorate(function: Function) -> Function:
        vars(function)["_traits"] = declared
        return function

    return decorate


@dataclass(frozen=True)
class _Call:
    """Calls a method's function as `Method.train` is called, and checks what it gives."""

    function: Callable[..., object]
    name: str
    views: int | None
    supervised: bool
    at_scale: bool

    def with_rows(
        self, key: Array, data: TrainingSet, bits: int, *, normalize: Any, **options: Any
    ) -> Trained:
        rows = map_views(lambda x, y: _scaled(x.device_features, y), data.views, normalize)
        labels = data.device_labels if self.supervised else None
        labels = labels if labels is None or self.at_scale else as_dense(labels)
        result = self.function(key, self._as_declared(rows), labels, bits, **options)
        trained = self._checked(result, data, bits)
        return trained._replace(function=map_views(with_scaling, trained.function, normalize, rows))

    def with_kernel(self, key: Array, data: TrainingSet, bits: int, **options: Any) -> Trained:
        names = _kernel_options(self.supervised)
        shared = {name: options.pop(name) for name in names if name in options}
        maps, problem = kernel_problem(data, **shared, padded=self.at_scale)
        problem = problem._replace(
            features=self._as_declared(problem.features),
            feature_factorisation=self._as_declared(problem.feature_factorisation),
            labels=problem.labels if self.at_scale else as_dense(problem.labels),
        )
        result = self.function(key, self._as_declared(maps), problem, bits, **options)
        trained = self._checked(result, data, bits)
        return trained._replace(function=map_views(_with_same_map, trained.function, maps))

    def _as_declared(self, per_view: Any) -> Any:
        return per_view if self.views == 1 else each_view(per_view)

    def _checked(self, result: Any, data: TrainingSet, bits: int) -> Trained:
        function, codes, history = result if isinstance(result, Trained) else Trained(result)
        functions: Any = (function,) if self.views == 1 else function
        views = each_view(data.views)
        if type(functions) not in (tuple, list) or len(functions) != len(views):
            raise InputError(
                f"{self.name} must return a tuple with a hash function for each of its "
                f"{len(views)} views"
            )
        functions = [
            checked_function(each, view.features.shape[1], bits, self.name)
            for each, view in zip(functions, views, strict=True)
        ]
        if codes is not None:
            each = [self._checked_codes(x, len(data), bits) for x in each_view(codes)]
            codes = from_views(each)
        if not isinstance(history, Mapping | None):
            raise InputError(f"the history of {self.name} must be a dict of arrays by name")
        history = {str(name): np.asarray(x) for name, x in (history or {}).items()}
        return Trained(from_views(functions), codes, history)

    def _checked_codes(self, codes: Any, rows: int, bits: int) -> np.ndarray:
        codes = np.asarray(codes)[:rows] if self.at_scale else np.asarray(codes)
        if codes.shape != (rows, bits):
            raise InputError(
                f"{self.name} reported codes of shape {codes.shape}, but they must have a row for "
                f"each training row and a column for each bit: {(rows, bits)}"
            )
        return np.where(codes > 0, np.int8(1), np.int8(-1))


def _with_same_map(function: Any, kernel_map: Any) -> Any:
    """`jit` returns a copy of the map. Only the original lets encoding reuse the kernel matrix."""
    if isinstance(function, KernelHash):
        leaves = jax.tree.leaves(function.kernel), jax.tree.leaves(kernel_map)
        if len(leaves[0]) == len(leaves[1]) and all(map(_is_equal, *leaves)):
            return function._replace(kernel=kernel_map)
    return function


def _is_equal(first: Array, second: Array) -> bool:
    return first is second or np.array_equal(first, second)


def check_title(title: object, decorator: str) -> None:
    if callable(title):
        raise InputError(f"write @{decorator}() with parentheses")
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {title!r}")


def name_of(function: Any) -> str:
    return getattr(function, "__name__", None) or name_of(getattr(function, "func", type(function)))


def options_of(
    function: Callable[..., object],
    inputs: str,
    search: Ranges,
    shared: Mapping[str, Option],
    supplied: Sequence[str] = (),
) -> dict[str, Option]:
    """An option for each keyword that follows the `inputs`, but for those that we supply."""
    name, parameters = name_of(function), inspect.signature(function).parameters.values()
    first, options = len(inputs.split()), {}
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
        options[parameter.name] = _option(parameter, search.get(parameter.name))
    known = options | dict(shared)
    for option, values in search.items():
        if option not in options:
            advice = suggestion(option, options, "its own options are")
            raise InputError(f"search names {option!r}, which {name} does not take: {advice}")
        options[option] = contract.searching(known[option], values, option)
    return options


def _option(parameter: inspect.Parameter, search: object) -> Option:
    """The annotation says which values are allowed. Without one, the default's type does."""
    default, kind = parameter.default, parameter.annotation
    default = default.item() if isinstance(default, np.generic) else default
    if not isinstance(default, OptionValue | int):
        raise InputError(
            f"the default of {parameter.name} must be a number, text, True, False or None, "
            f"not {default!r}"
        )
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    if get_origin(kinds[0]) is Annotated and callable(get_args(kinds[0])[1]):
        check = get_args(kinds[0])[1]
    elif get_origin(kind) is Literal or isinstance(default, bool):
        check = partial(contract.one_of, get_args(kind) or (default, not default))
    elif kinds[0] is int:
        check = partial(as_count, low=min(cast(int, default or 0), 1))
    elif kinds[0] is float or isinstance(default, float):
        ends = search if isinstance(search, tuple) else (0,)
        is_positive = all(isinstance(end, int | float) and end > 0 for end in ends)
        check = contract.as_non_negative if is_positive else contract.as_float
    else:
        check = contract.as_plain_value
    is_optional = default is None or NoneType in kinds
    return Option(default, partial(contract.or_none, check) if is_optional else check)
