"""The loss of the deep hashing network (Zhu et al., 2016), on a head."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.methods._baselines import head


def loss(outputs: Array, similar: Array, quantization: float) -> Array:
    """`softplus(θ) − s θ` with `θ = uᵢ·uⱼ / 2`, plus `log cosh(|u| − 1)`. u is tanh(outputs)."""
    codes = jnp.tanh(outputs)
    theta = dot(codes, codes.T) / 2
    pairs = jax.nn.softplus(theta) - similar * theta
    return pairs.mean() + quantization * jnp.log(jnp.cosh(jnp.abs(codes) - 1)).mean()


METHOD = head.pairwise("DHN", loss, quantization=0.1)
