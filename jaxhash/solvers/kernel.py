"""The RBF anchor map, which turns features into the paper's V."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhash.base.arrays import Scalar, dot, map_blocks, scale_rows

__all__ = ["KernelMap", "apply", "centre", "init"]


class KernelMap(NamedTuple):
    """`v(x) = exp(log_scale − gamma ‖x − anchors‖²) − mean`, for x at unit length if `normalize`.

    `log_scale` is zero until refinement moves anchors so far that their values would underflow.
    """

    anchors: Float[Array, "anchors features"]
    gamma: Float[Array, ""]
    log_scale: Float[Array, " anchors"]
    mean: Float[Array, " anchors"]
    origin: Float[Array, " features"]  # a point among the data
    normalize: Bool[Array, ""]


@jax.jit
def init(
    rows: Float[Array, "anchors features"], width: Scalar = 1.0, normalize: bool = True
) -> KernelMap:
    """A map anchored at `rows`, with `gamma = 1 / (width · their mean squared distance)`.

    It is centred on the anchors, which `centre` corrects to the training rows.
    """
    anchors = scale_rows(rows, normalize)
    spread = 2 * jnp.var(anchors, axis=0, ddof=min(1, len(rows) - 1)).sum()
    gamma = 1 / (width * jnp.where(spread > 0, spread, 1))
    zeros = jnp.zeros(len(anchors), anchors.dtype)
    kernel = KernelMap(anchors, gamma, zeros, zeros, anchors.mean(0), jnp.asarray(normalize))
    return kernel._replace(mean=_similarities(kernel, anchors).mean(0))


@jax.jit
def apply(
    kernel: KernelMap, features: Float[Array, "items features"]
) -> Float[Array, "items anchors"]:
    """The kernel features of each row."""

    def block(rows: Array) -> Array:
        return _similarities(kernel, scale_rows(rows, kernel.normalize)) - kernel.mean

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


def _similarities(kernel: KernelMap, rows: Array) -> Array:
    origin = kernel.origin  # measuring from here keeps the expansion below from cancelling
    rows, anchors = rows - origin, kernel.anchors - origin
    per_anchor = kernel.log_scale - kernel.gamma * jnp.sum(anchors**2, axis=1)
    per_row = kernel.gamma * jnp.sum(rows**2, axis=1, keepdims=True)
    exponent = dot(rows, 2 * kernel.gamma * anchors.T) + per_anchor - per_row
    return jnp.exp(jnp.minimum(exponent, kernel.log_scale))
