"""A small network on fixed features, trained on a pairwise loss.

DHN and DSH were published as whole networks on images. These heads keep only their losses. The
hidden layer is as wide as the kernel map, so that encoding costs what the kernel methods' does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxhash._arrays import dot
from jaxhash.methods._descent import BATCH, adam, default_steps
from jaxhash.methods._functions import LinearHash
from jaxhash.methods._linear import centre
from jaxhash.methods._method import ROW_OPTIONS, Method, Trained, count, non_negative, positive
from jaxhash.methods._training_set import TrainingSet

PairLoss = Callable[[Array, Array, float], Array]  # outputs, similar pairs, quantization weight


class Head(NamedTuple):
    """One hidden layer of ReLUs."""

    hidden: LinearHash
    projection: Float[Array, "hidden bits"]
    intercept: Float[Array, " bits"]

    def __call__(self, features: Array) -> Array:
        return dot(jax.nn.relu(self.hidden(features)), self.projection) + self.intercept


@partial(jax.jit, static_argnames=("loss", "bits", "hidden", "steps"))
def fit_head(
    loss: PairLoss,
    key: Array,
    features: Array,
    labels: Array,
    bits: int,
    hidden: int,
    steps: int,
    normalize: bool,
    learning_rate: float,
    weight_decay: float,
    quantization: float,
) -> tuple[Head, Array]:
    """The trained head, and the loss at each step."""
    centred, mean = centre(features, normalize)
    scale = lax.rsqrt(jnp.maximum(jnp.mean(centred**2), 1e-30))
    first, second, batches = jax.random.split(key, 3)
    normal = partial(jax.nn.initializers.lecun_normal(), dtype=centred.dtype)
    zeros = partial(jnp.zeros, dtype=centred.dtype)
    start = (
        normal(first, (len(mean), hidden)),
        zeros(hidden),
        normal(second, (hidden, bits)),
        zeros(bits),
    )
    optimiser = adam(steps, learning_rate, weight_decay)

    def batch_loss(layers: Any, rows: Array) -> Array:
        outputs = dot(jax.nn.relu(dot(scale * centred[rows], layers[0]) + layers[1]), layers[2])
        return loss(outputs + layers[3], dot(labels[rows], labels[rows].T) > 0, quantization)

    def step(carry: Any, rows: Array) -> tuple[Any, Array]:
        layers, state = carry
        value, gradient = jax.value_and_grad(batch_loss)(layers, rows)
        updates, state = optimiser.update(gradient, state, layers)
        return (optax.apply_updates(layers, updates), state), value

    rows = jax.random.randint(batches, (steps, BATCH), 0, len(features))
    (layers, _), losses = lax.scan(step, (start, optimiser.init(start)), rows)
    layer = LinearHash(jnp.asarray(normalize), mean, scale * layers[0], layers[1])
    return Head(layer, *layers[2:]), losses


def method(title: str, loss: PairLoss, quantization: float) -> Method:
    """The head that descends `loss`, with its published weight for `quantization`."""

    def train(
        key: Array, data: TrainingSet, bits: int, *, steps: int | None, **options: Any
    ) -> Trained:
        rows, steps = (data.device_features, data.device_labels), steps or default_steps(len(data))
        head, losses = fit_head(loss, key, *rows, bits, steps=steps, **options)
        return Trained(head, history={"loss": losses})

    options = {
        "learning_rate": positive(3e-3, search=(5e-4, 2e-2)),
        "weight_decay": non_negative(0.1, search=(0.01, 3)),
        "quantization": non_negative(quantization, search=(quantization / 30, quantization * 3)),
        "hidden": count(1000),
        "steps": count(None),
        **ROW_OPTIONS,
    }
    return Method(f"{title} (head on fixed features)", train, Head, options)
