"""`Trainer`: check the input on the host, train a method, and check what it gives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxhash.base import MOST_BITS
from jaxhash.base.archive import fingerprint
from jaxhash.base.checks import FeaturesLike, KeyLike, LabelsLike, PackedCodes, as_count
from jaxhash.base.compiling import SHORT_FIT, jit, short_work, usual_settings
from jaxhash.base.devices import beside, start_jax
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError
from jaxhash.base.memory import explaining_exhaustion
from jaxhash.base.progress import showing_progress
from jaxhash.data import Dataset
from jaxhash.data.codes import Codes
from jaxhash.data.labels import Labels
from jaxhash.data.views import ViewName, as_given
from jaxhash.methods import calling, registry, wrong_labels
from jaxhash.methods.calling import Learned
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.kernel_cache import kept_features
from jaxhash.methods.method import Method
from jaxhash.methods.options import OptionValue, Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models._checks import (
    as_key,
    check_method,
    check_usable,
    checked_training_set,
    must_stream,
    refuse_traced,
)
from jaxhash.models.compatible import UNKNOWN_SPACE, as_stored, compatible_codewords
from jaxhash.models.embedding import summarise
from jaxhash.models.model import Model, encode
from jaxhash.models.standardizing import Judge, choose_scaling
from jaxhash.retrieval import pack

Value = TypeVar("Value")
StoredCodes = tuple[PackedCodes, LabelsLike] | Codes

_USUAL_BITS = 32
_SMALLER = "use fewer anchors, bits or rows"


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
    and λ. Another `anchors`, `width` or `normalize` needs another matrix. Earlier ones are kept
    beside it, in up to an eighth of the free memory.

    Args:
        key: as in `jaxhash.fit`. Every fit starts from it.
        features: `(n, d)` numbers, a `Dataset` or a data frame, as in `jaxhash.fit`. A dict
            holds several views, as in `jaxhash.fit_views`.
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
        refuse_traced(key, features, labels)
        given = as_given(features, labels)
        self._classes = given.classes if isinstance(given, Dataset) and labels is None else None
        self._data, self._layouts = checked_training_set(
            as_key(key), given, labels, mesh, unlabelled
        )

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
        finish = self._train(method, preset, [options], bits, stream, compatible_with, progress)
        return finish[0]()

    @explaining_exhaustion("training", _SMALLER)
    @usual_settings
    def _train(
        self,
        given: str | Method,
        preset: str | None,
        grid: Sequence[Settings],
        bits: int | None = None,
        stream: bool | None = None,
        compatible_with: StoredCodes | None = None,
        progress: bool = False,
    ) -> list[Callable[..., Fit]]:
        """Train with each of some options, which differ only in what the method can `vmap`.

        For each it gives `_finish`, which raises if that one has failed.
        """
        start_jax("training")
        refuse_traced(grid)
        method = registry.find(given, len(self._layouts))
        settings = [registry.settings(given, preset, x, len(self._layouts)) for x in grid]
        check_method(method, self._data, preset, compatible_with is not None)
        scalings = self._scalings(method, settings[0], {**grid[0], **method.fixed}.get("normalize"))
        target, rows = self._target(bits, compatible_with), replace(self._data, scalings=scalings)
        with self._working(), showing_progress(method.name, progress):
            with short_work():  # it looks at a sample at most
                rows = _rows_to_train_on(method, rows, settings[0])
            streamed = must_stream(method, rows, target.bits, settings[0], stream)
            rows = replace(rows, streamed=streamed)
            if target.codewords is not None:
                settings = [{**each, "codewords": target.codewords} for each in settings]
            with short_work(len(rows) <= SHORT_FIT):
                results = calling.train(method, rows, target.bits, settings)
        return [partial(self._finish, method, target, rows, result) for result in results]

    @contextmanager
    def _working(self) -> Iterator[None]:
        """A model is float32, whatever the caller's own setting."""
        with jax.enable_x64(False), beside(self._data.features):
            yield

    @explaining_exhaustion("training", _SMALLER)
    @usual_settings
    def _finish(
        self,
        method: Method,
        target: _Target,
        rows: TrainingSet,
        result: Callable[[], Learned],
        summary: bool = True,
        all_codes: bool = True,
    ) -> Fit:
        """A trial needs no `summary`, and `jaxhash.fit` not the codes of rows with no label."""
        with self._working():
            functions, codes, history = result()
        space = target.code_space
        if space is None and len(functions) > 1:  # several views share a code space
            space = fingerprint(*jax.tree.leaves(functions))
        models = []
        for number, columns in enumerate(self._layouts.values()):
            layout = *columns[:3], space, columns.first_index
            model = Model(functions[number], method.name, target.bits, *layout)
            learned, view = codes[number] if codes else None, rows.views[number]
            check_usable(model, learned, view)
            models.append(self._summarised(model, learned, view) if summary else model)
        if method.supervised:
            history |= {"unlabelled": self._data.unlabelled, "guessed": rows.guessed}  # type: ignore[dict-item]
        whole = self._codes_of_all_rows(models, codes, rows) if codes and all_codes else None
        return Fit(self._by_view(models), whole, self._data.broadcast(history))

    def _scalings(self, method: Method, settings: Settings, normalize: Any) -> tuple[Any, ...]:
        """How each view's rows are scaled. The choice is made only once."""
        standardize, chosen = settings["standardize"], []
        question = Judge.of(method), standardize is True, normalize
        for view, columns in zip(self._data.views, self._layouts.values(), strict=True):
            is_open = standardize is True or (standardize and not columns.source)
            choose = partial(choose_scaling, view, *question)
            scaling = is_open and view.once(("scaling", *question), choose)
            chosen.append(scaling or settings["normalize"])
        return tuple(chosen)

    def _target(self, bits: int | None, compatible_with: StoredCodes | None) -> _Target:
        bits = None if bits is None else as_count(bits, "bits", high=MOST_BITS)
        if compatible_with is None:
            return _Target(bits or _USUAL_BITS)
        stored = as_stored(compatible_with, bits)
        generator = self._data.generator(ModelDraw.NEW_CLASSES)
        codewords = compatible_codewords(stored, self._data.labels, self._classes, generator)
        bits = as_count(stored.bits, "bits", high=MOST_BITS)
        return _Target(bits, stored.model or UNKNOWN_SPACE, codewords)

    def _summarised(self, model: Model, codes: np.ndarray | None, rows: TrainingSet) -> Model:
        names = self._data.labels.named(self._classes).class_names()
        ids = replace(self._data.labels, names=None).class_names()
        return replace(model, summary=summarise(model, rows, codes, names, ids))

    def _codes_of_all_rows(
        self, models: list[Model], codes: Sequence[np.ndarray], rows: TrainingSet
    ) -> np.ndarray | dict[str, np.ndarray]:
        """Rows that were left out of training have no learned code, so they are encoded."""
        if rows.origin is None:
            return self._by_view(list(codes))
        whole = list(map(np.array, map(_encode, models, self._data.views)))
        for encoded, learned in zip(whole, codes, strict=True):
            encoded[rows.origin] = learned
        return self._by_view(whole)

    def _by_view(self, values: list[Value]) -> Value | dict[str, Value]:
        """By the views' names, or alone if the features were not given as views."""
        names = [name for name in self._layouts if name is not None]
        return dict(zip(names, values, strict=True)) if names else values[0]

    def encode(self, model: Model, view: str | None = None) -> np.ndarray:
        """`jaxhash.encode` of the training rows, from the kept kernel matrix if that is possible.

        Args:
            model: any model, though only one whose kernel matrix this trainer holds is quicker.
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
        return _encode(model, self._data.views[names.index(view) if view else 0])


def models_of(fit: Fit) -> dict[ViewName, Model]:
    return dict(fit.model.items()) if isinstance(fit.model, dict) else {None: fit.model}


def _rows_to_train_on(method: Method, data: TrainingSet, settings: Settings) -> TrainingSet:
    """A supervised method leaves out the unlabelled rows, unless it makes its own choice."""
    if settings.get("correct_labels"):
        data = wrong_labels.corrected(data)
    if method.choose_rows:
        return method.choose_rows(data.key, data, settings)
    return data.labelled() if method.supervised else data


train_grid = Trainer._train  # for `fit` and experiments, and not for users


@explaining_exhaustion("checking labels", "use fewer rows")
@usual_settings
def doubts_of(trainer: Trainer) -> tuple[np.ndarray, np.ndarray, float, Labels]:
    """`wrong_labels.doubts` of the rows as the default method scales them, and their labels."""
    method = registry.find("s2d-boost")
    scalings = trainer._scalings(method, registry.settings(method, None, {}), None)
    with trainer._working(), short_work():
        found = wrong_labels.doubts(replace(trainer._data, scalings=scalings))
    return *found, trainer._data.labels.named(trainer._classes)


def pad_rows(trainer: Trainer, size: int) -> None:
    """Have a new trainer use the programs that so many rows would."""
    trainer._data = replace(trainer._data, size=size)


def with_key(trainer: Trainer, key: KeyLike) -> Trainer:
    """A trainer of the same rows, which shares no other work."""
    other = copy(trainer)
    other._data = replace(trainer._data, key=as_key(key), _known={})
    return other


def encode_kept(
    trainer: Trainer, view: ViewName, model: Model, name: Hashable, rows: Callable[[], Any]
) -> np.ndarray:
    """`encode` of other rows, whose kernel features are kept under `name` for the next model."""
    return _encode(model, trainer._data.views[list(trainer._layouts).index(view)], name, rows)


def _encode(
    model: Model, data: TrainingSet, name: Hashable = None, rows: Callable[[], Any] | None = None
) -> np.ndarray:
    """Of the training rows, unless other `rows` are given."""
    function, given = model.function, rows or (lambda: data.features)
    values = (
        kept_features(data, function.kernel, name, given)
        if isinstance(function, KernelHash)
        else None
    )
    if values is None:
        return np.asarray(encode(model, given()))
    return np.asarray(_packed(function, values))[: None if rows else len(data.features)]


@jit
def _packed(function: KernelHash, values: jax.Array) -> jax.Array:
    return pack(function.from_kernel(values) >= 0)
