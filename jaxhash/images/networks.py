"""DSH and DHN as they were published: whole networks, which learn from pixels."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhash.base.compiling import usual_settings
from jaxhash.images.layers import Convolution, Dense, pool
from jaxhash.images.resnet import Block, ResNet, pooled_features, stem, through_stages
from jaxhash.methods.registry import PAIR_LOSSES


class WholeNetwork(NamedTuple):
    """A row of the table of networks. Its hash function takes `_as_images` of its rows."""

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


def _as_images(rows: Float[Array, "items values"]) -> Float[Array, "items size size 3"]:
    """Square RGB images, from rows of their levels, which run from 0 to 255."""
    size = isqrt(rows.shape[1] // 3)
    return rows.reshape(len(rows), size, size, 3).astype(jnp.float32)


# Deep supervised hashing (Liu et al., 2016): its own small network, from random weights.

_UNIT = 64  # levels of grey, so that activations are near 1
_NORMALISATION = 5e-5 * _UNIT**2, 0.75  # α, in that unit, and β


class SmallNetwork(NamedTuple):
    mean_image: Float[Array, "32 32 3"]
    convolutions: tuple[Convolution, ...]
    hidden: Dense
    output: Dense

    @usual_settings
    def __call__(self, features: Array) -> Array:
        first, second, third = self.convolutions
        maps = (_as_images(features) - self.mean_image) / _UNIT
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


def _dsh_start(key: Array, pixels: np.ndarray, bits: int, backbone: None) -> SmallNetwork:
    shapes = (5, 5, 3, 32), (5, 5, 32, 32), (5, 5, 32, 64), (4 * 4 * 64, 500), (500, bits)
    *convolutions, hidden, output = (
        (jax.nn.initializers.he_normal()(key, shape, jnp.float32), jnp.zeros(shape[-1], "f4"))
        for key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    )
    layers = tuple(Convolution(*layer) for layer in convolutions)
    return SmallNetwork(jnp.asarray(pixels.mean(0), "f4"), layers, Dense(*hidden), Dense(*output))


def _dsh_rates(start: SmallNetwork) -> Any:
    return jax.tree.map(lambda _: 1.0, start)._replace(mean_image=0.0)


_DSH = WholeNetwork(
    SmallNetwork,
    _dsh_start,
    _dsh_rates,
    partial(PAIR_LOSSES["dsh"], quantization=0.01),
    size=32,
    steps=8000,
    batch_size=100,
    learning_rate=2e-3,
    weight_decay=0.1,
)


# The deep hashing network (Zhu et al., 2016), with a pretrained ResNet in AlexNet's place.

_SAMPLE = 64  # images whose features set the hash layer's scale


class TunedResNet(NamedTuple):
    """Its batch normalisation keeps the pretrained statistics. The loss applies the tanh."""

    backbone: ResNet
    output: Dense

    @usual_settings
    def __call__(self, features: Array) -> Array:
        maps = stem(self.backbone.stem, _as_images(features))
        return self.output(through_stages(self.backbone.stages, maps, first=0).mean(axis=(1, 2)))


def _dhn_start(key: Array, pixels: np.ndarray, bits: int, backbone: ResNet) -> TunedResNet:
    features = pooled_features(backbone, pixels[:: max(len(pixels) // _SAMPLE, 1)])
    length = jnp.sqrt(features.var(0).sum()) + 1e-6
    weights = 0.3 * jax.random.normal(key, (backbone.width, bits), jnp.float32) / length
    return TunedResNet(backbone, Dense(weights, -Dense(weights, 0 * weights[0])(features).mean(0)))


def _dhn_rates(start: TunedResNet) -> Any:
    """Folding in the normalisation scales each filter differently, so steps follow its size."""

    def relative(layer: Convolution) -> Convolution:
        return Convolution(jnp.sqrt(jnp.mean(layer.kernel**2, axis=(0, 1, 2))), jnp.float32(0.1))

    backbone = jax.tree.map(relative, start.backbone, is_leaf=lambda x: isinstance(x, Convolution))
    return TunedResNet(backbone, Dense(10 * start.output.weights.std(), jnp.float32(0.1)))


_DHN = WholeNetwork(
    TunedResNet,
    _dhn_start,
    _dhn_rates,
    partial(PAIR_LOSSES["dhn"], quantization=0.1),
    size=64,
    steps=600,
    batch_size=64,
    learning_rate=2e-3,
    weight_decay=0.0,
    backbone="resnet18",
)


NETWORKS = {"dsh": _DSH, "dhn": _DHN}
PARTS = (SmallNetwork, TunedResNet, ResNet, Block, Convolution, Dense)  # which model files name
