"""DINOv2's and ViT's weights, under the names and the configuration of `transformers`."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.images.layers import Dense
from jaxhash.images.resnet import IMAGENET_DEVIATION, IMAGENET_MEAN
from jaxhash.images.vit import Layer, Transformer, class_tokens
from jaxhash.images.weights import Tensors, configuration, read_tensors

# The defaults of `transformers` for settings that a checkpoint leaves out.
DEFAULTS: dict[str, dict[str, Any]] = {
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


def load_transformer(path: Path) -> tuple[Transformer, int, int]:
    """The network, with the image size and the number of Pillow's filter that it expects."""
    config, inputs = configuration(path)
    kind = config["model_type"]
    inputs = DEFAULTS[kind] | inputs
    if (activation := config.get("hidden_act", "gelu")) != "gelu":
        raise InputError(f"{path} is a {kind} with {activation!r}, and only 'gelu' is implemented")
    tensors = {name.removeprefix(f"{kind}."): x for name, x in read_tensors(path).items()}
    tensors = {name: x for name, x in tensors.items() if not name.startswith(_UNUSED)}
    try:
        network = _take_network(tensors, DEFAULTS[kind] | config, inputs)
        if tensors:
            raise ValueError(f"it has an unknown tensor, {min(tensors)}")
        side = len(network.patches)
        jax.eval_shape(class_tokens, network, jax.ShapeDtypeStruct((1, side, side, 3), np.uint8))
        trained = side * len(network.positions) if kind == "vit" else 224
        return network, _size(inputs) or trained, range(6)[inputs["resample"]]
    except (LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a {kind} as transformers saves one: {cause}") from error


def _size(inputs: dict[str, Any]) -> int | None:
    size = inputs.get("crop_size" if inputs.get("do_center_crop") else "size")
    size = size.get("height") or size.get("shortest_edge") if isinstance(size, dict) else size
    return size and int(size)


def _take_network(tensors: Tensors, config: dict[str, Any], inputs: dict[str, Any]) -> Transformer:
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
    network = Transformer(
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


def _take_layer(tensors: Tensors, name: str, names: tuple[str, ...], heads: int) -> Layer:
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
    return Layer(
        after(first, "attention.attention.query", (heads / len(first[0])) ** 0.5),
        after(first, "attention.attention.key"),
        after(first, "attention.attention.value"),
        scaled("attention.output.dense", 1),
        after(second, names[2]),
        scaled(names[3], 2),
    )
