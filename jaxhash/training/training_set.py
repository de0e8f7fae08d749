"""Training rows, with the work that methods, code lengths and trials share."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxhash.base.arrays import dot, fold_blocks
from jaxhash.base.checks import for_device
from jaxhash.base.sharding import AXIS, BY_ROW, SHARED, Layout, on_shards
from jaxhash.methods.s2dhmlr import Problem
from jaxhash.solvers import gram as _gram
from jaxhash.solvers import kernel, ridge, sylvester
from jaxhash.solvers.kernel import KernelMap


class TrainingSet:
    """Checked features and a boolean label matrix: this host's rows, if the mesh spans several."""

    def __init__(
        self, key: Array, features: np.ndarray, labels: np.ndarray, mesh: Mesh | None = None
    ) -> None:
        self.features, self.labels = features, labels
        self.layout = Layout(len(features), mesh)
        self.streamed = False
        self._key = key
        self._whole: TrainingSet | None = None
        self._seed = np.asarray(jax.random.key_data(key)).tolist()
        self._kernel: tuple[tuple[int, float, bool], tuple[KernelMap, Problem]] | None = None

    def __len__(self) -> int:
        return self.layout.rows

    @cached_property
    def device_features(self) -> Array:
        return self.layout.place(for_device(self.features))

    @cached_property
    def device_labels(self) -> Array:
        return self.layout.place(self.labels.astype(np.float32))

    def sample(self, size: int, purpose: int) -> np.ndarray:
        """Up to `size` row numbers in random order, the same for the same `purpose`."""
        generator = np.random.default_rng([*self._seed, purpose])
        return generator.choice(len(self), min(size, len(self)), replace=False)

    def fetch(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features and labels of these rows, whichever host has them."""
        features, labels = (self.layout.fetch(x, rows) for x in (self.features, self.labels))
        return for_device(features), labels

    def subset(self, rows: np.ndarray, same_anchors: bool) -> "TrainingSet":
        """Some of the rows, on one device."""
        part = TrainingSet(self._key, *self.fetch(rows))
        part._whole = self if same_anchors else None
        return part

    def kernel_map(self, anchors: int, width: float, normalize: bool) -> tuple[KernelMap, Any]:
        """A kernel map that is not yet centred, and the strong directions of its features."""
        if self._whole is not None:
            return self._whole.kernel_map(anchors, width, normalize)
        rows, _ = self.fetch(self.sample(anchors, purpose=0))
        kernel_map = kernel.init(rows, width, normalize)
        return kernel_map, _gram.find_shrinkage(kernel.apply(kernel_map, rows))

    def problem(self, anchors: int, width: float, normalize: bool) -> tuple[KernelMap, Problem]:
        """The kernel map, and the factorised problem with 0/1 labels. The last one is kept."""
        settings = (anchors, width, normalize)
        if self._kernel is None or self._kernel[0] != settings:
            self._kernel = None  # free the old kernel matrix before making another
            start = self.kernel_map(*settings)
            if self.layout.mesh is not None:
                start = jax.device_get(start)  # so that each host's copy is taken as the same
            features = self.layout.place(for_device(self.features))  # not kept: V replaces it
            rows = features, self.device_labels, self.layout.numbers()
            self._kernel = settings, prepare(*start, *rows, mesh=self.layout.mesh)
        return self._kernel[1]

    @property
    def held_kernel(self) -> tuple[KernelMap, Problem] | None:
        return None if self._kernel is None else self._kernel[1]

    def holds_kernel(self, anchors: int, width: float, normalize: bool) -> bool:
        return self._kernel is not None and self._kernel[0] == (anchors, width, normalize)


@partial(jax.jit, static_argnames="mesh")
def prepare(
    kernel_map: KernelMap,
    shrinkage: _gram.Shrinkage,
    features: Array,
    labels: Array,
    rows: Array,
    mesh: Mesh | None = None,
) -> tuple[KernelMap, Problem]:
    """`kernel.centre` and `s2dhmlr.prepare`, on rows that may be sharded and padded."""

    def total(value: Array) -> Array:
        return value if mesh is None else lax.psum(value, AXIS)

    def shard(kernel_map: KernelMap, shrinkage: Any, features: Array, rows: Array) -> Any:
        present = (rows >= 0).astype(kernel_map.mean.dtype)
        values = kernel.apply(kernel_map, features)
        shift = total(dot(present, values)) / total(present.sum())

        def centre(values: Array, start: Array, size: int) -> Array:
            block, real = (lax.dynamic_slice_in_dim(x, start, size) for x in (values, present))
            return lax.dynamic_update_slice_in_dim(
                values, (block - shift) * real[:, None], start, 0
            )

        values = fold_blocks(centre, values, len(values))  # in place, where XLA would make a copy
        return values, shift, total(_gram.shrunk_gram(shrinkage, values))

    sharded = on_shards(shard, mesh, (SHARED, SHARED, BY_ROW, BY_ROW), (BY_ROW, SHARED, SHARED))
    values, shift, gram = sharded(kernel_map, shrinkage, features, rows)
    factorisation = ridge.Factorisation(*_gram.diagonalise(shrinkage, gram))
    problem = Problem(
        values, labels, factorisation, sylvester.decompose(dot(labels.T, labels)), rows
    )
    return kernel_map._replace(mean=kernel_map.mean + shift), problem
