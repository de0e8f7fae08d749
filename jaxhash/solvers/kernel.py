"""The RBF anchor map, which turns features into the paper's V."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxhash.base.arrays import Scalar, dot, fold_blocks, map_blocks, namespace
from jaxhash.base.blocks import by_row, total
from jaxhash.base.compiling import jit
from jaxhash.base.grouping import sum_by_group
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.base.scaling import Normalize, as_field, scale_rows
from jaxhash.base.sharding import BY_ROW, SHARED, on_shards

__all__ = ["KernelMap", "apply", "centre", "init", "move"]


class KernelMap(NamedTuple):
    """`v(x) = exp(log_scale − gamma ‖x − anchors‖²) − mean`, for x at unit length if `normalize`.

    Attributes:
        anchors: the points whose similarity to x is measured.
        gamma: the inverse of the kernel's squared width.
        log_scale: zero, until refinement moves anchors so far that their values would underflow.
        mean: what centres the values.
        origin: a point among the data, from which distances are computed without cancelling.
        normalize: whether rows are scaled to unit length. If `fit` standardised the columns, it
            holds their centres and spreads too.

    >>> init(jnp.eye(2)).gamma.item()
    0.5
    """

    anchors: Float[Array, "anchors features"]
    gamma: Float[Array, ""]
    log_scale: Float[Array, " anchors"]
    mean: Float[Array, " anchors"]
    origin: Float[Array, " features"]
    normalize: Normalize

    def __call__(self, features: Array) -> Array:
        return apply(self, features)


class Expanded(NamedTuple):
    """A `KernelMap` with all that depends on the anchors alone worked out, in JAX or NumPy."""

    weights: Float[Array, "features anchors"]
    per_anchor: Float[Array, " anchors"]
    gamma: Float[Array, ""]
    log_scale: Float[Array, " anchors"]
    mean: Float[Array, " anchors"]
    origin: Float[Array, " features"]
    normalize: Normalize

    @classmethod
    def of(cls, kernel: KernelMap) -> "Expanded":
        anchors = kernel.anchors - kernel.origin  # so that the expanded square does not cancel
        per_anchor = kernel.log_scale - kernel.gamma * (anchors**2).sum(1)
        weights = 2 * kernel.gamma * anchors.T
        if isinstance(weights, Array):  # or XLA would make them again for each block of rows
            weights = lax.optimization_barrier(weights)
        return cls(weights, per_anchor, *kernel[1:])

    def __call__(self, features: Array) -> Array:
        return self.uncentred(scale_rows(features, self.normalize)) - self.mean

    def uncentred(self, rows: Array) -> Array:
        xp, rows = namespace(rows, self.weights), rows - self.origin
        per_row = self.gamma * (rows**2).sum(1, keepdims=True)
        exponents = dot(rows, self.weights) + self.per_anchor - per_row
        return xp.exp(xp.minimum(exponents, self.log_scale))


@jit
def init(
    rows: Float[Array, "anchors features"], width: Scalar = 1.0, normalize: bool = True
) -> KernelMap:
    """A map anchored at `rows`, with `gamma = 1 / (width · their mean squared distance)`.

    Args:
        rows: the anchors, usually a sample of the training rows.
        width: the kernel's width, in mean squared distances.
        normalize: whether to scale every row to unit length.

    Returns:
        A map that is centred on the anchors, which `centre` corrects to the training rows.

    >>> init(jnp.eye(2), width=2.0).gamma.item()
    0.25
    """
    anchors = scale_rows(rows, normalize)
    spread = 2 * jnp.var(anchors, axis=0, ddof=min(1, len(rows) - 1)).sum()
    gamma = 1 / (width * jnp.where(spread > 0, spread, 1))
    zeros = jnp.zeros(len(anchors), anchors.dtype)
    kernel = KernelMap(anchors, gamma, zeros, zeros, anchors.mean(0), as_field(normalize))
    return kernel._replace(mean=Expanded.of(kernel).uncentred(anchors).mean(0))


@jit
def move(
    kernel: KernelMap,
    features: Float[Array, "items features"],
    labels: LabelMatrix,
    anchor_labels: LabelMatrix,
    narrowing: Scalar = 0.5,
) -> KernelMap:
    """Move each anchor to the mean of its rows, and narrow the kernel: a step of k-means by class.

    A row belongs to the nearest of the anchors that share a label with it, so a row with no label
    belongs to none. An anchor with no rows stays where it is.

    Args:
        kernel: the map, as from `init`.
        features: the training rows, or a sample of them.
        labels: theirs, in 0/1 `(items, classes)`.
        anchor_labels: those of the anchors, `(anchors, classes)`.
        narrowing: the factor on the kernel's width.

    Returns:
        A map that is centred on the old anchors, which `centre` corrects to the training rows.

    >>> features, labels = jnp.array([[0.0], [4.0], [3.0], [6.0]]), jnp.tile(jnp.eye(2), (2, 1))
    >>> move(init(features[:2], normalize=False), features, labels, labels[:2]).anchors.tolist()
    [[1.5], [5.0]]
    """
    anchors = kernel.anchors - kernel.origin[None]
    count, halves = len(anchors), jnp.sum(anchors**2, 1)[None] / 2

    def add(totals: tuple[Array, Array], start: Array, size: int) -> tuple[Array, Array]:
        take = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        rows = scale_rows(take(features), kernel.normalize) - kernel.origin[None]
        allowed = shared(jax.tree.map(take, labels), anchor_labels)
        closeness = jnp.where(allowed, dot(rows, anchors.T) - halves, -jnp.inf)
        nearest = jnp.where(allowed.any(1), closeness.argmax(1), count)  # past the end is dropped
        sums, sizes = totals
        return sums + sum_by_group(rows, nearest, count), sizes.at[nearest].add(1, mode="drop")

    zeros = jnp.zeros_like(anchors), jnp.zeros((count, 1), jnp.int32)
    sums, sizes = fold_blocks(add, zeros, len(features), sum(anchors.shape))
    means = kernel.origin[None] + sums / jnp.maximum(sizes, 1).astype(sums.dtype)
    moved = kernel._replace(
        anchors=jnp.where(sizes > 0, means, kernel.anchors), gamma=kernel.gamma / narrowing
    )
    return moved._replace(mean=Expanded.of(moved).uncentred(kernel.anchors).mean(0))


@jit
def apply(
    kernel: KernelMap, features: Float[Array, "items features"]
) -> Float[Array, "items anchors"]:
    """The kernel features v(x) of each row, computed in blocks that suit the device.

    Args:
        kernel: the map.
        features: the rows x.

    Returns:
        A value for each row and anchor.

    >>> [round(value, 3) for value in apply(init(jnp.eye(2)), jnp.eye(2))[0].tolist()]
    [0.316, -0.316]
    """
    return map_blocks(Expanded.of(kernel).__call__, features, sum(kernel.anchors.shape))


@partial(jit, static_argnames="mesh")
def centre(
    kernel: KernelMap,
    features: Float[Array, "items features"],
    *,
    rows: Int[Array, " items"] | None = None,
    mesh: Mesh | None = None,
) -> tuple[KernelMap, Float[Array, "items anchors"]]:
    """Centre a map on the training rows.

    Args:
        kernel: the map, as from `init`.
        features: the training rows.
        rows: their numbers, where −1 marks a row that is only padding.
        mesh: the devices, along an axis named "rows", among which the rows are divided.

    Returns:
        The centred map, and V, the rows' kernel features. Padding gets zeros.

    >>> features = jax.random.normal(jax.random.key(0), (50, 4))
    >>> kernel, values = centre(init(features[:10]), features)
    >>> values.shape, bool(abs(values.mean(0)).max() < 1e-6)
    ((50, 10), True)
    """
    rows = jnp.arange(len(features)) if rows is None else rows
    return centre_values(kernel, apply_on_mesh(kernel, features, mesh), rows, mesh)


@partial(jit, static_argnames="mesh")
def apply_on_mesh(kernel: KernelMap, features: Array, mesh: Mesh | None) -> Array:
    """`apply`, for rows that may be divided among devices or streamed."""
    return by_row(on_shards(apply, mesh, (SHARED, BY_ROW), BY_ROW), kernel, features)


def centre_values(
    kernel: KernelMap, values: Array, rows: Array, mesh: Mesh | None
) -> tuple[KernelMap, Array]:
    """`centre`, from kernel features that are already computed."""
    sums, items = total(_sums, values, rows)
    subtract = on_shards(_subtract, mesh, (BY_ROW, BY_ROW, SHARED), BY_ROW)
    shift = sums / items
    return kernel._replace(mean=kernel.mean + shift), by_row(subtract, values, rows, shift)


def _sums(values: Array, rows: Array) -> tuple[Array, Array]:
    present = (rows >= 0).astype(values.dtype)
    return dot(present, values), present.sum()


def _subtract(values: Array, rows: Array, shift: Array) -> Array:
    """In place, where XLA would make a copy."""

    def block(values: Array, start: Array, size: int) -> Array:
        old, numbers = (lax.dynamic_slice_in_dim(x, start, size) for x in (values, rows))
        new = jnp.where(numbers[:, None] >= 0, old - shift[None], 0)
        return lax.dynamic_update_slice_in_dim(values, new, start, 0)

    return fold_blocks(block, values, *values.shape)
