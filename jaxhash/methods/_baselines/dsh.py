"""The loss of deep supervised hashing (Liu et al., 2016), on a head."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


def loss(outputs: Array, similar: Array, quantization: float) -> Array:
    """`½ [s D + (1 − s) max(2 L − D, 0)]` with `D = ‖uᵢ − uⱼ‖²`, plus `‖|u| − 1‖₁`."""
    lengths = jnp.sum(outputs**2, axis=1)
    distances = lengths[:, None] + lengths - 2 * dot(outputs, outputs.T)
    pairs = jnp.where(similar, distances, jax.nn.relu(2 * outputs.shape[1] - distances)) / 2
    return pairs.mean() + quantization * jnp.abs(jnp.abs(outputs) - 1).sum(1).mean()


@define_head("DSH (head on fixed features)", version="1", sparse_labels=True)
def dsh(
    outputs: Array,
    labels: LabelMatrix,
    *,
    quantization: Annotated[float, Option(QUANTIZATION, (0.01 / 30, 0.01 * 3))] = 0.01,
) -> Array:
    return loss(outputs, shared(labels, labels), quantization)
