"""The forward pass of a ResNet (He et al., 2016), up to its globally pooled features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from jaxhash.base.arrays import each
from jaxhash.base.compiling import jit
from jaxhash.images.layers import Convolution, pool

IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)


class Block(NamedTuple):
    """A residual block: two convolutions (basic) or three (bottleneck), and any projection."""

    path: tuple[Convolution, ...]
    shortcut: Convolution | None


class ResNet(NamedTuple):
    """The weights. Every stage but the first starts by halving the resolution."""

    stem: Convolution
    stages: tuple[tuple[Block, ...], ...]

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.stages[-1][-1].path[-1].bias)


@jit
def pooled_features(
    network: ResNet, pixels: UInt8[Array, "images height width 3"]
) -> Float[Array, "images features"]:
    """The mean of the last stage over positions, for RGB images."""

    def early(image: Array) -> Array:
        return through_stages(network.stages[:2], stem(network.stem, image[None]), first=0)[0]

    return through_stages(network.stages[2:], each(early, pixels), first=2).mean(axis=(1, 2))


def stem(layer: Convolution, pixels: Array) -> Array:
    """From levels between 0 and 255 to the first stage's input."""
    maps = (pixels.astype(jnp.float32) / 255 - IMAGENET_MEAN) / IMAGENET_DEVIATION
    return pool(jnp.maximum, jax.nn.relu(layer(maps, stride=2)), stride=2)


def through_stages(stages: tuple[tuple[Block, ...], ...], maps: Array, first: int) -> Array:
    """Consecutive stages, from the one with the number `first`."""
    for depth, stage in enumerate(stages, first):
        for position, block in enumerate(stage):
            maps = _residual(block, maps, stride=2 if depth > 0 and position == 0 else 1)
    return maps


def _residual(block: Block, maps: Array, stride: int) -> Array:
    # In both kinds of block the stride is on the last convolution but one, as in torchvision.
    *reductions, strided, last = block.path
    branch = maps
    for reduction in reductions:
        branch = jax.nn.relu(reduction(branch))
    branch = last(jax.nn.relu(strided(branch, stride)))
    return jax.nn.relu(branch + (maps if block.shortcut is None else block.shortcut(maps, stride)))
