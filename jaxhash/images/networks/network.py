"""What a whole network declares, and one step of its training."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, UInt8

from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.methods.descent import adam


class Network(NamedTuple):
    """A row of the table of networks. Its hash function takes `as_images` of its rows."""

    function: type
    start: Callable[..., Any]  # (key, pixels, bits, pretrained ResNet) gives a hash function
    rates: Callable[[Any], Any]  # from that start, each weight's share of the learning rate
    loss: Callable[[Array, Array], Array]  # of the outputs and the similar pairs
    size: int  # of the images; fixed unless there is a backbone
    steps: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    backbone: str | None = None  # the default one


def as_images(rows: Float[Array, "items values"]) -> Float[Array, "items size size 3"]:
    """Square RGB images, from rows of their levels, which run from 0 to 255."""
    size = isqrt(rows.shape[1] // 3)
    return rows.reshape(len(rows), size, size, 3).astype(jnp.float32)


def optimiser(network: Network) -> optax.GradientTransformation:
    return adam(network.steps, network.learning_rate, network.weight_decay)


@partial(jit, static_argnames="network", donate_argnames=("function", "state"))
def step(
    network: Network,
    rates: Any,
    function: Any,
    state: Any,
    pixels: UInt8[Array, "batch size size 3"],
    labels: LabelMatrix,
) -> tuple[Any, Any, Array]:
    """The new hash function and optimiser's state, and the loss over all pairs of the batch."""

    def loss(function: Any) -> Array:
        return network.loss(function(pixels.reshape(len(pixels), -1)), shared(labels, labels))

    value, gradient = jax.value_and_grad(loss)(function)
    change, state = optimiser(network).update(gradient, state, function)
    return optax.apply_updates(function, jax.tree.map(jnp.multiply, rates, change)), state, value
