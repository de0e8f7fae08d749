"""The factorised kernel matrix, which every kernel method and every fit of a training set share."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxhash.base.arrays import even_blocks, padded_size
from jaxhash.base.checks import for_device
from jaxhash.base.compiling import jit, short_work
from jaxhash.base.devices import entries_at_once, is_cpu
from jaxhash.base.draws import ModelDraw
from jaxhash.base.label_matrix import LabelMatrix
from jaxhash.base.progress import finished, tracked
from jaxhash.base.sharding import Layout
from jaxhash.methods import s2dhmlr, streaming
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers import kernel
from jaxhash.solvers.kernel import KernelMap

_MOST_AT_ONCE, _BLOCK_ROWS = 100_000, 4096  # the second is for a CPU
_MOST_TO_MOVE = 10_240  # rows whose means the anchors move to
_NARROWINGS = 1.0, 0.4  # the factor on the kernel's width, at each move


def kernel_problem(
    data: TrainingSet,
    anchors: int,
    width: float,
    normalize: Any,
    sigma: float | None = None,
    move_anchors: bool = False,
    padded: bool = True,
) -> tuple[Any, s2dhmlr.Problem]:
    """Each view's kernel map, and the problem with 0/1 labels.

    With `sigma`, the squared width is `width · 2 σ²`, whatever the distances between the rows.
    Anchors move only if the distinct rows outnumber them.
    The rows are `padded` to a usual size, which saves compiling but needs `Problem.present`.
    """
    if data.views is not data:
        views = zip(data.views, normalize, strict=True)
        found = (
            kernel_problem(x, anchors, width, y, sigma, move_anchors, padded) for x, y in views
        )
        maps, problems = zip(*found, strict=True)
        features, _, factorisations, *_ = zip(*problems, strict=True)
        return maps, problems[0]._replace(features=features, feature_factorisation=factorisations)

    def make() -> tuple[KernelMap, s2dhmlr.Problem]:
        kernel_map, rows = (_moved if move_anchors else _unmoved)(data, anchors, width, normalize)
        if sigma is not None:
            kernel_map = kernel_map._replace(gamma=jnp.float32(1 / (2 * width * sigma**2)))
            kernel_map = kernel.centre(kernel_map, rows)[0]
        start: Any = kernel_map, rows
        if data.layout.mesh is not None:
            start = jax.device_get(start)  # so that JAX treats all hosts' copies as equal
        if data.streamed:
            return streaming.prepare(*start, *data.matrices())
        layout = data.padded if padded else data.layout
        values = _kernel_features(start[0], data, layout)
        found = prepare(*start, values, data.place_labels(layout), layout.numbers(), layout.mesh)
        return finished(found, "factorising")

    return data.cached((anchors, width, normalize, sigma, move_anchors, padded), make)


def _unmoved(
    data: TrainingSet, anchors: int, width: float, normalize: Any
) -> tuple[KernelMap, np.ndarray]:
    rows = data.anchors(anchors)
    return kernel.init(rows, width, normalize), rows


def _moved(
    data: TrainingSet, anchors: int, width: float, normalize: Any
) -> tuple[KernelMap, np.ndarray]:
    """The map with moved anchors, and the rows that they began at. Only `data`'s rows shape it."""
    first, more = (
        data.sample(anchors, ModelDraw.ANCHORS),
        data.sample(_MOST_TO_MOVE, ModelDraw.MEANS),
    )
    sample = data.subset(np.concatenate([first, more[~np.isin(more, first)]])[:_MOST_TO_MOVE])
    if len({row.tobytes() for row in sample.features}) <= anchors:
        return _unmoved(data, anchors, width, normalize)
    # Sets of rows that are padded alike share this program too.
    size = max(padded_size(len(sample)), min(data.padded.per_device, _MOST_TO_MOVE))
    layout, rows = Layout(len(sample), None, size), sample.features[:anchors].copy()
    anchor_labels = sample.label_matrix(sample.labels[:anchors])
    given = layout.place(sample.features), sample.place_labels(layout)
    with short_work():
        moved = kernel.init(rows, width, normalize)
        for narrowing in _NARROWINGS:
            moved = kernel.move(moved, *given, anchor_labels, narrowing)
    return data.broadcast(moved), rows


@partial(jit, static_argnames="mesh", donate_argnames="values")
def prepare(
    kernel_map: KernelMap,
    anchors: Array,
    values: Array,
    labels: LabelMatrix,
    rows: Array,
    mesh: Mesh | None = None,
) -> tuple[KernelMap, s2dhmlr.Problem]:
    """Two steps as one program, since a second would copy the kernel matrix."""
    sample = kernel.apply(kernel_map, anchors)
    kernel_map, values = kernel.centre_values(kernel_map, values, rows, mesh)
    return kernel_map, s2dhmlr.prepare(values, labels, sample=sample, rows=rows, mesh=mesh)


def _kernel_features(kernel_map: KernelMap, data: TrainingSet, layout: Layout) -> Array:
    """V before centring. Many rows reach the device a block at a time, to avoid a whole copy."""
    size = _BLOCK_ROWS if is_cpu() else max(entries_at_once() // data.features.shape[1], 1)
    is_placed = layout.mesh is not None or isinstance(data.features, Array)
    if is_placed or len(data) <= max(size, _MOST_AT_ONCE):
        rows = layout.place(for_device(data.features))
        return kernel.apply_on_mesh(kernel_map, rows, layout.mesh)
    values = jnp.zeros((layout.per_device, len(kernel_map.anchors)), jnp.float32)
    count, size = even_blocks(len(data), size)
    for number in tracked(range(count), "kernel features", "blocks"):
        first = min(number * size, len(data) - size)
        block = jax.device_put(for_device(data.features[first : first + size]))
        values = _write_block(values.block_until_ready(), kernel_map, block, first)
    return values


@partial(jit, donate_argnames="values")
def _write_block(values: Array, kernel_map: KernelMap, features: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, kernel.apply(kernel_map, features), first, 0)
