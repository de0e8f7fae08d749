"""The loss of central similarity quantization (Yuan et al., 2020), on a head."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxhash.base.label_matrix import LabelMatrix, sum_by_row
from jaxhash.methods._baselines import head
from jaxhash.methods._baselines.centres import hash_centres
from jaxhash.methods.contract import non_negative


def make_loss(key: Array, classes: int, bits: int, quantization: float) -> head.Loss:
    """Cross-entropy between `(tanh u + 1) / 2` and the item's centre, plus `(|tanh u| − 1)²`."""
    centre_key, tie_key = jax.random.split(key)
    centres = hash_centres(centre_key, classes, bits)
    tie_break = jax.random.rademacher(tie_key, (bits,)) / 2

    def loss(outputs: Array, labels: LabelMatrix) -> Array:
        wanted = sum_by_row(labels, centres) + tie_break > 0
        entropy = optax.sigmoid_binary_cross_entropy(2 * outputs, wanted)
        return entropy.mean() + quantization * jnp.mean((jnp.abs(jnp.tanh(outputs)) - 1) ** 2)

    return loss


METHOD = head.method("CSQ", make_loss, quantization=non_negative(1e-3, search=(1e-4, 0.05)))
