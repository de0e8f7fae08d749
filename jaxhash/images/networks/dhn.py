"""The deep hashing network (Zhu et al., 2016), with a pretrained ResNet in AlexNet's place."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.compiling import usual_promotion
from jaxhash.images.layers import Convolution, Dense
from jaxhash.images.networks.network import Network, as_images
from jaxhash.images.resnet import ResNet, pooled_features, stem, through_stages
from jaxhash.methods.registry import PAIR_LOSSES

_SAMPLE = 64  # images whose features set the hash layer's scale


class TunedResNet(NamedTuple):
    """Its batch normalisation keeps the pretrained statistics. The loss applies the tanh."""

    backbone: ResNet
    output: Dense

    @usual_promotion
    def __call__(self, features: Array) -> Array:
        maps = stem(self.backbone.stem, as_images(features))
        return self.output(through_stages(self.backbone.stages, maps, first=0).mean(axis=(1, 2)))


def _start(key: Array, pixels: np.ndarray, bits: int, backbone: ResNet) -> TunedResNet:
    features = pooled_features(backbone, pixels[:: max(len(pixels) // _SAMPLE, 1)])
    length = jnp.sqrt(features.var(0).sum()) + 1e-6
    weights = 0.3 * jax.random.normal(key, (backbone.width, bits), jnp.float32) / length
    return TunedResNet(backbone, Dense(weights, -Dense(weights, 0 * weights[0])(features).mean(0)))


def _rates(start: TunedResNet) -> Any:
    """Folding in the normalisation scales each filter differently, so steps follow its size."""

    def relative(layer: Convolution) -> Convolution:
        return Convolution(jnp.sqrt(jnp.mean(layer.kernel**2, axis=(0, 1, 2))), jnp.float32(0.1))

    backbone = jax.tree.map(relative, start.backbone, is_leaf=lambda x: isinstance(x, Convolution))
    return TunedResNet(backbone, Dense(10 * start.output.weights.std(), jnp.float32(0.1)))


NETWORK = Network(
    TunedResNet,
    _start,
    _rates,
    partial(PAIR_LOSSES["dhn"], quantization=0.1),
    size=64,
    steps=600,
    batch_size=64,
    learning_rate=2e-3,
    weight_decay=0.0,
    backbone="resnet18",
)
