"""A vision transformer (Dosovitskiy et al., 2021) up to its class token, and its weights.

DINOv2 (Oquab et al., 2024) is the same network, once its layer scales are folded into the weights.
Both are read under the names and the configuration of `transformers`.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8

from jaxhash.base.arrays import dot, each
from jaxhash.base.compiling import jit
from jaxhash.base.errors import InputError, interpreting
from jaxhash.images.layers import Dense
from jaxhash.images.resnet import IMAGENET_DEVIATION, IMAGENET_MEAN
from jaxhash.images.weights import Tensors, configuration, read_tensors

_CUBIC = -0.75  # PyTorch's bicubic kernel, with which the models resize their positions

# Each that we implement, with the defaults of `transformers` for settings that its files leave out.
ARCHITECTURES: dict[str, dict[str, Any]] = {
    "dinov2": {
        "layer_norm_eps": 1e-6,
        "image_mean": IMAGENET_MEAN,
        "image_std": IMAGENET_DEVIATION,
        "resample": 3,
    },
    "vit": {"layer_norm_eps": 1e-12, "image_mean": 0.5, "image_std": 0.5, "resample": 2},
}
_UNUSED = ("classifier.", "pooler.", "embeddings.mask_token")
_NAMES = {  # of the two norms, and of widening and narrowing
    "dinov2": ("norm1", "norm2", "mlp.fc1", "mlp.fc2"),
    "swiglu": ("norm1", "norm2", "mlp.weights_in", "mlp.weights_out"),
    "vit": ("layernorm_before", "layernorm_after", "intermediate.dense", "output.dense"),
}


class EncoderLayer(NamedTuple):
    """Each normalisation's scale and shift are folded into the products that follow it."""

    query: Dense  # divided by the root of a head's width
    key: Dense
    value: Dense
    merge: Dense
    widen: Dense  # twice as wide as `narrow` takes, for SwiGLU
    narrow: Dense


class VisionTransformer(NamedTuple):
    patches: Float[Array, "side side 3 width"]
    patch_bias: Float[Array, " width"]
    class_token: Float[Array, " width"]  # with its position
    positions: Float[Array, "grid grid heads each"]
    layers: tuple[EncoderLayer, ...]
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
    network: VisionTransformer, pixels: UInt8[Array, "images size size 3"]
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


def _embed(network: VisionTransformer, image: Array) -> Array:
    side = len(network.patches)
    grid = len(image) // side
    image = (image.astype(jnp.float32) / 255 - network.mean) / network.deviation
    patches = image.reshape(grid, side, grid, side * 3).swapaxes(1, 2).reshape(grid**2, -1)
    return dot(patches, network.patches.reshape(-1, network.width)) + network.patch_bias


def _layer(network: VisionTransformer, layer: EncoderLayer, tokens: Array, wanted: int) -> Array:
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


def _positions(network: VisionTransformer, grid: int) -> Array:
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


def load_vit(path: Path) -> tuple[VisionTransformer, int, int]:
    """The network, with the image size and the number of Pillow's filter that it expects."""
    config, inputs = configuration(path)
    kind = config["model_type"]
    inputs = ARCHITECTURES[kind] | inputs
    if (activation := config.get("hidden_act", "gelu")) != "gelu":
        raise InputError(f"{path} is a {kind} with {activation!r}, and only 'gelu' is implemented")
    tensors = {name.removeprefix(f"{kind}."): x for name, x in read_tensors(path).items()}
    tensors = {name: x for name, x in tensors.items() if not name.startswith(_UNUSED)}
    with interpreting(f"{path} is not a {kind} as transformers saves one"):
        network = _take_network(tensors, ARCHITECTURES[kind] | config, inputs)
        if tensors:
            raise ValueError(f"it has an unknown tensor, {min(tensors)}")
        side = len(network.patches)
        jax.eval_shape(class_tokens, network, jax.ShapeDtypeStruct((1, side, side, 3), np.uint8))
        trained = side * len(network.positions) if kind == "vit" else 224
        return network, _size(inputs) or trained, range(6)[inputs["resample"]]


def _size(inputs: dict[str, Any]) -> int | None:
    size = inputs.get("crop_size" if inputs.get("do_center_crop") else "size")
    size = size.get("height") or size.get("shortest_edge") if isinstance(size, dict) else size
    return size and int(size)


def _take_network(
    tensors: Tensors, config: dict[str, Any], inputs: dict[str, Any]
) -> VisionTransformer:
    heads, positions = config["num_attention_heads"], tensors.pop("embeddings.position_embeddings")
    grid = round((positions.shape[1] - 1) ** 0.5)
    names = _NAMES["swiglu" if config.get("use_swiglu_ffn") else config["model_type"]]
    layers = [
        _take_layer(tensors, f"encoder.layer.{number}", names, heads)
        for number in range(config["num_hidden_layers"])
    ]
    scaled = inputs.get("do_normalize", True)
    unit = 255 * (inputs.get("rescale_factor", 1 / 255) if inputs.get("do_rescale", True) else 1)
    mean, deviation = (inputs["image_mean"], inputs["image_std"]) if scaled else (0, 1)
    network = VisionTransformer(
        tensors.pop("embeddings.patch_embeddings.projection.weight").transpose(2, 3, 1, 0),
        tensors.pop("embeddings.patch_embeddings.projection.bias"),
        tensors.pop("embeddings.cls_token")[0, 0] + positions[0, 0],
        positions[0, 1:].reshape(grid, grid, heads, -1),
        tuple(layers),
        tensors.pop("layernorm.weight"),
        tensors.pop("layernorm.bias"),
        config["layer_norm_eps"],
        np.broadcast_to(mean, 3) / unit,
        np.broadcast_to(deviation, 3) / unit,
    )
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array, np.float32)), network)


def _take_layer(tensors: Tensors, name: str, names: tuple[str, ...], heads: int) -> EncoderLayer:
    def take(part: str) -> tuple[Any, Any]:
        weights = tensors.pop(f"{name}.{part}.weight")
        return weights.T, tensors.pop(f"{name}.{part}.bias", np.zeros(len(weights), np.float32))

    def after(norm: tuple[Any, Any], part: str, factor: float = 1) -> Dense:
        (scale, shift), (weights, bias) = norm, take(part)
        return Dense(factor * scale[:, None] * weights, factor * (shift @ weights + bias))

    def scaled(part: str, number: int) -> Dense:
        scale = tensors.pop(f"{name}.layer_scale{number}.lambda1", 1)
        return Dense(*(array * scale for array in take(part)))

    first, second = take(names[0]), take(names[1])
    return EncoderLayer(
        after(first, "attention.attention.query", (heads / len(first[0])) ** 0.5),
        after(first, "attention.attention.key"),
        after(first, "attention.attention.value"),
        scaled("attention.output.dense", 1),
        after(second, names[2]),
        scaled(names[3], 2),
    )
