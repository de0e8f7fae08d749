"""The forward pass of a vision transformer (Dosovitskiy et al., 2021), up to its class token.

DINOv2 (Oquab et al., 2024) is the same network, once its layer scales are folded into the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8

from jaxhash.base.arrays import dot, each
from jaxhash.base.compiling import jit
from jaxhash.images.layers import Dense

_CUBIC = -0.75  # PyTorch's bicubic kernel, with which the models resize their positions


class Layer(NamedTuple):
    """Each normalisation's scale and shift are folded into the products that follow it."""

    query: Dense  # divided by the root of a head's width
    key: Dense
    value: Dense
    merge: Dense
    widen: Dense  # twice as wide as `narrow` takes, for SwiGLU
    narrow: Dense


class Transformer(NamedTuple):
    patches: Float[Array, "side side 3 width"]
    patch_bias: Float[Array, " width"]
    class_token: Float[Array, " width"]  # with its position
    positions: Float[Array, "grid grid heads each"]
    layers: tuple[Layer, ...]
    scale: Float[Array, " width"]
    shift: Float[Array, " width"]
    epsilon: Float[Array, ""]
    mean: Float[Array, "3"]  # of the pixels, from 0 to 1
    deviation: Float[Array, "3"]

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.scale)


@jit
def class_tokens(
    network: Transformer, pixels: UInt8[Array, "images size size 3"]
) -> Float[Array, "images features"]:
    """The normalised class token of each RGB image, whose size is a multiple of the patches'."""
    positions = _positions(network, pixels.shape[1] // len(network.patches))

    def one(image: Array) -> Array:
        tokens = _embed(network, image) + positions
        tokens = jnp.vstack([network.class_token, tokens])
        for layer in network.layers[:-1]:
            tokens = _layer(network, layer, tokens, len(tokens))
        token = _layer(network, network.layers[-1], tokens, 1)[0]
        return _normalise(token, network.epsilon) * network.scale + network.shift

    return each(one, pixels)


def _embed(network: Transformer, image: Array) -> Array:
    side = len(network.patches)
    grid = len(image) // side
    image = (image.astype(jnp.float32) / 255 - network.mean) / network.deviation
    patches = image.reshape(grid, side, grid, side * 3).swapaxes(1, 2).reshape(grid**2, -1)
    return dot(patches, network.patches.reshape(-1, network.width)) + network.patch_bias


def _layer(network: Transformer, layer: Layer, tokens: Array, wanted: int) -> Array:
    """The first `wanted` tokens after one layer."""

    def by_head(rows: Array) -> Array:
        return rows.reshape(len(rows), *network.positions.shape[2:]).swapaxes(0, 1)

    normal = _normalise(tokens, network.epsilon)
    keys, values = by_head(layer.key(normal)), by_head(layer.value(normal))
    attention = jax.nn.softmax(dot(by_head(layer.query(normal[:wanted])), keys.mT))
    attended = dot(attention, values).swapaxes(0, 1).reshape(wanted, -1)
    tokens = tokens[:wanted] + layer.merge(attended)
    wide = layer.widen(_normalise(tokens, network.epsilon))
    if wide.shape[1] == len(layer.narrow.weights):
        return tokens + layer.narrow(wide * (1 + lax.erf(wide / 2**0.5)) / 2)  # GELU
    gate, value = jnp.split(wide, 2, axis=1)
    return tokens + layer.narrow(jax.nn.silu(gate) * value)


def _normalise(tokens: Array, epsilon: Array) -> Array:
    centred = tokens - tokens.mean(-1, keepdims=True)
    return centred * lax.rsqrt(jnp.mean(centred**2, axis=-1, keepdims=True) + epsilon)


def _positions(network: Transformer, grid: int) -> Array:
    resize = _bicubic(len(network.positions), grid)
    table = jnp.einsum("ia,jb,abhe->ijhe", resize, resize, network.positions, precision="highest")
    return table.reshape(grid**2, -1)


def _bicubic(old: int, new: int) -> np.ndarray:
    """The `(new, old)` matrix that resizes one axis, with the edges repeated."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    taps = np.floor(centres) + np.arange(-1, 3)
    gap = np.abs(taps - centres)
    near = ((_CUBIC + 2) * gap - (_CUBIC + 3)) * gap**2 + 1
    far = _CUBIC * (((gap - 5) * gap + 8) * gap - 4)
    chosen = np.eye(old)[taps.clip(0, old - 1).astype(int)]
    return np.einsum("nt,nto->no", np.where(gap <= 1, near, far), chosen).astype(np.float32)
