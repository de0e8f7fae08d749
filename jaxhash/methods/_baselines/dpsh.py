"""The loss of deep pairwise-supervised hashing (Li et al., 2016), on a head."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot, sign
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


@define_head("DPSH (head on fixed features)", version="2")
def dpsh(
    outputs: Array,
    labels: Array,
    *,
    quantization: Annotated[float, Option(QUANTIZATION, (0.03, 3))] = 1.0,
) -> Array:
    """`softplus(θ) − s θ` with `θ = uᵢ·uⱼ / 2`, plus `(u − sgn u)²`."""
    theta, similar = dot(outputs, outputs.T) / 2, dot(labels, labels.T) > 0
    pairs = jax.nn.softplus(theta) - similar * theta
    return pairs.mean() + quantization * jnp.mean((outputs - sign(outputs)) ** 2)
