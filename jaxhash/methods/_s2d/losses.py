"""The losses that refinement descends, on relaxed codes in [−1, 1]."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot

_BINS = 10
_DEPTH = 0.15  # the share of the ranking beyond which a hit counts for less than half
_SHARPNESS = 6.0


def ranking_loss(
    codes: Float[Array, "batch bits"], labels: Float[Array, "batch classes"]
) -> Float[Array, ""]:
    """One minus a smooth, top-weighted AP, with each row a query for the others.

    Distances fall into a histogram by linear interpolation (He et al., 2018).
    """
    size, bits = codes.shape
    position = jnp.clip((1 - dot(codes, codes.T) / bits) * _BINS / 2, 0, _BINS - 1e-3)
    lower = jnp.floor(position)
    kinds = jnp.where(jnp.eye(size, dtype=bool), 2, dot(labels, labels.T) > 0)  # miss, hit, self
    shape = (size, _BINS + 1, 3)
    slots = jnp.ravel_multi_index(
        (jnp.arange(size)[:, None], lower.astype(int), kinds), shape, "clip"
    )

    def histogram(weights: Array | float) -> Array:
        empty = jnp.zeros(size * (_BINS + 1) * 3, codes.dtype)
        weights = jnp.broadcast_to(weights, slots.shape).ravel()
        return empty.at[slots.ravel()].add(weights, mode="promise_in_bounds").reshape(shape)

    moved_up = histogram(position - lower)
    counts = histogram(1.0) - moved_up + jnp.roll(moved_up, 1, axis=1)
    hits, items = counts[..., 1], counts[..., 0] + counts[..., 1]
    found, rank = hits.cumsum(1) - hits / 2, items.cumsum(1) - items / 2
    weights = hits / (1 + (rank / (_DEPTH * size)) ** 2)
    precision = jnp.sum(weights * (found + 0.5) / (rank + 0.5), axis=1) / (weights.sum(1) + 1e-6)
    return jnp.mean((1 - precision) * (kinds == 1).any(1))


def class_loss(
    codes: Float[Array, "batch bits"],
    labels: Float[Array, "batch classes"],
    class_codes: Float[Array, "bits classes"],
) -> Float[Array, ""]:
    """Cross-entropy against a code for each class. It reaches rows with no match in the batch."""
    chances = jax.nn.log_softmax(_SHARPNESS * dot(codes, class_codes) / codes.shape[1])
    return -jnp.mean(jnp.sum(chances * labels, axis=1) / jnp.maximum(labels.sum(1), 1))
