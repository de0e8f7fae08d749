"""The losses that the S2D methods descend, on relaxed codes in [−1, 1]."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhash.base.arrays import dot
from jaxhash.base.grouping import sum_by_group
from jaxhash.base.label_matrix import LabelMatrix, mean_of_own, shared

_BINS = 10
_DEPTH = 0.15  # the share of the ranking beyond which a hit counts for less than half
_SHARPNESS = 6.0


def ranking_loss(
    codes: Float[Array, "batch bits"], labels: LabelMatrix, database: Float[Array, "batch bits"]
) -> Float[Array, ""]:
    """One minus a smooth, top-weighted AP, with each row a query for the `database`'s other rows.

    Distances fall into a histogram by linear interpolation (He et al., 2018).
    """
    size, bits = codes.shape
    position = jnp.clip((1 - dot(codes, database.T) / bits) * _BINS / 2, 0, _BINS - 1e-3)
    lower = jnp.floor(position)
    kinds = jnp.where(jnp.eye(size, dtype=bool), 2, shared(labels, labels))  # miss, hit, self
    shape = (size, _BINS + 1, 3)
    slots = jnp.ravel_multi_index(
        (jnp.arange(size)[:, None], lower.astype(int), kinds), shape, "clip"
    )

    def histogram(weights: Array) -> Array:
        return sum_by_group(weights.ravel(), slots.ravel(), math.prod(shape)).reshape(shape)

    moved_up = histogram(position - lower)
    counts = histogram(jnp.ones_like(position)) - moved_up + jnp.roll(moved_up, 1, axis=1)
    hits, items = counts[..., 1], counts[..., 0] + counts[..., 1]
    rank = items.cumsum(1) - items / 2
    weights = hits / (1 + (rank / (_DEPTH * size)) ** 2)
    precision = jnp.sum(weights * _precisions(hits, items), axis=1) / (weights.sum(1) + 1e-6)
    return jnp.mean((1 - precision) * (kinds == 1).any(1))


def class_loss(
    codes: Float[Array, "batch bits"],
    labels: LabelMatrix,
    class_codes: Float[Array, "bits classes"],
) -> Float[Array, ""]:
    """Cross-entropy against a code for each class. It reaches rows with no match in the batch."""
    chances = jax.nn.log_softmax(_SHARPNESS * dot(codes, class_codes) / codes.shape[1])
    return -jnp.mean(mean_of_own(labels, chances))


def expected_ranking_loss(
    codes: Float[Array, "batch bits"], chances: Float[Array, "queries batch"]
) -> Float[Array, ""]:
    """One minus a smooth AP of the first rows, where each pair matches by the given probability."""
    position = (1 - dot(codes[: len(chances)], codes.T) / codes.shape[1]) * _BINS / 2
    bins = jnp.arange(_BINS + 1, dtype=codes.dtype)
    others = 1 - jnp.eye(len(chances), len(codes), dtype=codes.dtype)
    shares = jax.nn.relu(1 - jnp.abs(position[:, None] - bins[None, :, None])) * others[:, None]
    items, hits = shares.sum(2), jnp.sum(shares * chances[:, None], axis=2)
    return 1 - jnp.sum(hits * _precisions(hits, items)) / (hits.sum() + 1e-6)


def _precisions(hits: Array, items: Array) -> Array:
    return (hits.cumsum(1) - hits / 2 + 0.5) / (items.cumsum(1) - items / 2 + 0.5)


def pair_loss(
    codes: Float[Array, "2 batch bits"], related: Bool[Array, "batch batch"], sharpness: float
) -> Array:
    """Cross-entropy of telling each row's partner from the rows that are not `related` to it."""
    unit = codes * lax.rsqrt(jnp.sum(codes**2, axis=2, keepdims=True) + 1e-12)
    ignored = related & ~jnp.eye(codes.shape[1], dtype=bool)
    logits = jnp.where(ignored, -1e9, sharpness * dot(unit[0], unit[1].T))
    return -jnp.diag(jax.nn.log_softmax(logits, 0) + jax.nn.log_softmax(logits, 1)).mean() / 2
