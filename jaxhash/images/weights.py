"""Pretrained ResNet weights, from a safetensors file with timm's and torchvision's names."""

import hashlib
from contextlib import suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.extras import require
from jaxhash.images.architecture import check_plain
from jaxhash.images.resnet import Block, Convolution, ResNet, pooled_features

PRETRAINED = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}
_BATCH_NORM_EPSILON = 1e-5

Tensors = dict[str, np.ndarray]


def locate(model: str) -> Path:
    """The file for a short name, a Hugging Face repository or a path, downloaded if need be."""
    name = PRETRAINED.get(model, model)
    if Path(name).is_file():
        return Path(name)
    if name.count("/") != 1 or name.endswith(".safetensors") or Path(name).exists():
        raise InputError(
            f"the model {model!r} is not {', '.join(PRETRAINED)}, a Hugging Face repository "
            f"such as {PRETRAINED['resnet18']}, or an existing .safetensors file"
        )
    hub = require("huggingface_hub", "images")
    try:
        if name not in PRETRAINED.values():
            with suppress(hub.errors.EntryNotFoundError):
                hub.hf_hub_download(name, "config.json")  # it lands beside the weights
        return Path(hub.hf_hub_download(name, "model.safetensors"))
    except (
        Exception
    ) as error:  # the hub's client, its HTTP library and its storage each have theirs
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"cannot download {name} ({cause}): check the name and the connection, "
            "or pass a local .safetensors file to --model"
        ) from error


def digest(path: Path) -> str:
    """The SHA-256 of the file, which identifies the weights whatever they are called."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load_resnet(path: Path) -> ResNet:
    """Read a plain ResNet of any depth. A variant with other layers is refused."""
    check_plain(path)
    tensors = _read_tensors(path)
    try:
        network = ResNet(
            stem=_take_convolution(tensors, "conv1", "bn1"),
            stages=tuple(_take_stage(tensors, f"layer{number}") for number in (1, 2, 3, 4)),
        )
        if tensors:
            raise ValueError(f"it has an unknown tensor, {min(tensors)}")
        jax.eval_shape(pooled_features, network, jax.ShapeDtypeStruct((1, 64, 64, 3), np.uint8))
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it has no tensor {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a plain ResNet with timm's or torchvision's names: {cause}"
        ) from error
    return network


def _read_tensors(path: Path) -> Tensors:
    """All but the classifier and the training counters."""
    safetensors = require("safetensors", "images")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            names = file.keys()
            return {
                name: file.get_tensor(name).astype(np.float32)
                for name in names
                if not name.startswith("fc.") and not name.endswith(".num_batches_tracked")
            }
    except (safetensors.SafetensorError, AttributeError, TypeError) as error:  # or a dtype like fp8
        raise InputError(f"{path} is not a readable safetensors file: {error}") from error


def _take_stage(tensors: Tensors, name: str) -> tuple[Block, ...]:
    blocks = [_take_block(tensors, f"{name}.0")]
    while f"{name}.{len(blocks)}.conv1.weight" in tensors:
        blocks.append(_take_block(tensors, f"{name}.{len(blocks)}"))
    return tuple(blocks)


def _take_block(tensors: Tensors, name: str) -> Block:
    numbers = (1, 2, 3) if f"{name}.conv3.weight" in tensors else (1, 2)
    path = tuple(_take_convolution(tensors, f"{name}.conv{n}", f"{name}.bn{n}") for n in numbers)
    if f"{name}.downsample.0.weight" not in tensors:
        return Block(path, shortcut=None)
    return Block(path, _take_convolution(tensors, f"{name}.downsample.0", f"{name}.downsample.1"))


def _take_convolution(tensors: Tensors, convolution: str, norm: str) -> Convolution:
    """Remove a convolution and its batch normalisation from `tensors`, and fold them into one."""
    kernel = tensors.pop(f"{convolution}.weight").transpose(2, 3, 1, 0)
    weight, bias, mean, variance = (
        tensors.pop(f"{norm}.{part}") for part in ("weight", "bias", "running_mean", "running_var")
    )
    scale = weight / np.sqrt(variance + _BATCH_NORM_EPSILON)
    return Convolution(jnp.asarray(kernel * scale), jnp.asarray(bias - mean * scale))
