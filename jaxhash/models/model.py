"""A trained model, and encoding with it, for which the features' columns are matched to its own."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxhash.base.arrays import pack_signs
from jaxhash.base.checks import FeaturesLike, as_count, as_features, finite_for_device, is_traced
from jaxhash.base.errors import InputError, warn
from jaxhash.base.memory import check_fits, explaining_exhaustion
from jaxhash.base.scaling import (
    Normalize,
    Scaling,
    scale_rows,
    unit_rows,
    with_flags,
    without_flags,
)
from jaxhash.base.sharding import line_up
from jaxhash.base.text import some
from jaxhash.data import Dataset, FeatureSource
from jaxhash.data.frames import column_names, from_frame, is_frame
from jaxhash.methods import registry
from jaxhash.methods.functions import HashFunction, LinearHash, Scaled, is_all_ours, values_of
from jaxhash.models._running import HostFunction, host_chunk_size, on_device, suits_numpy
from jaxhash.retrieval import pack
from jaxhash.solvers.kernel import KernelMap

Value = TypeVar("Value")

_MODEL_FILE = "jaxhash.models.model_file"  # which imports this module


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrainingSummary:
    """What a collection and `embed` need to know of the training rows. `embedding` makes it."""

    value_scale: Float[Array, ""]  # the root mean square of `project`'s values
    spread: Float[Array, ""]  # the total variance of the scaled rows
    axes: Float[Array, "features axes"]  # their principal axes
    codewords: Float[Array, "classes bits"]  # an item's code is the sign of its classes' sum
    disagreement: Float[Array, "2"]  # of those codes with the predicted ones, and by chance
    classes: tuple[str, ...] = field(metadata={"static": True})  # the codewords' names
    class_ids: tuple[str, ...] = field(metadata={"static": True})  # and their ids or columns


@dataclass(frozen=True, eq=False)
class Model:
    """A hash function, as a pytree of arrays. `fit` and `load` give one.

    Attributes:
        function: maps `(items, dimensions)` features to `(items, bits)` values, whose signs are
            the code.
        method: the name of the method that trained it.
        bits: the code length.
        dimensions: the number of features in a row.
        feature_names: those of the columns that it was fitted on, if they had names.
        feature_source: the network and image size that made those features, if they are known.
        code_space: a fingerprint that is shared by models whose codes can be compared, as from
            `fit_views` or `compatible_with`. It is None for a model that stands alone, and
            "unknown" if the model was made compatible with codes of unknown origin.
        first_index: that of the `Dataset` that it was fitted on, if that came from svmlight.
        summary: what `fit` noted of the training rows, for a collection and for `embed`. Its
            contents are private. Without it, they use estimates.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> model = jaxhash.fit(0, data.features, data.labels, bits=12, anchors=50)
    >>> model
    Model(method='s2d-boost', bits=12, dimensions=64)
    """

    function: HashFunction = field(repr=False)
    method: str
    bits: int
    dimensions: int
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)
    feature_source: FeatureSource | None = field(default=None, repr=False)
    code_space: str | None = field(default=None, repr=False)
    first_index: int | None = field(default=None, repr=False)
    summary: TrainingSummary | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name(_MODEL_FILE)._reduced(self)

    @staticmethod
    def _unpickled(*stored: Any) -> Model:
        return pkgutil.resolve_name(_MODEL_FILE)._unpickled(*stored)

    def __deepcopy__(self, memo: object = None) -> Model:
        return self  # nothing in it can change

    __copy__ = __deepcopy__


def once_for_each_model(derive: Callable[[Model], Value]) -> Callable[[Model], Value]:
    """Keep what is derived from a model for as long as the model lives. It takes no lock."""
    known: WeakKeyDictionary[Model, Value] = WeakKeyDictionary()

    @wraps(derive)
    def remembered(model: Model) -> Value:
        return known[model] if model in known else known.setdefault(model, derive(model))

    return remembered


@once_for_each_model
def on_host(model: Model) -> HostFunction | None:
    """None for a whole network and for a user's own function, which only JAX can run."""
    is_ours = type(model.function) in registry.FUNCTIONS and is_all_ours(model.function)
    return HostFunction(model.function) if is_ours else None


DESCRIPTION = [each.name for each in fields(Model)[1:-1]]  # all but the function and the summary


def _flatten(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
    """`normalize` is static, like the fields that describe the model, so `jax.grad` accepts it."""
    function, flags = without_flags(model.function)
    described = (getattr(model, name) for name in DESCRIPTION)
    keys = map(jax.tree_util.GetAttrKey, ("function", "summary"))
    return list(zip(keys, (function, model.summary), strict=True)), (flags, *described)


def _unflatten(static: tuple[Any, ...], children: Any) -> Model:
    function, summary = children
    return replace(Model(with_flags(function, static[0]), *static[1:]), summary=summary)


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)


def check_is_model(model: object) -> None:
    if not isinstance(model, Model):
        advice = ': choose one view, as in models["image"]' if isinstance(model, dict) else ""
        raise InputError(f"expected a model from fit or load, not {type(model).__name__}{advice}")


def encode(
    model: Model,
    features: FeaturesLike | Dataset,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> NDArray[np.uint8]:
    """The packed codes of some rows. Bit j is set where `project(model, features)[:, j] ≥ 0`.

    A few rows, and on a CPU up to 20,000, are encoded by NumPy, so nothing is compiled.

    Args:
        model: from `fit` or `load`.
        features: `(items, model.dimensions)` real numbers, which may be memory-mapped, or lie on an
            accelerator. The columns of a data frame or a `Dataset` are matched by name to the
            model's `feature_names`.
        chunk_size: the rows that go to the device at a time. By default, as many as suit it.
        mesh: devices to divide each chunk among. Each host works on its own rows and devices.

    Returns:
        uint8 `(items, ceil(bits / 8))`, with the first bit lowest and the padding zero. It is a
        NumPy array, or under `jit` a traced one.

    Raises:
        InputError: the features have the wrong shape or are not finite, or the result would not
            fit in memory. Under `jit`, only shapes and types are checked.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> model = jaxhash.fit(0, data.features, data.labels, bits=12, anchors=50)
    >>> codes = encode(model, data.features)
    >>> codes.shape, codes.dtype.name
    ((1797, 2), 'uint8')
    >>> jaxhash.mean_average_precision(codes, codes, data.labels, data.labels) > 0.8
    True
    """
    return _apply(model, features, chunk_size, mesh, packed=True)


def project(
    model: Model,
    features: FeaturesLike | Dataset,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> NDArray[np.float32]:
    """The real values whose signs `encode` packs, for `asymmetric_search`.

    Args:
        model: from `fit` or `load`.
        features: `(items, model.dimensions)` real numbers, which may be memory-mapped, or lie on an
            accelerator. The columns of a data frame or a `Dataset` are matched by name to the
            model's `feature_names`.
        chunk_size: the rows that go to the device at a time. By default, as many as suit it.
        mesh: devices to divide each chunk among. Each host works on its own rows and devices.

    Returns:
        float32 `(items, bits)`. It is a NumPy array, or under `jit` a traced one.

    Raises:
        InputError: the features have the wrong shape or are not finite, or the result would not
            fit in memory. Under `jit`, only shapes and types are checked.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> model = jaxhash.fit(0, data.features, data.labels, bits=12, anchors=50)
    >>> values = project(model, data.features)
    >>> values.shape
    (1797, 12)
    >>> np.array_equal(pack(values >= 0), encode(model, data.features))
    True
    """
    return _apply(model, features, chunk_size, mesh, packed=False)


class ModelInput:
    """Features that a model takes, read a chunk at a time since they may be memory-mapped."""

    def __init__(self, model: Model, features: Any) -> None:
        check_is_model(model)
        self._rows, self._order = _matched_columns(features, model)
        if isinstance(features, Dataset) and features.first_index is not None:
            self._rows = _at_full_width(model, self._rows, features.first_index)
        width = self._rows.shape[1] if self._order is None else len(self._order)
        if width != model.dimensions:
            raise InputError(
                f"wrong feature width: the model takes {model.dimensions} features a row, "
                f"and these have {width}"
            )
        check_source(model.feature_source, features)
        self.chunk_size = host_chunk_size(width)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice) -> Any:
        return self._rows[rows] if self._order is None else self._rows[rows][:, self._order]

    @property
    def is_traced(self) -> bool:
        return is_traced(self._rows)

    def chunks(self, size: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Each chunk's place, and its rows, which are checked to be finite."""
        size = size or self.chunk_size
        for start in range(0, len(self), size):
            place = slice(start, start + size)
            yield place, finite_for_device(self[place], first_row=start)


def project_chunk(model: Model, rows: np.ndarray, total: int) -> np.ndarray:
    """The values of checked rows, which are among a `total` that come in chunks."""
    if (host := on_host(model)) and suits_numpy(total):
        return host(rows)
    values = np.empty((len(rows), model.bits), np.float32)
    for place, part in on_device(model.function, host, rows):
        values[place] = part
    return values


@explaining_exhaustion("encoding", "encode fewer rows at a time")
def _apply(
    model: Model, features: Any, chunk_size: int | None, mesh: Mesh | None, packed: bool
) -> Any:
    given = ModelInput(model, features)
    if given.is_traced or is_traced(model.function):
        traced = values_of(model.function, given[:])
        return pack(traced >= 0) if packed else traced

    mesh = None if mesh is None else line_up(mesh, local=True)
    size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    columns, dtype = (-(-model.bits // 8), "u1") if packed else (model.bits, "f4")
    needed = len(given) * columns * np.dtype(dtype).itemsize
    check_fits(needed, f"the result for {len(given):,} rows", "take fewer rows at a time")
    result = np.empty((len(given), columns), dtype)
    if (host := on_host(model)) and mesh is None and suits_numpy(len(given)):
        for place, rows in given.chunks(size):
            values = host(rows)
            result[place] = pack_signs(values) if packed else values
    else:
        for place, part in on_device(model.function, host, given, packed, size, mesh):
            result[place] = part
    return result


def _matched_columns(features: Any, model: Model) -> tuple[np.ndarray, list[int] | None]:
    """The features as a matrix, and `column_order` of its columns."""
    names = column_names(features) or ()
    order = column_order(model.feature_names, names or None)
    if is_frame(features) and order is not None:  # the other columns may hold text
        return as_features(np.column_stack([features[names[x]] for x in order])), None
    if is_frame(features) and len(names) != model.dimensions:
        features = from_frame(features, labels=())
    if isinstance(features, Dataset):
        return as_features(features.features), order
    return as_features(features, in_place=True), order


def _at_full_width(model: Model, rows: np.ndarray, first_index: int) -> np.ndarray:
    """An svmlight file's rows, with each value in the column that its number had in training."""
    own = first_index if model.first_index is None else model.first_index
    if own == first_index and rows.shape[1] == model.dimensions:
        return rows
    if model.first_index is None and first_index and rows.shape[1] < model.dimensions:
        raise InputError(
            "the model was not fitted on an svmlight file, and this one may count its features "
            f"from 0 or from 1: to say which, add the pair 0:0 or {model.dimensions}:0 to a row"
        )
    places = np.arange(rows.shape[1]) + first_index - own
    known = (places >= 0) & (places < model.dimensions)
    if not known.all() and model.first_index is None:
        return rows  # whose width is then refused
    if unknown := (np.flatnonzero(~known & rows.any(0)) + first_index).tolist():
        warn(f"the training file never used the feature numbers {some(unknown)}: they are ignored")
    size = len(rows) * model.dimensions * rows.itemsize
    check_fits(size, "the rows at the model's width", "take fewer rows at a time")
    wide = np.zeros((len(rows), model.dimensions), rows.dtype)
    wide[:, places[known]] = rows[:, known]
    return wide


def check_source(wanted: FeatureSource | None, features: Any) -> None:
    """Refuse the features of another network or image size, if both sides record theirs."""
    given = features.feature_source if isinstance(features, Dataset) else None
    if wanted and given and (wanted.sha256, wanted.image_size) != (given.sha256, given.image_size):
        other = " with other weights" if wanted[:2] == given[:2] else ""
        raise InputError(
            f"the model was trained on features from {wanted.network} at {wanted.image_size} "
            f"pixels, and these are from {given.network} at {given.image_size} pixels{other}: "
            "compute them again in the same way, or train a model on these"
        )


def column_order(wanted: Sequence[str] | None, given: Sequence[str] | None) -> list[int] | None:
    """Where each of the model's columns is among those given, or None if they are in place.

    Where either side has no names, columns go by position.
    """
    if wanted is None or given is None or tuple(wanted) == tuple(given):
        return None
    places: dict[str, list[int]] = {}
    for place, name in enumerate(given):
        places.setdefault(name, []).append(place)
    loosely = {name.strip().casefold(): found for name, found in places.items()}
    found = [places.get(name) or loosely.get(name.strip().casefold(), []) for name in wanted]
    if missing := [name for name, matches in zip(wanted, found, strict=True) if not matches]:
        more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise InputError(
            f"the model was fitted with the column {missing[0]!r}{more}, which these features "
            "lack: rename their columns, or give them with no names to take them in order"
        )
    order = [matches[0] for matches in found]
    for name, matches in zip(wanted, found, strict=True):
        if len(matches) > 1 or (len(set(order)) < len(order) and order.count(matches[0]) > 1):
            raise InputError(f"the columns cannot be matched to the model's: {name!r} repeats")
    return order


class Geometry(NamedTuple):
    """The space in which a model compares rows, and so in which a collection should too."""

    normalize: Normalize
    centre: Float[Array, " features"]  # of the training rows, once they are scaled

    @staticmethod
    @once_for_each_model
    def of(model: Model) -> "Geometry":
        """That of the function's first layer. For any other function, the plain cosine."""

        def is_layer(part: Any) -> bool:
            return isinstance(part, KernelMap | LinearHash | Scaled)

        found: Any = np.array(True), np.zeros(model.dimensions, np.float32)
        layer = next(filter(is_layer, jax.tree.leaves(model.function, is_layer)), None)
        if layer is not None:
            found = layer.normalize, layer.origin if isinstance(layer, KernelMap) else layer.mean
        return Geometry(*jax.tree.map(np.asarray, found))

    def scaled(self, rows: Any) -> Any:
        """Half the squared distance between two rows of unit length is 1 − their cosine."""
        return scale_rows(rows.astype(np.float32, copy=False), self.normalize)

    def centred(self, rows: np.ndarray) -> Any:
        return self.scaled(rows) - self.centre

    def restored(self, centred: Any) -> Any:
        return scale_rows(centred + self.centre, unit_rows(self.normalize))

    def unscaled(self, rows: np.ndarray) -> np.ndarray:
        """Features that scale to these rows, and whose size is the usual one if it matters."""
        if not isinstance(scaling := self.normalize, Scaling):
            return rows
        length = len(self.centre) ** 0.5 if scaling.unit_rows else 1
        return np.asarray(scaling.centre + scaling.spread * length * rows)
