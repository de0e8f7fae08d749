"""The forward pass of a ResNet (He et al., 2016), up to its globally pooled features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from jaxhash.base.compiling import jit

IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)


class Convolution(NamedTuple):
    """A convolution with its batch normalisation folded in."""

    kernel: Float[Array, "height width inputs outputs"]
    bias: Float[Array, " outputs"]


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
    maps = (pixels.astype(jnp.float32) / 255 - IMAGENET_MEAN) / IMAGENET_DEVIATION
    maps = _max_pool(jax.nn.relu(_convolve(network.stem, maps, stride=2)))
    for depth, stage in enumerate(network.stages):
        for position, block in enumerate(stage):
            maps = _residual(block, maps, stride=2 if depth > 0 and position == 0 else 1)
    return maps.mean(axis=(1, 2))


def _residual(block: Block, maps: Array, stride: int) -> Array:
    # In both kinds of block the stride is on the last convolution but one, as in torchvision.
    *reductions, strided, last = block.path
    branch = maps
    for reduction in reductions:
        branch = jax.nn.relu(_convolve(reduction, branch))
    branch = _convolve(last, jax.nn.relu(_convolve(strided, branch, stride)))
    shortcut = maps if block.shortcut is None else _convolve(block.shortcut, maps, stride)
    return jax.nn.relu(branch + shortcut)


def _convolve(layer: Convolution, maps: Array, stride: int = 1) -> Array:
    margin = len(layer.kernel) // 2
    return layer.bias + jax.lax.conv_general_dilated(
        maps,
        layer.kernel,
        window_strides=(stride, stride),
        padding=[(margin, margin)] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )


def _max_pool(maps: Array) -> Array:
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    return jax.lax.reduce_window(maps, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
