"""A ResNet's weights, under timm's and torchvision's names."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.images.architecture import check_plain
from jaxhash.images.layers import Convolution
from jaxhash.images.resnet import Block, ResNet, pooled_features
from jaxhash.images.weights import Tensors, read_tensors

_BATCH_NORM_EPSILON = 1e-5


def load_resnet(path: Path) -> ResNet:
    """Read a plain ResNet of any depth. A variant with other layers is refused."""
    check_plain(path)
    tensors = {
        name: tensor
        for name, tensor in read_tensors(path).items()
        if not name.startswith("fc.") and not name.endswith(".num_batches_tracked")
    }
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
