"""`Trainer`: check the input on the host, train a method, and check what it gives."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from jaxhash.base import MOST_BITS
from jaxhash.base.archive import fingerprint
from jaxhash.base.arrays import pack_signs, threefry
from jaxhash.base.checks import (
    FeaturesLike,
    KeyLike,
    LabelsLike,
    PackedCodes,
    as_count,
    as_features,
    check_finite,
    check_same_rows,
    is_traced,
)
from jaxhash.base.compiling import SHORT_FIT, jit, short_work, usual_promotion
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError, warn
from jaxhash.base.locks import check_jax_is_usable
from jaxhash.base.memory import explaining_exhaustion
from jaxhash.base.per_view import by_view, each_view, from_views
from jaxhash.base.progress import finished, showing_progress
from jaxhash.base.sharding import from_all_hosts, to_host
from jaxhash.data import Dataset
from jaxhash.data.codes import Codes
from jaxhash.data.label_copies import describe_label_copies
from jaxhash.data.labels import Labels, as_labels, with_marker
from jaxhash.data.views import FeatureLayout, Views, join_views
from jaxhash.methods import registry
from jaxhash.methods.contract import Method
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models._checks import check_classes, check_usable, must_stream
from jaxhash.models.code_space import UNKNOWN_SPACE
from jaxhash.models.compatible import as_stored, compatible_codewords
from jaxhash.models.model import Model, encode
from jaxhash.models.standardizing import Judge, choose_scaling
from jaxhash.retrieval import pack

OptionValue = float | str | bool | None
StoredCodes = tuple[PackedCodes, LabelsLike] | Codes

_USUAL_BITS = 32


class Fit(NamedTuple):
    """A model, with its learned codes and its training history.

    Attributes:
        model: what `fit` gives. For several views, this and `codes` are dicts by the views' names.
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


class Trainer:
    """Fit many models to the same training rows, without repeating the shared work.

    The kernel matrix and its factorisation are kept, and serve every method, code length, α, β
    and λ. Another `anchors`, `width` or `normalize` needs another matrix. Up to 200 MB of earlier
    ones are kept beside it.

    Args:
        key: as in `jaxhash.fit`. Every fit starts from it.
        features: `(n, d)` numbers, which may be memory-mapped or in a data frame. A `Dataset`
            brings its own labels, and if it has a split, only its training rows are used.
            A dict holds several views, as in `jaxhash.fit_views`.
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
        features: FeaturesLike | Dataset | Mapping[str, FeaturesLike | Dataset],
        labels: LabelsLike | None = None,
        *,
        mesh: Mesh | None = None,
        unlabelled: int | str | None = None,
    ) -> None:
        check_jax_is_usable("training")
        if is_traced(key, features, labels):
            raise InputError("fit cannot run under jit: use the functions in jaxhash.methods")
        given: Any = join_views(features) if isinstance(features, Mapping) else features
        self._classes = given.classes if isinstance(given, Dataset) and labels is None else None
        rows, labels = (
            _training_rows(given, labels) if isinstance(given, Dataset) else (given, labels)
        )
        features = as_features(rows)
        # One set of features counts as a view with no name.
        self._views = (
            given.views if isinstance(given, Views) else {"": FeatureLayout.of(given, features)}
        )
        widths = tuple(columns.width for columns in self._views.values())
        if len(widths) > 1 and mesh is not None:
            raise InputError("several views cannot be trained on a mesh: leave out mesh")
        if features.size == 0:
            raise InputError(f"the data is empty: the features have the shape {features.shape}")
        parsed = Labels(sparse.csr_array((len(features), 0), dtype=bool))
        if labels is not None:
            parsed = as_labels(labels)
            check_same_rows(len(features), "features", len(parsed), "labels")
            parsed = _training_labels(parsed, unlabelled, mesh)
        check_finite(features)
        for part, columns in zip(
            each_view(by_view(features, widths)), self._views.values(), strict=True
        ):
            if copies := describe_label_copies(part, parsed, columns.names):
                warn(copies)
        shapes = from_all_hosts(np.array([features.shape[1], parsed.classes]), mesh)
        if len(np.unique(shapes, axis=0)) > 1:
            raise InputError("the hosts differ in their numbers of feature or label columns")
        self._key, self._gives_codes = _as_key(key), True
        self._data = TrainingSet(self._key, features, parsed, mesh, widths)

    @explaining_exhaustion("training", "use fewer anchors, bits or rows")
    @usual_promotion
    def fit(
        self,
        *,
        bits: int | None = None,
        method: str = "s2d-boost",
        preset: str | None = None,
        stream: bool | None = None,
        compatible_with: StoredCodes | None = None,
        progress: bool = True,
        **options: OptionValue,
    ) -> Fit:
        """Train one model.

        Args:
            bits, method, preset, stream, compatible_with, progress: as in `jaxhash.fit`.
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
        data, chosen = self._data, registry.find(method, len(self._views))
        settings = registry.settings(method, preset, options, len(self._views))
        bits = None if bits is None else as_count(bits, "bits", high=MOST_BITS)
        _check_method(chosen, method, data, preset, compatible_with is not None)
        settings["normalize"] = self._scaling(chosen, settings, options.get("normalize"))
        space = None
        if compatible_with is not None:
            stored, generator = (
                as_stored(compatible_with, bits),
                data.generator(ModelDraw.NEW_CLASSES),
            )
            settings["codewords"] = compatible_codewords(
                stored, data.labels, self._classes, generator
            )
            bits, space = stored.bits, stored.model or UNKNOWN_SPACE
        bits = as_count(bits or _USUAL_BITS, "bits", high=MOST_BITS)
        # A model is float32, whatever the caller's own setting.
        with jax.enable_x64(False), showing_progress(method, progress):
            with short_work():  # it looks at a sample at most
                rows = chosen.choose_rows(self._key, data, settings) if chosen.supervised else data
            rows.streamed = must_stream(chosen, rows, bits, settings, stream)
            with short_work(len(rows) <= SHORT_FIT):
                trained = chosen.train(self._key, rows, bits, **settings)
            function, codes, history = finished(trained, "training")
        if data.layout.mesh is not None:
            function = jax.device_put(data.broadcast(to_host(function)))
        if space is None and len(self._views) > 1:
            space = fingerprint(*jax.tree.leaves(function))
        models, packed = {}, {}
        for place, (name, columns) in enumerate(self._views.items()):
            models[name] = Model(each_view(function)[place], method, bits, *columns, space)
            learned = codes[place] if type(codes) is tuple else codes
            packed[name] = self._checked_codes(models[name], learned, rows, place)
        report: dict[str, Any] = {**chosen.history, **(history or {})}
        if chosen.supervised:
            report |= {"unlabelled": data.unlabelled, "guessed": rows.guessed}
        result: Any = models.get("", models), packed.get("", None if codes is None else packed)
        return Fit(result[0], result[1], data.broadcast(to_host(report)))

    def _scaling(self, method: Method, settings: dict[str, Any], normalize: Any) -> Any:
        """Each view's `normalize`, which replaces `standardize`. It is chosen only once."""
        standardize, chosen = settings.pop("standardize"), []
        for data, columns in zip(each_view(self._data.views), self._views.values(), strict=True):
            question = Judge.of(method), standardize is True, normalize
            is_open = standardize is True or (standardize and not columns.source)
            if is_open and ("scaling", *question) not in data.notes:
                data.notes["scaling", *question] = choose_scaling(data, *question)
            chosen.append((is_open and data.notes["scaling", *question]) or settings["normalize"])
        return from_views(chosen)

    def _checked_codes(self, model: Model, codes: Any, rows: TrainingSet, view: int) -> Any:
        """Check one view's model, and give the learned codes of all training rows, packed."""
        mesh, packed = self._data.layout.mesh, None
        if codes is not None and not (mesh and mesh.is_multi_process):
            packed = pack_signs(np.asarray(codes)[: len(rows)])
        check_usable(model, packed, each_view(rows.views)[view])
        if packed is not None and rows.origin is not None and self._gives_codes:
            # Rows that were left out of training have no learned code, so they are encoded.
            learned, packed = packed, np.array(_encode(model, each_view(self._data.views)[view]))
            packed[rows.origin] = learned
        return packed

    def encode(self, model: Model, view: str | None = None) -> np.ndarray:
        """`jaxhash.encode` of the training rows, from the kept kernel matrix if that is possible.

        Args:
            model: any model, though only one from this trainer's latest kernel map is quicker.
            view: the name of the model's view, if there are several.

        Returns:
            Packed codes, uint8 `(n, ceil(bits / 8))`, of this host's rows.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> trainer = Trainer(0, data.features, data.labels)
        >>> trainer.encode(trainer.fit(bits=12, anchors=50).model).shape
        (1797, 2)
        """
        names = list(self._views)
        if view not in names and (view is not None or len(names) > 1):
            raise InputError(f"view must be one of {', '.join(map(repr, names))}, not {view!r}")
        return _encode(model, each_view(self._data.views)[names.index(view) if view else 0])


def models_of(fit: Fit) -> dict[str, Model]:
    """Each view's model by name. The name is empty if there are no views."""
    return fit.model if isinstance(fit.model, dict) else {"": fit.model}


def _check_method(
    method: Method, name: str, data: TrainingSet, preset: Any, compatible: bool
) -> None:
    def those_with(trait: str) -> str:
        return ", ".join(x for x, other in registry.METHODS.items() if getattr(other, trait))

    if compatible and not method.takes_codewords:
        raise InputError(
            f"{name} cannot keep stored codes; these can: {those_with('takes_codewords')}"
        )
    if compatible and np.count_nonzero(data.class_counts[1]) == 1:
        raise InputError("the labels hold a single class: train on the stored classes' rows too")
    if method.supervised:
        check_classes(data, name)
    if data.layout.mesh is not None and not method.shards:
        raise InputError(
            f"{name} trains on one device only; these take a mesh: {those_with('shards')}"
        )
    if preset and not method.paper:
        warn(
            f"{name} has no paper preset, so it keeps its defaults, except that the columns "
            "are not standardised"
        )


def _encode(model: Model, data: TrainingSet) -> np.ndarray:
    function, latest = model.function, data.last_cached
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
    labels = with_marker(labels, unlabelled)
    if labels.ids is None:
        return labels
    present = from_all_hosts(labels.ids[labels.sizes > 0], mesh)
    return labels.among(np.unique(np.concatenate(present)))
