"""From a sample of rows to the kernel map, and from its values to the problem. Both are pure."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxhash.base.arrays import Scalar
from jaxhash.base.compiling import jit
from jaxhash.base.draws import scrambled
from jaxhash.base.label_matrix import LabelMatrix, has_label
from jaxhash.methods import s2dhmlr
from jaxhash.solvers import kernel
from jaxhash.solvers.kernel import KernelMap

MOST_TO_MOVE = 10_240  # rows whose means the anchors move to
_NARROWINGS = 1.0, 0.4  # the factor on the kernel's width, at each move


@partial(jit, static_argnames="anchors")
def moved(
    sample: Array, labels: LabelMatrix, anchors: int, width: Scalar, normalize: Any
) -> KernelMap:
    """A map whose anchors start at the first rows of a random sample, and move twice.

    They move only if the distinct rows outnumber them. A row with no label may be padding.
    """
    start = kernel.init(sample[:anchors], width, normalize)

    def move(kernel_map: KernelMap, narrowing: Array) -> tuple[KernelMap, None]:
        return kernel.move(kernel_map, sample, labels, labels[:anchors], narrowing), None

    end = lax.scan(move, start, jnp.array(_NARROWINGS, start.gamma.dtype))[0]
    has_enough = _distinct(sample, has_label(labels)) > anchors
    return jax.tree.map(partial(jnp.where, has_enough), end, start)


def _distinct(rows: Array, counted: Array) -> Array:
    """How many different rows there are, by a hash of each."""
    words = lax.bitcast_convert_type(rows.astype(jnp.float32), jnp.uint32)
    hashes = scrambled(words + scrambled(jnp.arange(rows.shape[1], dtype=jnp.uint32))).sum(1)
    hashes = jnp.where(counted, hashes, hashes[0])
    return 1 + jnp.count_nonzero(jnp.diff(jnp.sort(hashes)))


@partial(jit, static_argnames="mesh", donate_argnames="values")
def prepare(
    kernel_map: KernelMap,
    anchors: Array,
    values: Array,
    labels: LabelMatrix,
    rows: Array,
    mesh: Mesh | None = None,
) -> tuple[KernelMap, s2dhmlr.Problem]:
    """Centre and factorise as one program, since a second would copy the kernel matrix."""
    sample = kernel.apply(kernel_map, anchors)
    kernel_map, values = kernel.centre_values(kernel_map, values, rows, mesh)
    return kernel_map, s2dhmlr.prepare(values, labels, sample=sample, rows=rows, mesh=mesh)
