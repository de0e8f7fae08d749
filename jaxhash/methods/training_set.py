"""Training rows, with the work that methods, code lengths and trials share."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxhash.base import blocks
from jaxhash.base.arrays import padded_size
from jaxhash.base.checks import for_device
from jaxhash.base.draws import ModelDraw
from jaxhash.base.label_matrix import FEW_CLASSES, LabelMatrix, LabelSets
from jaxhash.base.per_view import by_view
from jaxhash.base.sharding import Layout, from_all_hosts, from_first_host
from jaxhash.data.labels import Labels

Value = TypeVar("Value")

_CACHE_BYTES = 200_000_000  # of older kernel matrices, kept while a new one is made
_MATCHES = 8  # rows of a class that a sample should hold


class TrainingSet:
    """Checked features and labels: this host's rows, if the mesh spans several.

    Features that were given on an accelerator stay there, as a JAX array.
    The features of several views lie side by side, and `widths` says how many each has.
    """

    def __init__(
        self,
        key: Array,
        features: np.ndarray,
        labels: Labels,
        mesh: Mesh | None = None,
        widths: tuple[int, ...] = (),
    ) -> None:
        self.features, self.labels, self.widths = features, labels, widths
        self.layout = Layout(len(features), mesh)
        self.padded = Layout(len(features), mesh, padded_size(len(features)))  # of `matrices`
        self.streamed = False
        self.origin: np.ndarray | None = None  # these rows' numbers, among those that were given
        self.guessed = 0  # rows whose labels are guesses
        self._key = key
        self._whole: TrainingSet | None = None
        self._labelled: TrainingSet | None = None
        self.notes: dict[Hashable, Any] = {}  # what a method found out, for later fits
        self._seed = np.asarray(jax.random.key_data(key)).tolist()
        self._cache: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return self.layout.rows

    @property
    def views(self) -> Any:
        """This training set, or for several views a tuple with the training set of each."""
        return self._views if len(self.widths) > 1 else self

    @cached_property
    def _views(self) -> tuple["TrainingSet", ...]:
        parts = by_view(np.asarray(self.features), self.widths)
        views = tuple(TrainingSet(self._key, part, self.labels) for part in parts)
        for place, view in enumerate(views):
            view.padded, view._whole = self.padded, self._whole and self._whole.views[place]
        return views

    @cached_property
    def most_labels(self) -> int:
        """The largest number of labels in a row, on any host."""
        return int(np.max(from_all_hosts(np.array([self.labels.most]), self.layout.mesh)))

    @cached_property
    def class_counts(self) -> tuple[int, np.ndarray]:
        """The rows that have a label, and those in each class, over all hosts."""
        counts = np.append(self.labels.labelled.sum(), self.labels.sizes)
        counts = np.sum(from_all_hosts(counts, self.layout.mesh), axis=0)
        return int(counts[0]), counts[1:]

    @cached_property
    def device_features(self) -> Array:
        return self.layout.place(for_device(self.features))

    @cached_property
    def device_labels(self) -> LabelMatrix:
        return self.place_labels(self.layout)

    def place_labels(self, layout: Layout) -> LabelMatrix:
        """The labels on the devices. Padding has no label."""
        matrix = self.label_matrix(self.labels)
        fill = -1 if isinstance(matrix, LabelSets) else 0
        return jax.tree.map(lambda array: layout.place(array, fill), matrix)

    def label_matrix(self, labels: Labels) -> Any:
        """Some of the labels in the form that programs take, but still on the host."""
        if labels.classes > FEW_CLASSES:
            return LabelSets(labels.columns(self.most_labels), labels.classes)  # type: ignore[arg-type]
        return labels.dense().astype(np.float32)

    @property
    def unlabelled(self) -> int:
        """The rows that have no label, over all hosts."""
        return len(self) - self.class_counts[0]

    def labelled(self) -> "TrainingSet":
        """The rows that have a label, each on the host where it is."""
        if not self.unlabelled:
            return self
        if self._labelled is None:
            rows = np.flatnonzero(self.labels.labelled)
            is_placed = isinstance(self.features, Array)
            features: Any = self.features[rows] if is_placed else _SomeRows(self.features, rows)
            mesh = self.layout.mesh
            self._labelled = TrainingSet(self._key, features, self.labels[rows], mesh, self.widths)
            self._labelled.origin = rows
        self._labelled.streamed = self.streamed
        return self._labelled

    def like(self, features: np.ndarray, labels: Labels) -> "TrainingSet":
        """Other rows, on one device, with the same key."""
        other = TrainingSet(self._key, features, labels, widths=self.widths)
        other.streamed = self.streamed
        return other

    def matrices(self) -> tuple[Any, Any, Any]:
        """The features, the labels and the rows' numbers: padded on the devices, or as `Blocks`."""
        if self.streamed:
            numbers = blocks.split(range(len(self)), lambda numbers: np.array(numbers, np.int32))
            labels = blocks.split(self.labels, self.label_matrix)
            return blocks.split(self.features, for_device), labels, numbers
        features = self.padded.place(for_device(self.features))
        return features, self.place_labels(self.padded), self.padded.numbers()

    def broadcast(self, found: Value) -> Value:
        """The first host's copy, so that all hosts decide alike and end with the same model."""
        return from_first_host(found, self.layout.mesh)

    def generator(self, purpose: ModelDraw) -> np.random.Generator:
        """Random numbers that are the same on every host, and for the same `purpose`."""
        return np.random.default_rng([*self._seed, purpose])

    def sample(self, size: int, purpose: ModelDraw) -> np.ndarray:
        """Up to `size` row numbers in random order."""
        return self.generator(purpose).choice(len(self), min(size, len(self)), replace=False)

    def sample_by_class(self, size: int, purpose: ModelDraw) -> np.ndarray:
        """As `sample`, but with many classes it takes whole ones, so that every row has a match."""
        if self.labels.classes * _MATCHES <= size or len(self) <= size:
            return self.sample(size, purpose)
        generator, mine = self.generator(purpose), self.labels.columns(self.most_labels)
        classes = np.concatenate(from_all_hosts(mine.max(1), self.layout.mesh))
        shuffled = generator.permutation(len(self))
        turns = generator.permutation(self.labels.classes)[classes[shuffled]]
        order = np.argsort(turns, kind="stable")
        places = np.arange(len(order)) - np.searchsorted(turns[order], turns[order])
        # No class fills the sample.
        order = order[np.argsort(places // (4 * _MATCHES), kind="stable")]
        return generator.permutation(shuffled[order[:size]])

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """The features of these rows, whichever host has them."""
        return for_device(self.layout.fetch(self.features, rows))

    def subset(self, rows: np.ndarray, same_anchors: bool = False) -> "TrainingSet":
        """Some of the rows, on one device."""
        columns = self.layout.fetch(self.labels.columns(self.most_labels), rows)
        labels = Labels.from_columns(columns, self.labels.classes)
        part = self.like(self.fetch(rows), labels)
        part._whole = self if same_anchors else None
        return part

    def pad_like(self, other: "TrainingSet") -> None:
        """Pad these rows to the size of more rows, so that one compiled program serves both."""
        self.padded = Layout(len(self), None, padded_size(len(other)))

    def anchors(self, count: int) -> np.ndarray:
        """The rows at which a kernel map is anchored."""
        if self._whole is not None:
            return self._whole.anchors(count)
        return self.fetch(self.sample(count, ModelDraw.ANCHORS))

    def cached(self, name: Hashable, make: Callable[[], Value]) -> Value:
        """`make()`, which is repeated only if its result was too large to keep beside others."""
        key = name, self.streamed
        if key not in self._cache:
            while self._cache and (self.streamed or _bytes(self._cache) > _CACHE_BYTES):
                del self._cache[next(iter(self._cache))]  # the least recently used
            self._cache[key] = make()
        self._cache[key] = self._cache.pop(key)
        return self._cache[key]

    def is_cached(self, name: Hashable, streamed: bool) -> bool:
        return (name, streamed) in self._cache

    @property
    def last_cached(self) -> Any:
        """What `cached` last gave, or None."""
        return next(reversed(self._cache.values()), None)


def _bytes(cache: dict[Hashable, Any]) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(list(cache.values())))


class _SomeRows:
    """Rows of a matrix, read only when asked for, since it may be memory-mapped."""

    def __init__(self, matrix: np.ndarray, rows: np.ndarray) -> None:
        self._matrix, self._rows = matrix, rows
        self.shape, self.dtype = (len(rows), matrix.shape[1]), matrix.dtype

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self._matrix[self._rows[rows]]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)
