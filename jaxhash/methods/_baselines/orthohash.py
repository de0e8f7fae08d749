"""The loss of OrthoHash (Hoe et al., 2021), on a head whose outputs are batch-normalised."""

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import LabelMatrix, as_dense
from jaxhash.methods._baselines import head
from jaxhash.methods._baselines.centres import hash_centres
from jaxhash.methods.contract import non_negative, positive


def make_loss(key: Array, classes: int, bits: int, margin: float, scale: float) -> head.Loss:
    """Cross-entropy of `scale · (cos(u, centre) − margin · y)`, against y scaled to sum 1."""
    centres = hash_centres(key, classes, bits) / bits**0.5

    def loss(outputs: Array, labels: LabelMatrix) -> Array:
        own = as_dense(labels)
        unit = outputs * lax.rsqrt(jnp.sum(outputs**2, axis=1, keepdims=True) + 1e-12)
        logits = scale * (dot(unit, centres.T) - margin * own)
        return optax.softmax_cross_entropy(logits, own / own.sum(1, keepdims=True)).mean()

    return loss


METHOD = head.method(
    "OrthoHash",
    make_loss,
    standardise=True,
    margin=non_negative(0.2, search=(0.1, 0.6)),
    scale=positive(8.0),
)
