"""The loss of the deep hashing network (Zhu et al., 2016), on a head."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.methods._baselines.terms import pair_losses
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


def loss(outputs: Array, similar: Array, quantization: float) -> Array:
    """`softplus(θ) − s θ` with `θ = uᵢ·uⱼ / 2`, plus `log cosh(|u| − 1)`. u is tanh(outputs)."""
    codes = jnp.tanh(outputs)
    pairs = pair_losses(dot(codes, codes.T) / 2, similar)
    return pairs.mean() + quantization * jnp.log(jnp.cosh(jnp.abs(codes) - 1)).mean()


@define_head("DHN (head on fixed features)", version="2", sparse_labels=True)
def dhn(
    outputs: Array,
    labels: LabelMatrix,
    *,
    quantization: Annotated[float, Option(QUANTIZATION, (0.03, 3))] = 1.0,
) -> Array:
    return loss(outputs, shared(labels, labels), quantization)
