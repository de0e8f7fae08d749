"""Training rows, with the work that methods, code lengths and trials share."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxhash.base import blocks
from jaxhash.base.checks import for_device
from jaxhash.base.draws import ModelDraw
from jaxhash.base.sharding import Layout, from_all_hosts
from jaxhash.data.labels import Labels

Kept = TypeVar("Kept")


class TrainingSet:
    """Checked features and labels: this host's rows, if the mesh spans several."""

    def __init__(
        self, key: Array, features: np.ndarray, labels: Labels, mesh: Mesh | None = None
    ) -> None:
        self.features, self.labels = features, labels
        self.layout = Layout(len(features), mesh)
        self.streamed = False
        self._key = key
        self._whole: TrainingSet | None = None
        self._seed = np.asarray(jax.random.key_data(key)).tolist()
        self._kept: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return self.layout.rows

    @cached_property
    def most_labels(self) -> int:
        """The largest number of labels in a row, on any host."""
        return int(np.max(from_all_hosts(np.array([self.labels.most]), self.layout.mesh)))

    @cached_property
    def census(self) -> tuple[int, np.ndarray]:
        """The rows that have a label, and those in each class, over all hosts."""
        counts = np.append(self.labels.labelled.sum(), self.labels.sizes)
        counts = np.sum(from_all_hosts(counts, self.layout.mesh), axis=0)
        return int(counts[0]), counts[1:]

    @cached_property
    def device_features(self) -> Array:
        return self.layout.place(for_device(self.features))

    @cached_property
    def device_labels(self) -> Array:
        return self.layout.place(_as_floats(self.labels))

    def matrices(self) -> tuple[Any, Any, Any]:
        """The features, the labels and the rows' numbers: on the devices, or as `Blocks`."""
        if self.streamed:
            return (
                blocks.split(self.features, for_device),
                blocks.split(self.labels, _as_floats),
                blocks.split(range(len(self)), lambda numbers: np.array(numbers, np.int32)),
            )
        features = self.layout.place(for_device(self.features))  # not kept: V replaces it
        return features, self.device_labels, self.layout.numbers()

    def sample(self, size: int, purpose: ModelDraw) -> np.ndarray:
        """Up to `size` row numbers in random order, the same for the same `purpose`."""
        generator = np.random.default_rng([*self._seed, purpose])
        return generator.choice(len(self), min(size, len(self)), replace=False)

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """The features of these rows, whichever host has them."""
        return for_device(self.layout.fetch(self.features, rows))

    def subset(self, rows: np.ndarray, same_anchors: bool = False) -> "TrainingSet":
        """Some of the rows, on one device."""
        columns = self.layout.fetch(self.labels.columns(self.most_labels), rows)
        labels = Labels.from_columns(columns, self.labels.classes)
        part = TrainingSet(self._key, self.fetch(rows), labels)
        part._whole, part.streamed = self if same_anchors else None, self.streamed
        return part

    def anchors(self, count: int) -> np.ndarray:
        """The rows at which a kernel map is anchored."""
        if self._whole is not None:
            return self._whole.anchors(count)
        return self.fetch(self.sample(count, ModelDraw.ANCHORS))

    def keep(self, name: Hashable, make: Callable[[], Kept]) -> Kept:
        """`make()`, which is not repeated until something of another name is asked for."""
        if not self.keeps(name):
            self._kept.clear()  # free the old kernel matrix before making another
            self._kept[name, self.streamed] = make()
        return self._kept[name, self.streamed]

    def keeps(self, name: Hashable, streamed: bool | None = None) -> bool:
        return (name, self.streamed if streamed is None else streamed) in self._kept

    @property
    def kept(self) -> Any:
        """What `keep` last gave, or None."""
        return next(iter(self._kept.values()), None)


def _as_floats(labels: Labels) -> np.ndarray:
    return labels.dense().astype(np.float32)
