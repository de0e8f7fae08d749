"""`fit`: check the input on the host, train a method, and check what it gives."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxhash.base.arrays import scale_rows
from jaxhash.base.checks import as_count, as_features, check_finite, check_same_rows, is_traced
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.sharding import from_all_hosts, to_host
from jaxhash.data.labels import as_labels, label_matrix
from jaxhash.methods import registry
from jaxhash.models.model import Model, project
from jaxhash.retrieval import pack
from jaxhash.training import needs
from jaxhash.training.training_set import TrainingSet

METHODS = tuple(registry.METHODS)
MOST_BITS = 1024
_PROBE = 512  # training rows that a new model must tell apart


class Fit(NamedTuple):
    """A model, with what training left behind.

    Attributes:
        model: what `fit` gives.
        codes: the training rows' learned codes, packed. None if the method learns none, if the
            rows were streamed, or if they lie on several hosts.
        history: what the method tracked by iteration, such as "objective" and "flipped".
    """

    model: Model
    codes: np.ndarray | None
    history: Mapping[str, np.ndarray]


def fit(
    key: Any,
    features: Any,
    labels: Any = None,
    *,
    bits: int = 32,
    method: str = "s2d-boost",
    preset: str | None = None,
    mesh: Mesh | None = None,
    stream: bool | None = None,
    **options: Any,
) -> Model:
    """Learn a hash function.

    Args:
        key: a JAX random key, or a seed.
        features: `(n, d)` numbers, which may be memory-mapped.
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`. Unsupervised methods need none.
        bits: the code length, from 1 to 1,024.
        method: one of `jaxhash.METHODS`.
        preset: "paper" for the method as published, in place of our defaults.
        mesh: devices among which to divide the rows. Each host passes only its own rows.
        stream: whether to recompute the kernel matrix in blocks and never hold it. By default,
            only if it does not fit in memory.
        **options: the method's own, such as `anchors`, `width`, `alpha`, `beta`, `lam`, `runs`
            and `iterations`.

    Raises:
        InputError: a `ValueError` that names what is wrong with the data or a setting.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> fit(jax.random.key(0), data.features, data.labels, bits=12, anchors=50)
    Model(method='s2d-boost', bits=12, dimensions=64)
    """
    registry.settings(
        method, preset, options
    )  # a misspelling should not wait for the data's checks
    trainer = Trainer(
        key, features, labels if registry.find(method).supervised else None, mesh=mesh
    )
    if labels is not None:
        check_same_rows(len(trainer._data.features), "features", len(as_labels(labels)), "labels")
    return trainer.fit(bits=bits, method=method, preset=preset, stream=stream, **options).model


class Trainer:
    """Training rows to be fitted many times, with the arguments of `jaxhash.fit`.

    The kernel matrix and its factorisation are kept, and serve every method, code length, α, β
    and λ until `anchors`, `width` or `normalize` changes.
    """

    def __init__(
        self, key: Any, features: Any, labels: Any = None, *, mesh: Mesh | None = None
    ) -> None:
        if is_traced(key, features, labels):
            raise InputError("fit checks its input on the host: under jit, use jaxhash.methods")
        features = as_features(features)
        if features.size == 0:
            raise InputError(f"the data is empty: the features have the shape {features.shape}")
        matrix = np.zeros((len(features), 0), bool)
        if labels is not None:
            labels = as_labels(labels)
            check_same_rows(len(features), "features", len(labels), "labels")
            matrix = label_matrix(labels, _classes(labels, mesh))
        check_finite(features)
        shapes = from_all_hosts(np.array([features.shape[1], matrix.shape[1]]), mesh)
        if len(np.unique(shapes, axis=0)) > 1:
            raise InputError("the hosts differ in their numbers of feature or label columns")
        self._key = _as_key(key)
        self._data = TrainingSet(self._key, features, matrix, mesh)

    def fit(
        self,
        *,
        bits: int = 32,
        method: str = "s2d-boost",
        preset: str | None = None,
        stream: bool | None = None,
        **options: Any,
    ) -> Fit:
        """Train one model."""
        data, chosen = self._data, registry.find(method)
        settings = registry.settings(method, preset, options)
        bits = as_count(bits, "bits", high=MOST_BITS)
        if chosen.supervised:
            _check_classes(data, method)
        if data.layout.mesh is not None and not chosen.shards:
            able = ", ".join(name for name, row in registry.METHODS.items() if row.shards)
            raise InputError(f"{method} trains on one device only; these take a mesh: {able}")
        data.streamed = needs.must_stream(chosen, data, bits, settings, stream)

        with jax.enable_x64(False):  # a model is float32, whatever the caller's own setting
            function, codes, history = chosen.train(self._key, data, bits, **settings)
        if data.layout.mesh is not None:
            function = jax.device_put(to_host(function))
        model = Model(function, method, bits, data.features.shape[1])
        whole = codes is not None and codes.is_fully_addressable
        packed = np.asarray(pack(codes))[: len(data)] if whole else None
        _check_usable(model, packed, data)
        return Fit(model, packed, to_host(dict(history or {})))


def _as_key(key: Any) -> jax.Array:
    if isinstance(key, numbers.Integral):
        return jax.random.key(as_count(key, "the seed", low=0))
    if hasattr(key, "dtype") and hasattr(key, "shape"):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise InputError("the first argument must be one random key, such as jax.random.key(0)")


def _classes(labels: np.ndarray, mesh: Mesh | None) -> np.ndarray | None:
    if labels.ndim == 2:
        return None
    return np.unique(np.concatenate(from_all_hosts(np.unique(labels), mesh)))


def _check_classes(data: TrainingSet, method: str) -> None:
    if data.labels.shape[1] == 0:
        raise InputError(f"{method} is supervised, and the labels are missing")
    labelled = data.labels[data.labels.any(1)]
    seen = np.stack([labelled.any(0), ~labelled.all(0)])
    present, absent = np.any(from_all_hosts(seen, data.layout.mesh), axis=0)
    if not present.any():
        raise InputError("no training row has a label")
    if not (present & absent).any():
        raise InputError("the labels hold a single class: at least two classes are needed")


def _check_usable(model: Model, codes: np.ndarray | None, data: TrainingSet) -> None:
    """A solver that fails does so silently, with NaNs or with one code for everything."""
    rows, _ = data.fetch(data.sample(_PROBE, purpose=3))
    values = project(model, rows)
    if not np.isfinite(values).all():
        raise NumericalError(
            f"{model.method} gave values that are not finite: "
            "a setting, or the scale of the features, is too extreme for float32"
        )
    if ((values >= 0) != (values[0] >= 0)).any():
        return
    message = f"{model.method} gave the same code to all {len(rows)} rows tried"
    if (rows == rows[0]).all():
        raise NumericalError(f"{message}: the rows are all alike")
    collapsed = codes is not None and (codes == codes[0]).all()  # a poor optimum, but no failure
    if collapsed or (values != values[0]).any():
        warnings.warn(f"{message}: try more bits, or other settings", stacklevel=4)
    elif np.ptp(scale_rows(jax.device_put(rows), True), axis=0).max() < 1e-6:
        raise NumericalError(f"{message}: they differ only in length, which needs normalize=False")
    else:
        raise NumericalError(f"{message}: a setting is too extreme for the features to count")
