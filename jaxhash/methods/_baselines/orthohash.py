"""The loss of OrthoHash (Hoe et al., 2021), on a head whose outputs are batch-normalised."""

from typing import Annotated

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxhash.base.arrays import dot
from jaxhash.methods._baselines.centres import hash_centres
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import Option


@define_head(
    "OrthoHash (head on fixed features)",
    version="1",
    constants=hash_centres,
    batch_norm=True,
)
def orthohash(
    outputs: Array,
    labels: Array,
    constants: Array,
    *,
    margin: Annotated[float, Option("by how much an item must prefer its class", (0.1, 0.6))] = 0.2,
    scale: Annotated[float, Option("the factor on the similarities", positive=True)] = 8.0,
) -> Array:
    """Cross-entropy of `scale · (cos(u, centre) − margin · y)`, against y scaled to sum 1."""
    centres = constants / outputs.shape[1] ** 0.5
    unit = outputs * lax.rsqrt(jnp.sum(outputs**2, axis=1, keepdims=True) + 1e-12)
    logits = scale * (dot(unit, centres.T) - margin * labels)
    return optax.softmax_cross_entropy(logits, labels / labels.sum(1, keepdims=True)).mean()
