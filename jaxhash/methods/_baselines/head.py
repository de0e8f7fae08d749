"""A small network on fixed features, trained on a deep method's loss.

DHN, DSH, CSQ and OrthoHash were published as whole networks on images. These heads keep only their
losses. The hidden layer is as wide as the kernel map, so that encoding costs what the kernel
methods' does, and the steps, batches and input noise are those of `s2d-refine`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, map_blocks
from jaxhash.base.compiling import jit, usual_promotion
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.base.scaling import as_field
from jaxhash.methods.contract import (
    ROW_OPTIONS,
    MemoryEstimate,
    Method,
    Option,
    Settings,
    Trained,
    count,
    for_labels,
    for_linear,
    non_negative,
    positive,
)
from jaxhash.methods.descent import (
    adam,
    default_steps,
    descend,
    draw,
    floats_drawn,
    regularisation,
    with_noise,
)
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers.subspace import centre

Loss = Callable[[Array, LabelMatrix], Array]  # of a batch's outputs and labels
MakeLoss = Callable[..., Loss]  # from a key, the classes, the bits and the loss's own options
PairLoss = Callable[[Array, Array, float], Array]  # outputs, similar pairs, quantization weight


class Head(NamedTuple):
    """One hidden layer of ReLUs."""

    hidden: LinearHash
    projection: Float[Array, "hidden bits"]
    intercept: Float[Array, " bits"]

    @usual_promotion
    def __call__(self, features: Array) -> Array:
        return dot(self.hidden(features).clip(min=0), self.projection) + self.intercept


@partial(jit, static_argnames=("make_loss", "standardise", "bits", "hidden", "steps"))
def fit_head(
    make_loss: MakeLoss,
    standardise: bool,
    key: Array,
    features: Array,
    labels: LabelMatrix,
    bits: int,
    hidden: int,
    steps: int,
    normalize: bool,
    learning_rate: float,
    weight_decay: float,
    noise: float,
    **loss_options: float,
) -> tuple[Head, Array]:
    """The trained head, and the loss at each step. It may `standardise` its outputs by batch."""
    loss = make_loss(jax.random.fold_in(key, 3), labels.shape[1], bits, **loss_options)
    centred, mean = centre(features, normalize)
    scale = lax.rsqrt(jnp.maximum(jnp.mean(centred**2), 1e-30))
    first, second, batches = jax.random.split(key, 3)
    normal = partial(jax.nn.initializers.lecun_normal(), dtype=centred.dtype)
    zeros = partial(jnp.zeros, dtype=centred.dtype)
    weights = normal(first, (len(mean), hidden)), normal(second, (hidden, bits))
    start = weights[0], zeros(hidden), weights[1], zeros(bits)
    optimiser = adam(steps, learning_rate, weight_decay)
    noise *= regularisation(hidden, len(features))
    draws = draw(batches, centred.shape, steps, centred.dtype)
    batch = with_noise(scale * centred, noise, draws.table)

    def batch_loss(layers: Any, rows: Array, noise_rows: Array) -> Array:
        noisy = batch(rows, noise_rows)
        outputs = dot(jax.nn.relu(dot(noisy, layers[0]) + layers[1]), layers[2]) + layers[3]
        return loss(jax.nn.standardize(outputs, 0) if standardise else outputs, labels[rows])

    layers, losses = descend(batch_loss, start, optimiser, draws[:2])
    layer = LinearHash(as_field(normalize), mean, scale * layers[0], layers[1])
    head = Head(layer, *layers[2:])
    return _standardised(head, features) if standardise else head, losses


def _standardised(head: Head, features: Array) -> Head:
    """Batch normalisation as it is used after training, with the statistics of all the rows."""
    outputs = map_blocks(lambda rows: head(rows), features)
    scale = lax.rsqrt(outputs.var(0) + 1e-5)
    return Head(head.hidden, scale * head.projection, scale * (head.intercept - outputs.mean(0)))


def _estimate_memory(data: TrainingSet, bits: int, settings: Settings) -> MemoryEstimate:
    layer = for_linear(data, bits, settings, units=settings["hidden"])
    return layer.plus(*for_labels(data)).plus(fixed=floats_drawn(settings["steps"]))


def pairwise(title: str, loss: PairLoss, quantization: float) -> Method:
    """The head that descends `loss`, with its published weight for `quantization`."""

    def make_loss(key: Array, classes: int, bits: int, quantization: float) -> Loss:
        return lambda outputs, labels: loss(outputs, shared(labels, labels), quantization)

    weight = non_negative(quantization, search=(quantization / 30, quantization * 3))
    return method(title, make_loss, quantization=weight)


def method(title: str, make_loss: MakeLoss, standardise: bool = False, **own: Option) -> Method:
    """The head that descends a loss, which has options of its `own`."""

    def train(
        key: Array, data: TrainingSet, bits: int, *, steps: int | None, **options: Any
    ) -> Trained:
        rows, steps = (data.device_features, data.device_labels), steps or default_steps(len(data))
        head, losses = fit_head(make_loss, standardise, key, *rows, bits, steps=steps, **options)
        return Trained(head, history={"loss": losses})

    options = {
        "learning_rate": positive(3e-3, search=(3e-4, 1e-2)),
        "weight_decay": non_negative(0.1, search=(0.01, 3)),
        **own,
        "noise": non_negative(0.3, search=(0.1, 1.5)),
        "hidden": count(1000),
        "steps": count(None),
        **ROW_OPTIONS,
    }
    return Method(f"{title} (head on fixed features)", train, Head, _estimate_memory, options)
