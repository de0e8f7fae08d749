"""A small network on fixed features, trained on a pairwise loss.

DHN and DSH were published as whole networks on images. These heads keep only their losses. The
hidden layer is as wide as the kernel map, so that encoding costs what the kernel methods' does,
and the steps, batches and input noise are those of `s2d-refine`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot
from jaxhash.base.compiling import jit, usual_promotion
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.training.descent import adam, default_steps, floats_drawn, noisy_batches, scarcity
from jaxhash.training.functions import LinearHash
from jaxhash.training.linear import centre
from jaxhash.training.method import ROW_OPTIONS, Method, Trained, count, non_negative, positive
from jaxhash.training.needs import Need, Settings, for_labels, for_linear
from jaxhash.training.training_set import TrainingSet

PairLoss = Callable[[Array, Array, float], Array]  # outputs, similar pairs, quantization weight


class Head(NamedTuple):
    """One hidden layer of ReLUs."""

    hidden: LinearHash
    projection: Float[Array, "hidden bits"]
    intercept: Float[Array, " bits"]

    @usual_promotion
    def __call__(self, features: Array) -> Array:
        return dot(jax.nn.relu(self.hidden(features)), self.projection) + self.intercept


@partial(jit, static_argnames=("loss", "bits", "hidden", "steps"))
def fit_head(
    loss: PairLoss,
    key: Array,
    features: Array,
    labels: LabelMatrix,
    bits: int,
    hidden: int,
    steps: int,
    normalize: bool,
    learning_rate: float,
    weight_decay: float,
    quantization: float,
    noise: float,
) -> tuple[Head, Array]:
    """The trained head, and the loss at each step."""
    centred, mean = centre(features, normalize)
    scale = lax.rsqrt(jnp.maximum(jnp.mean(centred**2), 1e-30))
    first, second, batches = jax.random.split(key, 3)
    normal = partial(jax.nn.initializers.lecun_normal(), dtype=centred.dtype)
    zeros = partial(jnp.zeros, dtype=centred.dtype)
    weights = normal(first, (len(mean), hidden)), normal(second, (hidden, bits))
    start = weights[0], zeros(hidden), weights[1], zeros(bits)
    optimiser = adam(steps, learning_rate, weight_decay)
    noise *= scarcity(hidden, len(features))
    draws, batch = noisy_batches(batches, scale * centred, noise, steps)

    def batch_loss(layers: Any, draw: Array) -> Array:
        rows, noisy = batch(draw)
        outputs = dot(jax.nn.relu(dot(noisy, layers[0]) + layers[1]), layers[2]) + layers[3]
        return loss(outputs, shared(labels[rows], labels[rows]), quantization)

    def step(carry: Any, draw: Array) -> tuple[Any, Array]:
        layers, state = carry
        value, gradient = jax.value_and_grad(batch_loss)(layers, draw)
        updates, state = optimiser.update(gradient, state, layers)
        return (optax.apply_updates(layers, updates), state), value

    (layers, _), losses = lax.scan(step, (start, optimiser.init(start)), draws)
    layer = LinearHash(jnp.asarray(normalize), mean, scale * layers[0], layers[1])
    return Head(layer, *layers[2:]), losses


def _need(data: TrainingSet, bits: int, settings: Settings) -> Need:
    layer = for_linear(data, bits, settings, units=settings["hidden"])
    return layer.plus(*for_labels(data)).plus(fixed=floats_drawn(settings["steps"]))


def method(title: str, loss: PairLoss, quantization: float) -> Method:
    """The head that descends `loss`, with its published weight for `quantization`."""

    def train(
        key: Array, data: TrainingSet, bits: int, *, steps: int | None, **options: Any
    ) -> Trained:
        rows, steps = (data.device_features, data.device_labels), steps or default_steps(len(data))
        head, losses = fit_head(loss, key, *rows, bits, steps=steps, **options)
        return Trained(head, history={"loss": losses})

    options = {
        "learning_rate": positive(3e-3, search=(3e-4, 1e-2)),
        "weight_decay": non_negative(0.1, search=(0.01, 3)),
        "quantization": non_negative(quantization, search=(quantization / 30, quantization * 3)),
        "noise": non_negative(0.3, search=(0.1, 1.5)),
        "hidden": count(1000),
        "steps": count(None),
        **ROW_OPTIONS,
    }
    return Method(f"{title} (head on fixed features)", train, Head, _need, options)
