"""Convolutions and pools, in the forms that XLA runs fastest, also backwards."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot

_SMALL_MAP = 5  # up to this side, XLA's convolution on a CPU is up to 50 times slower than patches


class Convolution(NamedTuple):
    """With any batch normalisation folded in, and padding that keeps the size."""

    kernel: Float[Array, "side side inputs outputs"]
    bias: Float[Array, " outputs"]

    def __call__(self, maps: Float[Array, "images height width inputs"], stride: int = 1) -> Array:
        native, patches = (partial(way, stride=stride) for way in (_native, _by_patches))
        if maps.shape[1] > _SMALL_MAP * stride:
            return native(maps, self.kernel) + self.bias
        return lax.platform_dependent(maps, self.kernel, cpu=patches, default=native) + self.bias


class Dense(NamedTuple):
    weights: Float[Array, "inputs outputs"]
    bias: Float[Array, " outputs"]

    def __call__(self, rows: Array) -> Array:
        return dot(rows, self.weights) + self.bias


def pool(
    combine: Callable[[Array, Array], Array], maps: Array, stride: int, before: int = 1
) -> Array:
    """Combine 3 × 3 windows, of maps with `before` zeros above and to the left, and more after."""
    height, width = maps.shape[1:3]
    maps = jnp.pad(maps, ((0, 0), (before, 2 - before), (before, 2 - before), (0, 0)))
    maps = reduce(combine, (maps[:, at : at + height : stride] for at in range(3)))
    return reduce(combine, (maps[:, :, at : at + width : stride] for at in range(3)))


def _native(maps: Array, kernel: Array, stride: int) -> Array:
    return lax.conv_general_dilated(
        maps,
        kernel,
        window_strides=(stride, stride),
        padding=[(len(kernel) // 2,) * 2] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        precision="highest",
    )


def _by_patches(maps: Array, kernel: Array, stride: int) -> Array:
    (_, height, width, _), side = maps.shape, len(kernel)
    maps = jnp.pad(maps, ((0, 0), *[(side // 2,) * 2] * 2, (0, 0)))
    shifted = [
        maps[:, down : down + height : stride, right : right + width : stride]
        for down in range(side)
        for right in range(side)
    ]
    patches = jnp.concatenate(shifted, axis=3)
    products = dot(lax.collapse(patches, 0, 3), lax.collapse(kernel, 0, 3))
    return products.reshape(*patches.shape[:3], -1)
