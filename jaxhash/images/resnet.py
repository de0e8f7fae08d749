"""A ResNet (He et al., 2016) up to its pooled features, with weights from timm or torchvision.

Some variants have the same tensor names and shapes, because anti-aliasing, dilation and other
activations have no weights. Only the configuration shows them, so that is checked too.
"""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from jaxhash.base.arrays import each
from jaxhash.base.compiling import jit
from jaxhash.base.errors import InputError, interpreting
from jaxhash.images.layers import Convolution, pool
from jaxhash.images.weights import Tensors, read_json, read_tensors

IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)
_BATCH_NORM_EPSILON = 1e-5
_PLAIN = re.compile(r"((tv|ssl|swsl|gluon|wide)_)?resnet\d+(_2|_v1b)?")
_ANTI_ALIASED = re.compile(r"res(net|next)(aa|blur)\d+\w*")
_HARMLESS = re.compile(r"num_classes|pretrained\w*|drop\w*|zero_init_last|layers|base_width")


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


def load_resnet(path: Path) -> ResNet:
    """Read a plain ResNet of any depth. A variant with other layers is refused."""
    check_plain(path)
    tensors = {
        name: tensor
        for name, tensor in read_tensors(path).items()
        if not name.startswith("fc.") and not name.endswith(".num_batches_tracked")
    }
    with interpreting(f"{path} is not a plain ResNet with timm's or torchvision's names"):
        network = ResNet(
            stem=_take_convolution(tensors, "conv1", "bn1"),
            stages=tuple(_take_stage(tensors, f"layer{number}") for number in (1, 2, 3, 4)),
        )
        if tensors:
            raise ValueError(f"it has an unknown tensor, {min(tensors)}")
        jax.eval_shape(pooled_features, network, jax.ShapeDtypeStruct((1, 64, 64, 3), np.uint8))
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


def check_plain(weights: Path) -> None:
    """Refuse a ResNet variant, judged by timm's `config.json` or else by the weights' path."""
    config = read_json(weights.with_name("config.json"))
    config = config if "architecture" in config else {}
    named = _ANTI_ALIASED.search("/".join(weights.parts[-4:]).lower())
    architecture = str(config.get("architecture") or (named[0] if named else "resnet18"))
    changes = [name for name in config.get("model_args") or () if not _HARMLESS.fullmatch(name)]
    inputs = config.get("pretrained_cfg") or config
    statistics = {"mean": IMAGENET_MEAN, "std": IMAGENET_DEVIATION}
    if not _PLAIN.fullmatch(architecture.partition(".")[0]):
        cause = f"it is a {architecture}"
    elif changes:
        cause = f"its configuration sets {changes[0]}"
    elif not all(np.allclose(inputs.get(key, x), x, atol=1e-3) for key, x in statistics.items()):
        cause = "it scales its inputs by other than ImageNet's mean and deviation"
    else:
        return
    raise InputError(f"{weights} is not a plain ResNet, and would give wrong features: {cause}")
