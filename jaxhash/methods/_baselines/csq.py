"""The loss of central similarity quantization (Yuan et al., 2020), on a head."""

from typing import Annotated

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxhash.base.label_matrix import LabelMatrix, sum_by_row
from jaxhash.methods._baselines.centres import hash_centres
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


def _centres(key: Array, classes: int, bits: int) -> tuple[Array, Array]:
    """The classes' centres, and what breaks a tie in the sum of an item's centres."""
    centre_key, tie_key = jax.random.split(key)
    return hash_centres(centre_key, classes, bits), jax.random.rademacher(tie_key, (bits,)) / 2


@define_head("CSQ (head on fixed features)", version="1", sparse_labels=True, constants=_centres)
def csq(
    outputs: Array,
    labels: LabelMatrix,
    constants: tuple[Array, Array],
    *,
    quantization: Annotated[float, Option(QUANTIZATION, (1e-4, 0.05))] = 1e-3,
) -> Array:
    """Cross-entropy between `(tanh u + 1) / 2` and the item's centre, plus `(|tanh u| − 1)²`."""
    centres, tie_break = constants
    wanted = sum_by_row(labels, centres) + tie_break > 0
    entropy = optax.sigmoid_binary_cross_entropy(2 * outputs, wanted)
    return entropy.mean() + quantization * jnp.mean((jnp.abs(jnp.tanh(outputs)) - 1) ** 2)
