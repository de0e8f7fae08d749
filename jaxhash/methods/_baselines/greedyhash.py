"""The loss of GreedyHash (Su et al., 2018), on a head."""

from typing import Annotated

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxhash.base.arrays import dot, sign
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


def _classifier(key: Array, classes: int, bits: int) -> Array:
    return jax.random.normal(key, (bits, classes)) / bits**0.5


@define_head("GreedyHash (head on fixed features)", version="1", parameters=_classifier)
def greedyhash(
    outputs: Array,
    labels: Array,
    parameters: Array,
    *,
    quantization: Annotated[float, Option(QUANTIZATION, (0.003, 3))] = 0.1,
) -> Array:
    """A linear classifier's cross-entropy on `sgn u`, plus `||u| − 1|³`.

    The gradient passes straight through the sign. A row's labels share its target equally.
    """
    codes = outputs + lax.stop_gradient(sign(outputs) - outputs)
    targets = labels / labels.sum(1, keepdims=True)
    entropy = optax.softmax_cross_entropy(dot(codes, parameters), targets)
    return entropy.mean() + quantization * jnp.mean(jnp.abs(jnp.abs(outputs) - 1) ** 3)
