"""The RBF anchor map, which turns features into the paper's V."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhash._arrays import Scalar, dot, map_blocks

__all__ = ["KernelMap", "apply", "centre", "init"]


class KernelMap(NamedTuple):
    """`v(x) = exp(−gamma ‖x − anchors‖²) − mean`, for x at unit length if `normalize`."""

    anchors: Float[Array, "anchors features"]
    gamma: Float[Array, ""]
    mean: Float[Array, " anchors"]
    normalize: Bool[Array, ""]


@jax.jit
def init(
    rows: Float[Array, "anchors features"], width: Scalar = 1.0, normalize: bool = True
) -> KernelMap:
    """A map anchored at `rows`, with `gamma = 1 / (width · their mean squared distance)`.

    It is centred on the anchors, which `centre` corrects to the training rows.
    """
    anchors = _scaled(rows, normalize)
    spread = 2 * jnp.var(anchors, axis=0, ddof=min(1, len(rows) - 1)).sum()
    gamma = 1 / (width * jnp.where(spread > 0, spread, 1))
    values = _similarities(anchors, anchors, gamma)
    return KernelMap(anchors, gamma, values.mean(0), jnp.asarray(normalize))


@jax.jit
def apply(
    kernel: KernelMap, features: Float[Array, "items features"]
) -> Float[Array, "items anchors"]:
    """The kernel features of each row."""

    def block(rows: Array) -> Array:
        rows = _scaled(rows, kernel.normalize)
        return _similarities(rows, kernel.anchors, kernel.gamma) - kernel.mean

    return map_blocks(block, features)


@jax.jit
def centre(
    kernel: KernelMap, features: Float[Array, "items features"]
) -> tuple[KernelMap, Float[Array, "items anchors"]]:
    """The map centred on the training rows, and their kernel features.

    >>> features = jax.random.normal(jax.random.key(0), (50, 4))
    >>> kernel, values = centre(init(features[:10]), features)
    >>> values.shape, bool(abs(values.mean(0)).max() < 1e-6)
    ((50, 10), True)
    """
    values = apply(kernel, features)
    shift = values.mean(0)
    return kernel._replace(mean=kernel.mean + shift), values - shift


def _scaled(rows: Array, normalize: bool | Array) -> Array:
    """Rows as floats, at unit length if asked. A row of zeros stays so."""
    rows = rows.astype(jnp.promote_types(rows.dtype, jnp.float32))
    peak = jnp.abs(rows).max(1, keepdims=True)
    bounded = rows / jnp.where(peak > 0, peak, 1)  # so that no square overflows or vanishes
    length = jnp.linalg.norm(bounded, axis=1, keepdims=True)
    return jnp.where(normalize, bounded / jnp.maximum(length, 1), rows)


def _similarities(rows: Array, anchors: Array, gamma: Array) -> Array:
    origin = anchors.mean(0)  # measuring from here keeps the expansion below from cancelling
    rows, anchors = rows - origin, anchors - origin
    lengths = jnp.sum(rows**2, axis=1, keepdims=True) + jnp.sum(anchors**2, axis=1)
    return jnp.exp(-gamma * jnp.maximum(lengths - 2 * dot(rows, anchors.T), 0))
