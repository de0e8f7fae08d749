"""The loss of HashNet (Cao et al., 2017), on a head."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import shared
from jaxhash.methods._baselines.terms import pair_losses
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import Option

_STAGES = 10


@define_head("HashNet (head on fixed features)", version="1")
def hashnet(
    outputs: Array,
    labels: Array,
    progress: Array,
    *,
    scale: Annotated[
        float, Option("the factor on the similarities", (0.03, 1), positive=True)
    ] = 0.1,
) -> Array:
    """`softplus(θ) − s θ` with `θ = scale · hᵢ·hⱼ`, where `h = tanh(√stage · u)` nears the sign.

    The similar pairs weigh as much in all as the dissimilar ones.
    """
    stage = jnp.minimum(jnp.floor(_STAGES * progress) + 1, _STAGES)
    codes = jnp.tanh(jnp.sqrt(stage) * outputs)
    theta, similar = scale * dot(codes, codes.T), shared(labels, labels)
    counts = jnp.where(similar, similar.sum(), (~similar).sum())
    return jnp.sum(pair_losses(theta, similar) / counts)
