"""`fit`: check the input on the host, train a method, and check what it gives."""

import inspect
import logging
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from jaxhash.base.arrays import pack_signs, threefry
from jaxhash.base.checks import as_count, as_features, check_finite, check_same_rows, is_traced
from jaxhash.base.compiling import SHORT_FIT, jit, short_work, usual_promotion
from jaxhash.base.errors import InputError
from jaxhash.base.limits import MOST_BITS
from jaxhash.base.locks import check_jax_is_usable
from jaxhash.base.memory import explaining_exhaustion
from jaxhash.base.progress import finished, showing_progress
from jaxhash.base.scaling import Scaling
from jaxhash.base.sharding import from_all_hosts, to_host
from jaxhash.base.types import FeaturesLike, KeyLike, LabelsLike
from jaxhash.data import Dataset
from jaxhash.data.label_copies import describe_label_copies
from jaxhash.data.labels import Labels, as_labels, with_marker
from jaxhash.methods import registry
from jaxhash.models._budget import must_stream
from jaxhash.models._columns import column_names
from jaxhash.models._sanity import check_classes, check_usable
from jaxhash.models.model import Model, encode
from jaxhash.models.standardizing import Judge, choose_scaling, describe_scaling
from jaxhash.retrieval import pack
from jaxhash.training.functions import KernelHash
from jaxhash.training.method import Method
from jaxhash.training.training_set import TrainingSet

METHODS = tuple(registry.METHODS)
_LOG = logging.getLogger("jaxhash")

OptionValue = float | str | bool | None


class Fit(NamedTuple):
    """A model, with what training left behind.

    Attributes:
        model: what `fit` gives.
        codes: the training rows' learned codes, packed. None if the method learns none, if the
            rows were streamed, or if they lie on several hosts.
        history: what the method tracked, such as "objective" and "flipped" by iteration. A method
            has the same keys on every run, with an empty array for a step that did not run. For
            a supervised method, "unlabelled" counts the rows with no label, and "guessed" those
            of them that were trained on with a guessed one.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> result = Trainer(0, data.features, data.labels).fit(bits=12, anchors=50)
    >>> result.codes.shape, result.history["objective"].shape  # three runs of five iterations
    ((1797, 2), (3, 5))
    """

    model: Model
    codes: np.ndarray | None
    history: Mapping[str, np.ndarray]


def fit(
    key: KeyLike,
    features: FeaturesLike | Dataset,
    labels: LabelsLike | None = None,
    *,
    bits: int = 32,
    method: str = "s2d-boost",
    preset: str | None = None,
    mesh: Mesh | None = None,
    stream: bool | None = None,
    unlabelled: int | str | None = None,
    progress: bool = True,
    **options: OptionValue,
) -> Model:
    """Learn a hash function.

    Args:
        key: a JAX random key, or a seed.
        features: `(n, d)` numbers, which may be memory-mapped or in a data frame. A `Dataset`
            brings its own labels, and if it has a split, only its training rows are used.
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`, which may be sparse.
            Unsupervised methods need none.
        bits: the code length, from 1 to 1,024.
        method: one of `jaxhash.METHODS`.
        preset: "paper" for the method as published, in place of our defaults.
        mesh: devices among which to divide the rows. Each host passes only its own rows.
        stream: whether to recompute the kernel matrix in blocks and never hold it. By default,
            only if it does not fit in memory.
        unlabelled: the class id that means "no label". None, NaN, empty text and a row of zeros
            always do. Such rows are never trained on as a class.
        progress: whether a fit that takes more than five seconds shows a progress bar.
        **options: the method's own, which are listed below.

    Returns:
        The model, for `encode`, `project` and `save`.

    Raises:
        InputError: a `ValueError` that names what is wrong with the data or a setting.
        NumericalError: the kind of `InputError` that says that training failed.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> fit(jax.random.key(0), data.features, data.labels, bits=12, anchors=50)
    Model(method='s2d-boost', bits=12, dimensions=64)
    """
    registry.settings(method, preset, options)  # a misspelling should not wait for the data
    trainer = Trainer(key, features, labels, mesh=mesh, unlabelled=unlabelled)
    trainer._gives_codes = False
    result = trainer.fit(
        bits=bits, method=method, preset=preset, stream=stream, progress=progress, **options
    )
    for line in remarks(result):
        _LOG.warning(line)
    return result.model


if fit.__doc__:  # which `python -OO` removes
    fit.__doc__ = f"{inspect.cleandoc(fit.__doc__)}\n\n{registry.options_help()}"


def remarks(result: Fit) -> Iterator[str]:
    """What a user should know of how the data was treated."""
    if scaling := describe_scaling(result.model):
        yield f"{scaling} (standardize=False keeps the features as they are)"
    if result.history.get("unlabelled"):
        yield describe_unlabelled(result)


def describe_unlabelled(result: Fit) -> str:
    rows, guessed = (int(result.history[name]) for name in ("unlabelled", "guessed"))
    use = (
        f"trains on {guessed:,} with guessed labels"
        if guessed
        else "trains on the labelled rows only"
    )
    subject = "1 training row has" if rows == 1 else f"{rows:,} training rows have"
    return f"{subject} no label: {result.model.method} {use}"


class Trainer:
    """Training rows to be fitted many times.

    The kernel matrix and its factorisation are kept, and serve every method, code length, α, β
    and λ. Another `anchors`, `width` or `normalize` needs another matrix. Up to 200 MB of earlier
    ones are kept beside it.

    Args:
        key: as in `jaxhash.fit`. Every fit starts from it.
        features: `(n, d)` numbers, which may be memory-mapped or in a data frame. A `Dataset`
            brings its own labels, and if it has a split, only its training rows are used.
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`, which may be sparse.
            Unsupervised methods need none.
        mesh: devices among which to divide the rows. Each host passes only its own rows.
        unlabelled: as in `jaxhash.fit`.

    Raises:
        InputError: the features or the labels cannot be used.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> trainer = Trainer(0, data.features, data.labels)
    >>> [trainer.fit(bits=12, anchors=50, lam=lam).model.bits for lam in (0.01, 1.0)]
    [12, 12]
    """

    def __init__(
        self,
        key: KeyLike,
        features: FeaturesLike | Dataset,
        labels: LabelsLike | None = None,
        *,
        mesh: Mesh | None = None,
        unlabelled: int | str | None = None,
    ) -> None:
        check_jax_is_usable("training")
        if is_traced(key, features, labels):
            raise InputError("fit checks its input on the host: under jit, use jaxhash.methods")
        self._names, self._source = column_names(features), None
        if isinstance(features, Dataset):
            self._source = features.feature_source
            features, labels = _training_rows(features, labels)
        features = as_features(features)
        self._names = self._names if len(self._names or ()) == features.shape[1] else None
        if features.size == 0:
            raise InputError(f"the data is empty: the features have the shape {features.shape}")
        parsed = Labels(sparse.csr_array((len(features), 0), dtype=bool))
        if labels is not None:
            parsed = as_labels(labels)
            check_same_rows(len(features), "features", len(parsed), "labels")
            parsed = _training_labels(parsed, unlabelled, mesh)
        check_finite(features)
        if copies := describe_label_copies(features, parsed, self._names):
            warnings.warn(copies, stacklevel=3)
        shapes = from_all_hosts(np.array([features.shape[1], parsed.classes]), mesh)
        if len(np.unique(shapes, axis=0)) > 1:
            raise InputError("the hosts differ in their numbers of feature or label columns")
        self._key, self._gives_codes = _as_key(key), True
        self._data = TrainingSet(self._key, features, parsed, mesh)

    @explaining_exhaustion("training", "use fewer anchors, bits or rows")
    @usual_promotion
    def fit(
        self,
        *,
        bits: int = 32,
        method: str = "s2d-boost",
        preset: str | None = None,
        stream: bool | None = None,
        progress: bool = True,
        **options: OptionValue,
    ) -> Fit:
        """Train one model.

        Args:
            bits: the code length, from 1 to 1,024.
            method: one of `jaxhash.METHODS`.
            preset: "paper" for the method as published, in place of our defaults.
            stream: as in `jaxhash.fit`.
            progress: as in `jaxhash.fit`.
            **options: the method's own.

        Returns:
            The model, with its learned codes and its history.

        Raises:
            InputError: a setting is wrong, the work does not fit in memory, or training failed.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> Trainer(0, data.features, data.labels).fit(bits=12, anchors=50).model
        Model(method='s2d-boost', bits=12, dimensions=64)
        """
        check_jax_is_usable("training")
        data, chosen = self._data, registry.find(method)
        settings = registry.settings(method, preset, options)
        bits = as_count(bits, "bits", high=MOST_BITS)
        if chosen.supervised:
            check_classes(data, method)
        if data.layout.mesh is not None and not chosen.shards:
            able = ", ".join(name for name, row in registry.METHODS.items() if row.shards)
            raise InputError(f"{method} trains on one device only; these take a mesh: {able}")
        if preset and not chosen.paper:
            warnings.warn(
                f"{method} has no paper preset, so it keeps its defaults, except that the columns "
                "are not standardised",
                stacklevel=4,
            )
        if scaling := self._scaling(chosen, settings.pop("standardize"), options.get("normalize")):
            settings["normalize"] = scaling
        # A model is float32, whatever the caller's own setting.
        with jax.enable_x64(False), showing_progress(method, progress):
            with short_work():  # it looks at a sample at most
                rows = chosen.choose_rows(self._key, data, settings) if chosen.supervised else data
            rows.streamed = must_stream(chosen, rows, bits, settings, stream)
            with short_work(len(rows) <= SHORT_FIT):
                trained = chosen.train(self._key, rows, bits, **settings)
            function, codes, history = finished(trained, "training")
        if data.layout.mesh is not None:
            function = jax.device_put(data.agreed(to_host(function)))
        model = Model(function, method, bits, data.features.shape[1], self._names, self._source)
        report: dict[str, Any] = {**chosen.history, **(history or {})}
        if chosen.supervised:
            report |= {"unlabelled": data.unlabelled, "guessed": rows.guessed}
        packed = None
        if codes is not None and not (data.layout.mesh and data.layout.mesh.is_multi_process):
            packed = pack_signs(np.asarray(codes)[: len(rows)])
        check_usable(model, packed, rows)
        if packed is not None and rows.origin is not None and self._gives_codes:
            # Rows that were left out of training have no learned code, so they are encoded.
            learned, packed = packed, np.array(self.encode(model))
            packed[rows.origin] = learned
        return Fit(model, packed, data.agreed(to_host(report)))

    def _scaling(self, method: Method, standardize: Any, normalize: Any) -> Scaling | None:
        """The choice is made once, for all fits."""
        if not standardize or (standardize == "auto" and self._source):
            return None
        question = Judge.of(method), standardize is True, normalize
        if (name := ("scaling", *question)) not in self._data.notes:
            self._data.notes[name] = choose_scaling(self._data, *question)
        return self._data.notes[name]

    def encode(self, model: Model) -> np.ndarray:
        """`jaxhash.encode` of the training rows, from the kept kernel matrix if that is possible.

        Args:
            model: any model, though only one from this trainer's latest kernel map is quicker.

        Returns:
            Packed codes, uint8 `(n, ceil(bits / 8))`, of this host's rows.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> trainer = Trainer(0, data.features, data.labels)
        >>> trainer.encode(trainer.fit(bits=12, anchors=50).model).shape
        (1797, 2)
        """
        data, function, latest = self._data, model.function, self._data.last_cached
        if isinstance(function, KernelHash) and latest and function.kernel is latest[0]:
            values = latest[1].features
            if isinstance(values, jax.Array):
                return encode_kernel_features(function, values)[: len(data.features)]
        return np.asarray(encode(model, data.features))


def encode_kernel_features(function: KernelHash, values: jax.Array) -> np.ndarray:
    """Packed codes, from kernel features that are already computed."""
    return np.asarray(_packed(function, values))


@jit
def _packed(function: KernelHash, values: jax.Array) -> jax.Array:
    return pack(function.from_kernel(values) >= 0)


def _as_key(key: Any) -> jax.Array:
    if isinstance(key, numbers.Integral):
        seed = np.uint32(as_count(key, "the seed", low=0, high=2**32 - 1))
        return jax.random.key(seed, impl="threefry2x32")
    if hasattr(key, "dtype") and hasattr(key, "shape"):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return threefry(key)
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return threefry(key)
    raise InputError("the first argument must be one random key, such as jax.random.key(0)")


def _training_rows(dataset: Dataset, labels: Any) -> tuple[np.ndarray, Any]:
    """Those of the split, or all if there is none. `labels` replace the data set's own."""
    features, labels = dataset.features, dataset.labels if labels is None else labels
    if dataset.split is None:
        return features, labels
    check_finite(as_features(features))  # while the rows still have the file's numbers
    if labels is not None:
        labels = as_labels(labels)
        check_same_rows(len(features), "features", len(labels), "labels")
    rows = dataset.split.train
    return features[rows], None if labels is None else labels[rows]


def _training_labels(labels: Labels, unlabelled: object, mesh: Mesh | None) -> Labels:
    """Class ids get a column for each class that some host has."""
    labels = with_marker(labels, unlabelled, stacklevel=4)
    if labels.ids is None:
        return labels
    present = from_all_hosts(labels.ids[labels.sizes > 0], mesh)
    return labels.among(np.unique(np.concatenate(present)))
