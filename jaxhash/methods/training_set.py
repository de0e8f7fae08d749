"""Training rows, with the work that methods, code lengths and trials share."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxhash.base import blocks
from jaxhash.base.arrays import padded_size
from jaxhash.base.checks import for_device
from jaxhash.base.draws import ModelDraw, sample_rows
from jaxhash.base.label_matrix import FEW_CLASSES, LabelMatrix, LabelSets
from jaxhash.base.per_view import by_view, each_view, from_views
from jaxhash.base.scaling import scale_rows
from jaxhash.base.sharding import Layout, from_all_hosts, from_first_host
from jaxhash.data.groups import related_rows
from jaxhash.data.labels import Labels

Value = TypeVar("Value")

_MATCHES = 8  # rows of a class that a sample should hold


def _kept(derive: Callable[["TrainingSet"], Value]) -> Callable[["TrainingSet"], Value]:
    return wraps(derive)(lambda data: data.once(derive.__name__, lambda: derive(data)))


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Checked features and labels: this host's rows, if the mesh spans several.

    Features that were given on an accelerator stay there, as a JAX array. A copy that differs only
    in `scalings` or `streamed` shares all that has been worked out about the rows.
    """

    key: Array
    features: np.ndarray  # those of several views lie side by side
    labels: Labels
    mesh: Mesh | None = None
    widths: tuple[int, ...] = ()  # of each view
    scalings: tuple[Any, ...] = (True,)  # each view's `normalize`
    streamed: bool = False
    size: int = 0  # rows to pad to, so that one compiled program also serves a larger set
    origin: np.ndarray | None = None  # these rows' numbers, among those that were given
    guessed: int = 0  # the last rows, whose labels are guesses
    groups: np.ndarray | None = None  # the user's, with the repeated ids
    _known: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.layout.rows

    def once(self, name: Hashable, make: Callable[[], Value]) -> Value:
        """`make()`, which is kept for later fits of these rows. The name says all it depends on."""
        if name not in self._known:
            self._known[name] = make()
        return self._known[name]

    @property
    @_kept
    def layout(self) -> Layout:
        return Layout(len(self.features), self.mesh)

    @property
    @_kept
    def padded(self) -> Layout:
        """That of `matrices`."""
        return Layout(len(self.features), self.mesh, padded_size(self.size or len(self.features)))

    @property
    def normalize(self) -> Any:
        """How rows are scaled, or for several views a tuple."""
        return from_views(self.scalings)

    @property
    def views(self) -> tuple["TrainingSet", ...]:
        """The training set of each view."""
        if len(self.widths) < 2:
            return (self,)

        def apart() -> list[TrainingSet]:
            parts = each_view(by_view(np.asarray(self.features), self.widths))
            shared: dict[str, Any] = {"size": self.size, "groups": self.groups}
            return [TrainingSet(self.key, part, self.labels, **shared) for part in parts]

        pairs = zip(self.once("views", apart), self.scalings, strict=True)
        return tuple(replace(view, scalings=(scaling,)) for view, scaling in pairs)

    @property
    @_kept
    def most_labels(self) -> int:
        """The largest number of labels in a row, on any host."""
        return int(np.max(from_all_hosts(np.array([self.labels.most]), self.mesh)))

    @property
    @_kept
    def all_labels(self) -> Labels:
        """Those of every host's rows."""
        if self.mesh is None:
            return self.labels
        columns = from_all_hosts(self.labels.columns(self.most_labels), self.mesh)
        return Labels.from_columns(np.concatenate(columns), self.labels.classes)

    @property
    @_kept
    def class_counts(self) -> tuple[int, np.ndarray]:
        """The rows that have a label, and those in each class, over all hosts."""
        counts = np.append(self.labels.labelled.sum(), self.labels.sizes)
        counts = np.sum(from_all_hosts(counts, self.mesh), axis=0)
        return int(counts[0]), counts[1:]

    @property
    @_kept
    def device_features(self) -> Array:
        return self.layout.place(for_device(self.features))

    @property
    @_kept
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

        def make() -> TrainingSet:
            rows, is_placed = np.flatnonzero(self.labels.labelled), isinstance(self.features, Array)
            features = self.features[rows] if is_placed else _SomeRows(self.features, rows)
            own = {"origin": rows, "groups": self._groups_of(rows)}
            return self.like(features, self.labels[rows], mesh=self.mesh, **own)

        return self.alike(self.once("labelled", make)) if self.unlabelled else self

    def like(self, features: Any, labels: Labels, **fields: Any) -> "TrainingSet":
        """Other rows, by default on one device, with the same key and treatment."""
        return self.alike(TrainingSet(self.key, features, labels, widths=self.widths, **fields))

    def alike(self, other: "TrainingSet") -> "TrainingSet":
        """Another set, scaled and streamed as this one is."""
        return replace(other, scalings=self.scalings, streamed=self.streamed)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """The scaled features and the 0/1 labels of a block of rows at a time."""
        for start in range(0, len(self.features), blocks.BLOCK_ROWS):
            rows = slice(start, start + blocks.BLOCK_ROWS)
            views = each_view(by_view(jax.device_put(for_device(self.features[rows])), self.widths))
            labels = jax.device_put(self.labels[rows].dense().astype(np.float32))
            yield from_views(tuple(map(scale_rows, views, self.scalings))), labels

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
        return from_first_host(found, self.mesh)

    @property
    @_kept
    def _seed(self) -> np.ndarray:
        return np.asarray(jax.random.key_data(self.key))

    def generator(self, purpose: ModelDraw) -> np.random.Generator:
        """Random numbers that are the same on every host, and for the same `purpose`."""
        return np.random.default_rng([*self._seed.tolist(), purpose])

    def sample(self, size: int, purpose: ModelDraw) -> np.ndarray:
        """Up to `size` row numbers in random order. A smaller sample is the start of a larger."""
        return sample_rows(self._seed, purpose, len(self), size)

    def sample_by_class(self, size: int, purpose: ModelDraw) -> np.ndarray:
        """As `sample`, but with many classes it takes whole ones, so that every row has a match."""
        if self.labels.classes * _MATCHES <= size or len(self) <= size:
            return self.sample(size, purpose)
        generator, classes = self.generator(purpose), self.all_labels.first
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

    def subset(self, rows: np.ndarray, **fields: Any) -> "TrainingSet":
        """Some of the rows, on one device."""
        labels = Labels(self.all_labels.matrix[rows])
        groups = None if self.groups is None else self.layout.fetch(self.groups, rows)
        return self.like(self.fetch(rows), labels, groups=groups, **fields)

    @property
    @_kept
    def related(self) -> np.ndarray | None:
        """`related_rows`, of rows on one host. A fit holds out only whole groups."""
        return related_rows(self.features, self.widths, self.groups)

    def _groups_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.groups is None else self.groups[rows]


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
