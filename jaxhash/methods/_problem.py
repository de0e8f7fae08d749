"""The factorised kernel matrix, which every kernel method and every fit of a training set share."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxhash.base.blocks import streaming
from jaxhash.base.compiling import FEW_ROWS, jit, quickly_compiled
from jaxhash.base.label_matrix import LabelMatrix
from jaxhash.methods import s2dhmlr
from jaxhash.solvers import kernel
from jaxhash.solvers.kernel import KernelMap
from jaxhash.training.training_set import TrainingSet


def kernel_problem(
    data: TrainingSet, anchors: int, width: float, normalize: bool, sigma: float | None = None
) -> tuple[KernelMap, s2dhmlr.Problem]:
    """The kernel map, and the problem with 0/1 labels.

    With `sigma`, the squared width is `width · 2 σ²`, whatever the distances between the rows.
    """

    def make() -> tuple[KernelMap, s2dhmlr.Problem]:
        rows = data.anchors(anchors)
        kernel_map = kernel.init(rows, width, normalize)
        if sigma is not None:
            kernel_map = kernel_map._replace(gamma=jnp.float32(1 / (2 * width * sigma**2)))
            kernel_map = kernel.centre(kernel_map, rows)[0]
        start: Any = kernel_map, rows
        if data.layout.mesh is not None:
            start = jax.device_get(start)  # so that each host's copy is taken as the same
        program = quickly_compiled(prepare, 5) if len(data) <= FEW_ROWS else prepare
        with streaming(data.streamed):
            return program(*start, *data.matrices(), data.layout.mesh)

    return data.keep((anchors, width, normalize, sigma), make)


@partial(jit, static_argnames="mesh")
def prepare(
    kernel_map: KernelMap,
    anchors: Array,
    features: Array,
    labels: LabelMatrix,
    rows: Array,
    mesh: Mesh | None = None,
) -> tuple[KernelMap, s2dhmlr.Problem]:
    """Two steps as one program, since a second would copy the kernel matrix."""
    sample = kernel.apply(kernel_map, anchors)
    kernel_map, values = kernel.centre(kernel_map, features, rows=rows, mesh=mesh)
    return kernel_map, s2dhmlr.prepare(values, labels, sample=sample, rows=rows, mesh=mesh)
