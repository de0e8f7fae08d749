"""A trained model, and encoding with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxhash.base.checks import as_count, as_features, finite_for_device, is_traced
from jaxhash.base.compiling import jit
from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits, explaining_exhaustion
from jaxhash.base.sharding import Layout, line_up
from jaxhash.base.types import FeaturesLike
from jaxhash.models._columns import column_names, column_order
from jaxhash.retrieval import pack
from jaxhash.training.functions import HashFunction

_CHUNK_ROWS = 8192
_CHUNK_VALUES = 1 << 24  # so that very wide rows come in smaller chunks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A hash function, as a pytree of arrays. `fit` and `load` give one.

    Attributes:
        function: maps `(items, dimensions)` features to `(items, bits)` values, whose signs are
            the code.
        method: the name of the method that trained it.
        bits: the code length.
        dimensions: the number of features in a row.
        feature_names: those of the columns that it was fitted on, if they had names.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> model = jaxhash.fit(0, data.features, data.labels, bits=12, anchors=50)
    >>> model
    Model(method='s2d-boost', bits=12, dimensions=64)
    """

    function: HashFunction = field(repr=False)
    method: str = field(metadata={"static": True})
    bits: int = field(metadata={"static": True})
    dimensions: int = field(metadata={"static": True})
    feature_names: tuple[str, ...] | None = field(
        default=None, repr=False, metadata={"static": True}
    )


def encode(
    model: Model, features: FeaturesLike, *, chunk_size: int | None = None, mesh: Mesh | None = None
) -> NDArray[np.uint8]:
    """The packed codes of some rows. Bit j is set where `project(model, features)[:, j] ≥ 0`.

    Args:
        model: from `fit` or `load`.
        features: `(items, model.dimensions)` real numbers, which may be memory-mapped. A data
            frame's columns are matched by name to the model's `feature_names`.
        chunk_size: the rows that go to the device at a time. By default, at most 8,192.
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
    return _apply(_codes, model, features, chunk_size, mesh)


def project(
    model: Model, features: FeaturesLike, *, chunk_size: int | None = None, mesh: Mesh | None = None
) -> NDArray[np.float32]:
    """The real values whose signs `encode` packs, for `asymmetric_search`.

    Args:
        model: from `fit` or `load`.
        features: `(items, model.dimensions)` real numbers, which may be memory-mapped. A data
            frame's columns are matched by name to the model's `feature_names`.
        chunk_size: the rows that go to the device at a time. By default, at most 8,192.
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
    return _apply(_values, model, features, chunk_size, mesh)


@jit
def _values(function: HashFunction, rows: jax.Array) -> jax.Array:
    return function(rows)


@jit
def _codes(function: HashFunction, rows: jax.Array) -> jax.Array:
    return pack(function(rows) >= 0)


def matched(model: Model, features: np.ndarray, names: Sequence[str] | None) -> np.ndarray:
    """Features with these column names, in the model's order."""
    order = column_order(model.feature_names, names)
    return features if order is None else features[:, order]


@explaining_exhaustion("encoding", "encode fewer rows at a time")
def _apply(
    program: Any, model: Model, features: Any, chunk_size: int | None, mesh: Mesh | None
) -> Any:
    if not isinstance(model, Model):
        raise InputError(f"expected a model from fit or load, not {type(model).__name__}")
    features = matched(model, as_features(features), column_names(features))
    if features.shape[1] != model.dimensions:
        raise InputError(
            f"wrong feature width: the model takes {model.dimensions} features a row, "
            f"and these have {features.shape[1]}"
        )
    if is_traced(model, features):
        return program(model.function, features)

    mesh = None if mesh is None else line_up(mesh, local=True)
    largest = min(_CHUNK_ROWS, max(_CHUNK_VALUES // model.dimensions, 1))
    size = largest if chunk_size is None else as_count(chunk_size, "chunk_size")
    function = model.function if mesh is None else jax.device_get(model.function)
    columns, dtype = (model.bits, "f4") if program is _values else (-(-model.bits // 8), "u1")
    needed = len(features) * columns * np.dtype(dtype).itemsize
    check_fits(needed, f"the result for {len(features):,} rows", "take fewer rows at a time")
    result = np.empty((len(features), columns), dtype)

    for start in range(0, len(features), size):
        rows = features[start : start + size]
        padded = min(size, 1 << (len(rows) - 1).bit_length())  # few shapes, so few compilations
        chunk = finite_for_device(rows, first_row=start)
        chunk = np.pad(chunk, ((0, padded - len(rows)), (0, 0))) if padded > len(rows) else chunk
        output = program(function, Layout(padded, mesh).place(chunk))
        result[start : start + size] = np.asarray(output)[: len(rows)]
    return result
