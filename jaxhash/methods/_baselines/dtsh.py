"""The loss of deep supervised hashing with triplet labels (Wang et al., 2016), on a head."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import shared
from jaxhash.methods._baselines.terms import distance_to_signs
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


@define_head("DTSH (head on fixed features)", version="1")
def dtsh(
    outputs: Array,
    labels: Array,
    *,
    margin: Annotated[float, Option("by how much a similar item must be preferred", (1, 32))] = 5.0,
    quantization: Annotated[float, Option(QUANTIZATION, (0.01, 3))] = 1.0,
    partners: Annotated[int, Option("the positives, and the negatives, that each row meets")] = 16,
) -> Array:
    """Each row's mean of `softplus(margin + u·uₙ − u·uₚ)`, plus `(u − sgn u)²`.

    A batch has millions of triplets. Its order is random, so a row's positives p and negatives n
    are sampled as the next `partners` of each kind.
    """
    products, similar = dot(outputs, outputs.T), shared(labels, labels)
    rows = jnp.arange(len(outputs), dtype=outputs.dtype)
    priority = 1 + (rows[:, None] - rows) % len(rows)

    def sample(allowed: Array) -> tuple[Array, Array]:
        found, columns = lax.top_k(allowed * priority, min(partners, len(rows)))
        return jnp.take_along_axis(products, columns, axis=1), found > 0

    (positives, is_positive), (negatives, is_negative) = sample(similar), sample(~similar)
    losses = jax.nn.softplus(margin + negatives[:, None] - positives[:, :, None])
    real = is_positive[:, :, None] & is_negative[:, None]
    counts = real.sum((1, 2))
    by_row = jnp.sum(losses * real, axis=(1, 2)) / jnp.maximum(counts, 1)
    triplets = by_row.sum() / jnp.maximum(jnp.count_nonzero(counts), 1)
    return triplets + quantization * distance_to_signs(outputs)
