"""`Trainer`: check the input on the host, train a method, and check what it gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxhash.base import MOST_BITS
from jaxhash.base.archive import fingerprint
from jaxhash.base.arrays import pack_signs
from jaxhash.base.checks import (
    FeaturesLike,
    KeyLike,
    LabelsLike,
    PackedCodes,
    as_count,
    is_traced,
)
from jaxhash.base.compiling import SHORT_FIT, jit, short_work, usual_settings
from jaxhash.base.devices import beside, start_jax
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError
from jaxhash.base.memory import explaining_exhaustion
from jaxhash.base.per_view import each_view, from_views
from jaxhash.base.progress import finished, showing_progress
from jaxhash.base.sharding import to_host
from jaxhash.data import Dataset
from jaxhash.data.codes import Codes
from jaxhash.data.views import ViewName, join_views
from jaxhash.methods import registry
from jaxhash.methods.contract import Method, OptionValue, Settings, Trained
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models._checks import (
    as_key,
    check_method,
    check_usable,
    checked_training_set,
    must_stream,
)
from jaxhash.models.compatible import UNKNOWN_SPACE, as_stored, compatible_codewords
from jaxhash.models.embedding import summarise
from jaxhash.models.model import Model, encode
from jaxhash.models.standardizing import Judge, choose_scaling
from jaxhash.retrieval import pack

Value = TypeVar("Value")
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

    model: Model | dict[str, Model]
    codes: np.ndarray | dict[str, np.ndarray] | None
    history: Mapping[str, np.ndarray]


class _Target(NamedTuple):
    """The codes that a model must give."""

    bits: int
    code_space: str | None = None  # that of stored codes, if it must suit some
    codewords: np.ndarray | None = None  # then each class's place in that space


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
        start_jax("training")
        if is_traced(key, features, labels):
            raise InputError("fit cannot run under jit: use the functions in jaxhash.methods")
        given = join_views(features) if isinstance(features, Mapping) else features
        self._key = as_key(key)
        self._classes = given.classes if isinstance(given, Dataset) and labels is None else None
        self._data, self._layouts = checked_training_set(self._key, given, labels, mesh, unlabelled)

    @explaining_exhaustion("training", "use fewer anchors, bits or rows")
    @usual_settings
    def fit(
        self,
        *,
        bits: int | None = None,
        method: str | Method = "s2d-boost",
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
        start_jax("training")
        chosen = registry.find(method, len(self._layouts))
        settings = registry.settings(method, preset, options, len(self._layouts))
        check_method(chosen, self._data, preset, compatible_with is not None)
        settings["normalize"] = self._scaling(
            chosen, settings, {**options, **chosen.fixed}.get("normalize")
        )
        target = self._target(bits, compatible_with)
        # A model is float32, whatever the caller's own setting.
        with (
            jax.enable_x64(False),
            beside(self._data.features),
            showing_progress(chosen.name, progress),
        ):
            rows = self._rows_to_train_on(chosen, target.bits, settings, stream)
            trained = self._train(chosen, rows, target, settings)
        models = self._models(trained, chosen.name, target)
        codes = self._learned_codes(trained, rows)
        for model, learned, view in zip(models, codes, each_view(rows.views), strict=True):
            check_usable(model, learned, view)
        return Fit(
            self._by_view(self._summarised(models, codes, rows)),
            self._codes_of_all_rows(models, codes, rows),
            self._history(chosen, trained, rows),
        )

    def _scaling(self, method: Method, settings: dict[str, Any], normalize: Any) -> Any:
        """Each view's `normalize`, which replaces `standardize`. It is chosen only once."""
        standardize, chosen = settings.pop("standardize"), []
        for data, columns in zip(each_view(self._data.views), self._layouts.values(), strict=True):
            question = Judge.of(method), standardize is True, normalize
            is_open = standardize is True or (standardize and not columns.source)
            if is_open and ("scaling", *question) not in data.notes:
                data.notes["scaling", *question] = choose_scaling(data, *question)
            chosen.append((is_open and data.notes["scaling", *question]) or settings["normalize"])
        return from_views(chosen)

    def _target(self, bits: int | None, compatible_with: StoredCodes | None) -> _Target:
        bits = None if bits is None else as_count(bits, "bits", high=MOST_BITS)
        if compatible_with is None:
            return _Target(bits or _USUAL_BITS)
        stored = as_stored(compatible_with, bits)
        generator = self._data.generator(ModelDraw.NEW_CLASSES)
        codewords = compatible_codewords(stored, self._data.labels, self._classes, generator)
        bits = as_count(stored.bits, "bits", high=MOST_BITS)
        return _Target(bits, stored.model or UNKNOWN_SPACE, codewords)

    def _rows_to_train_on(
        self, method: Method, bits: int, settings: Settings, stream: bool | None
    ) -> TrainingSet:
        """A supervised method leaves out the unlabelled rows, or guesses their labels."""
        rows = self._data
        if method.supervised:
            with short_work():  # it looks at a sample at most
                rows = method.choose_rows(self._key, rows, settings)
        rows.streamed = must_stream(method, rows, bits, settings, stream)
        return rows

    def _train(
        self, method: Method, rows: TrainingSet, target: _Target, settings: Settings
    ) -> Trained:
        given = {} if target.codewords is None else {"codewords": target.codewords}
        with short_work(len(rows) <= SHORT_FIT):
            trained = method.train(self._key, rows, target.bits, **settings, **given)
        return finished(trained, "training")

    def _models(self, trained: Trained, method: str, target: _Target) -> list[Model]:
        """One for each view. Several views share a code space."""
        function, space = trained.function, target.code_space
        if self._data.layout.mesh is not None:
            function = jax.device_put(self._data.broadcast(to_host(function)))
        if space is None and len(self._layouts) > 1:
            space = fingerprint(*jax.tree.leaves(function))
        views = zip(each_view(function), self._layouts.values(), strict=True)
        return [Model(own, method, target.bits, *x[:3], space, x.first_index) for own, x in views]

    def _learned_codes(self, trained: Trained, rows: TrainingSet) -> Sequence[np.ndarray | None]:
        """Packed, for each view. Most methods learn one set of codes for all the views."""
        mesh, views = self._data.layout.mesh, len(self._layouts)
        if trained.codes is None or (mesh is not None and mesh.is_multi_process):
            return [None] * views
        codes = trained.codes if type(trained.codes) is tuple else [trained.codes] * views
        return [pack_signs(np.asarray(own)[: len(rows)]) for own in codes]

    def _summarised(
        self, models: list[Model], codes: Sequence[np.ndarray | None], rows: TrainingSet
    ) -> list[Model]:
        labels = self._data.labels
        names, ids = (
            labels.named(self._classes).class_names(),
            replace(labels, names=None).class_names(),
        )
        return [
            replace(model, summary=summarise(model, view, learned, names, ids))
            for model, learned, view in zip(models, codes, each_view(rows.views), strict=True)
        ]

    def _codes_of_all_rows(
        self, models: list[Model], codes: Sequence[np.ndarray | None], rows: TrainingSet
    ) -> np.ndarray | dict[str, np.ndarray] | None:
        """Rows that were left out of training have no learned code, so they are encoded."""
        whole = []
        for model, learned, view in zip(models, codes, each_view(self._data.views), strict=True):
            if learned is None:
                return None
            whole.append(learned if rows.origin is None else np.array(_encode(model, view)))
            if rows.origin is not None:
                whole[-1][rows.origin] = learned
        return self._by_view(whole)

    def _history(self, method: Method, trained: Trained, rows: TrainingSet) -> dict[str, Any]:
        history = {**method.history, **(trained.history or {})}
        if method.supervised:
            history |= {"unlabelled": self._data.unlabelled, "guessed": rows.guessed}
        return self._data.broadcast(to_host(history))

    def _by_view(self, values: list[Value]) -> Value | dict[str, Value]:
        """By the views' names, or alone if the features were not given as views."""
        names = [name for name in self._layouts if name is not None]
        return dict(zip(names, values, strict=True)) if names else values[0]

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
        names = list(self._layouts)
        if view not in names and (view is not None or len(names) > 1):
            raise InputError(f"view must be one of {', '.join(map(repr, names))}, not {view!r}")
        return _encode(model, each_view(self._data.views)[names.index(view) if view else 0])


def models_of(fit: Fit) -> dict[ViewName, Model]:
    return dict(fit.model.items()) if isinstance(fit.model, dict) else {None: fit.model}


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
