"""Deep supervised hashing (Liu et al., 2016): its own small network, from random weights."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhash.base.compiling import usual_promotion
from jaxhash.images.layers import Convolution, Dense, pool
from jaxhash.images.networks.network import Network, as_images
from jaxhash.methods.registry import PAIR_LOSSES

_UNIT = 64  # levels of grey, so that activations are near 1
_NORMALISATION = 5e-5 * _UNIT**2, 0.75  # α, in that unit, and β


class SmallNetwork(NamedTuple):
    mean_image: Float[Array, "32 32 3"]
    convolutions: tuple[Convolution, ...]
    hidden: Dense
    output: Dense

    @usual_promotion
    def __call__(self, features: Array) -> Array:
        first, second, third = self.convolutions
        maps = (as_images(features) - self.mean_image) / _UNIT
        maps = _normalise(pool(jnp.maximum, jax.nn.relu(first(maps)), stride=2, before=0))
        maps = _normalise(_average(jax.nn.relu(second(maps))))
        maps = _average(jax.nn.relu(third(maps)))
        return self.output(jax.nn.relu(self.hidden(maps.reshape(len(maps), -1))))


def _average(maps: Array) -> Array:
    return pool(jnp.add, maps, stride=2, before=0) / 9


def _normalise(maps: Array) -> Array:
    """Local response normalisation, over 3 × 3 positions of one channel."""
    alpha, beta = _NORMALISATION
    return maps * jnp.exp(-beta * jnp.log1p(alpha * pool(jnp.add, maps**2, stride=1) / 9))


def _start(key: Array, pixels: np.ndarray, bits: int, backbone: None) -> SmallNetwork:
    shapes = (5, 5, 3, 32), (5, 5, 32, 32), (5, 5, 32, 64), (4 * 4 * 64, 500), (500, bits)
    *convolutions, hidden, output = (
        (jax.nn.initializers.he_normal()(key, shape, jnp.float32), jnp.zeros(shape[-1], "f4"))
        for key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    )
    layers = tuple(Convolution(*layer) for layer in convolutions)
    return SmallNetwork(jnp.asarray(pixels.mean(0), "f4"), layers, Dense(*hidden), Dense(*output))


def _rates(start: SmallNetwork) -> Any:
    return jax.tree.map(lambda _: 1.0, start)._replace(mean_image=0.0)


NETWORK = Network(
    SmallNetwork,
    _start,
    _rates,
    partial(PAIR_LOSSES["dsh"], quantization=0.01),
    size=32,
    steps=8000,
    batch_size=100,
    learning_rate=2e-3,
    weight_decay=0.1,
)
