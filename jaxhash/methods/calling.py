"""Calling a method's function: the inputs that it declared, and the checks of what it gives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.label_matrix import as_dense
from jaxhash.base.per_view import each_view
from jaxhash.base.progress import finished
from jaxhash.base.scaling import scale_rows
from jaxhash.base.sharding import to_host
from jaxhash.methods import memory
from jaxhash.methods.functions import HashFunction, checked_function, with_scaling
from jaxhash.methods.kernel_cache import KernelOptions, kernel_problem
from jaxhash.methods.memory import Memory
from jaxhash.methods.method import Method, Trained
from jaxhash.methods.options import LABEL_OPTIONS, ROW_OPTIONS, Settings
from jaxhash.methods.training_set import TrainingSet

_MEAN_ROWS = 4096
_scaled = jit(scale_rows)


class Learned(NamedTuple):
    """What a method gave, once it is checked. The first two have an entry for each view."""

    functions: tuple[HashFunction, ...]
    codes: tuple[np.ndarray, ...] | None  # packed
    history: dict[str, np.ndarray]


def estimate_memory(method: Method, data: TrainingSet, bits: int, settings: Settings) -> Memory:
    """That of the method's inputs, and what it declares beside them, over all views."""
    total = Memory(data.labels.classes * (method.supervised and not method.sparse_labels))
    for view in data.views:
        total += method.memory(view, bits, settings) if method.memory else Memory()
        if method.streams:
            continue
        if method.kernel:
            total += memory.for_kernel(view, bits, settings)
        else:
            total += memory.for_rows(view, bits)
            total += memory.for_layer(view) if method.linear else Memory()
    return total


def train(
    method: Method, data: TrainingSet, bits: int, grid: Sequence[Settings]
) -> list[Callable[[], Learned]]:
    """Train with each of some settings, which differ only in the options that `method.vmap` has.

    Gives a function for each that checks its result, so that one that fails spoils no other.
    """
    if len(grid) > 1 and data.streamed:  # a program for each block would gain nothing
        return [each for point in grid for each in train(method, data, bits, [point])]
    options = {x: value for x, value in grid[0].items() if x not in ROW_OPTIONS | LABEL_OPTIONS}
    call = partial(method.train, data.key, *_inputs(method, data, options), bits, **options)
    if len(grid) == 1:
        try:
            return [partial(_checked, method, data, bits, finished(call(), "training"))]
        except (np.linalg.LinAlgError, NumericalError) as error:
            return [partial(_fail, method, error)]
    numbers = {name: np.array([point[name] for point in grid], "f4") for name in method.vmap}
    stacked = finished(jax.vmap(lambda numbers: call(**numbers))(numbers), "training")

    def member(place: int) -> Learned:
        return _checked(method, data, bits, jax.tree.map(lambda array: array[place], stacked))

    return [partial(member, place) for place in range(len(grid))]


def _fail(method: Method, error: Exception) -> Learned:
    if isinstance(error, NumericalError):
        raise error
    raise NumericalError(f"the linear algebra of {method.name} failed: {error}") from error


def _inputs(method: Method, data: TrainingSet, options: dict[str, Any]) -> tuple[Any, ...]:
    """What the function takes between the key and the bits. Options that this uses are removed."""

    def as_declared(per_view: Any) -> Any:
        return each_view(per_view)[0] if method.views == 1 else each_view(per_view)

    def labels_of(labels: Any) -> Any:
        return labels if method.sparse_labels else as_dense(labels)

    if method.streams:
        return (data,)
    if not method.kernel:
        rows = tuple(_scaled(view.device_features, view.normalize) for view in data.views)
        return as_declared(rows), labels_of(data.device_labels) if method.supervised else None
    maps, problem = kernel_problem(data, KernelOptions.among(options), padded=method.mesh)
    for name in KernelOptions._fields:
        options.pop(name, None)
    return as_declared(maps), problem._replace(
        features=as_declared(problem.features),
        feature_factorisation=as_declared(problem.feature_factorisation),
        labels=labels_of(problem.labels),
    )


def _checked(method: Method, data: TrainingSet, bits: int, result: Any) -> Learned:
    function, codes, history = result if isinstance(result, Trained) else Trained(result)
    are_several = type(function) in (tuple, list) and method.views != 1
    functions: Any = function if are_several else (function,)
    if len(functions) != len(data.views):
        raise InputError(
            f"{method.name} must return a tuple with a hash function for each of its "
            f"{len(data.views)} views"
        )
    if not isinstance(history, Mapping | None):
        raise InputError(f"the history of {method.name} must be a dict of arrays by name")
    if data.mesh is not None:  # all hosts must end with the same model
        functions = data.broadcast(to_host(functions))
        codes = None if data.mesh.is_multi_process else codes

    def usable(function: Any, view: TrainingSet) -> HashFunction:
        def mean() -> Array:
            rows = view.fetch(view.sample(_MEAN_ROWS, ModelDraw.SUMMARY))
            return _scaled(rows, view.normalize).mean(0)

        function = checked_function(function, view.features.shape[1], bits, method.name)
        has_our_kernel = method.kernel and not method.streams  # which scales the rows itself
        return function if has_our_kernel else with_scaling(function, view.normalize, mean)

    if codes is not None:  # most methods learn one set of codes for all the views
        codes = tuple(_packed(method, each, len(data), bits) for each in each_view(codes))
        codes *= len(functions) // len(codes)
    history = {str(name): to_host(np.array(x)) for name, x in (history or {}).items()}
    return Learned(tuple(map(usable, functions, data.views)), codes, history)


def _packed(method: Method, codes: Any, rows: int, bits: int) -> np.ndarray:
    codes = np.asarray(codes)[:rows] if method.mesh else np.asarray(codes)  # without the padding
    if codes.shape != (rows, bits):
        raise InputError(
            f"{method.name} reported codes of shape {codes.shape}, but they must have a row for "
            f"each training row and a column for each bit: {(rows, bits)}"
        )
    return np.packbits(codes > 0, axis=1, bitorder="little")
