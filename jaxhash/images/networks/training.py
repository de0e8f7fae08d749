"""Fitting a whole network to a set of images."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhash.base import MOST_BITS
from jaxhash.base.checks import as_count
from jaxhash.base.compiling import usual_promotion
from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.base.progress import Report
from jaxhash.data.labels import Labels, as_labels
from jaxhash.images.backbone import check_size, load_backbone
from jaxhash.images.decoding import read_images
from jaxhash.images.image_set import ImageSet
from jaxhash.images.networks import NETWORKS
from jaxhash.images.networks.descent import descend
from jaxhash.images.networks.network import Network
from jaxhash.images.resnet import ResNet

_BYTES_A_PIXEL = 2000  # of a batch, for its activations and their gradients, at the most


def configured(name: str, backbone: str | None, rate: float | None, **sizes: int | None) -> Network:
    """One of the networks, with the settings that are given in place of its own."""
    if name not in NETWORKS:
        raise InputError(f"the network must be {' or '.join(map(repr, NETWORKS))}, not {name!r}")
    network = NETWORKS[name]
    if network.backbone is None and (backbone or sizes["size"] is not None):
        idle = "a pretrained model" if backbone else "--size"
        raise InputError(f"{idle} has no effect on {name}'s own network")
    changes: dict[str, Any] = {"backbone": backbone} if backbone else {}
    for size, value in sizes.items():
        if value is not None:
            changes[size] = as_count(
                value, f"--{size.replace('_', '-')}", 1 + (size == "batch_size")
            )
    if rate is not None:
        if not 0 < rate < math.inf:
            raise InputError(f"--learning-rate must be a positive number, not {rate}")
        changes["learning_rate"] = rate
    return network._replace(**changes)


@usual_promotion
def fit_network(
    network: Network,
    image_set: ImageSet,
    checkpoint: Path | None,
    bits: int,
    seed: int,
    train_size: int | None,
    report: Report,
    progress: bool,
) -> Any:
    """The hash function, from the labelled images of the set's training part."""
    bits, seed = as_count(bits, "--bits", high=MOST_BITS), as_count(seed, "--seed", low=0)
    check_size(network.size)
    if image_set.labels is None:
        raise InputError(
            f"the images in {image_set.root} have no labels: put each class in a folder"
        )
    labels = as_labels(image_set.labels)
    rows = _training_rows(image_set, labels, seed, train_size)
    backbone = network.backbone and load_backbone(network.backbone).network
    if backbone is not None and not isinstance(backbone, ResNet):
        raise InputError(f"dhn fine-tunes a ResNet, and {network.backbone} is a transformer")
    batch = min(network.batch_size, len(rows))
    check_fits(
        network.size**2 * (6 * len(rows) + _BYTES_A_PIXEL * batch),
        f"training on {len(rows):,} images of {network.size} × {network.size}",
        "lower --train-size, --batch-size or --size",
    )
    pixels, readable = read_images(image_set, rows, network.size, report)
    pixels, labels = pixels[readable], labels[rows[readable]]
    if not ((labels.sizes > 0) & (labels.sizes < len(labels))).any():
        raise InputError("the training images must be of at least two classes")
    report(f"training on {len(pixels):,} images")
    with jax.enable_x64(False):
        start = network.start(jax.random.key(seed, impl="threefry2x32"), pixels, bits, backbone)
        return descend(network, start, pixels, labels, seed, checkpoint, report, progress)


def _training_rows(image_set: ImageSet, labels: Labels, seed: int, size: int | None) -> np.ndarray:
    rows = image_set.split.train if image_set.split else np.arange(len(labels))
    rows = rows[labels.labelled[rows]]
    if size is None:
        return rows
    size = as_count(size, "--train-size", low=2, high=len(rows))
    return np.sort(np.random.default_rng(seed).choice(rows, size, replace=False))
