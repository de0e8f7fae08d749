"""Fitting a whole network to a set of images."""

from pathlib import Path

import jax
import numpy as np

from jaxhash.base.checks import as_count
from jaxhash.base.compiling import usual_promotion
from jaxhash.base.errors import InputError
from jaxhash.base.limits import MOST_BITS
from jaxhash.base.memory import check_fits
from jaxhash.base.progress import Report
from jaxhash.data.labels import Labels, as_labels
from jaxhash.images.backbone import check_size, load_backbone
from jaxhash.images.image_set import ImageSet
from jaxhash.images.resnet import ResNet
from jaxhash.models.model import Model
from jaxhash.networks.descent import descend
from jaxhash.networks.encoding import read_images
from jaxhash.training.network import Network

_BYTES_A_PIXEL = 2000  # of a batch, for its activations and their gradients, at the most


@usual_promotion
def fit_network(
    name: str,
    network: Network,
    image_set: ImageSet,
    checkpoint: Path,
    *,
    bits: int,
    seed: int,
    train_size: int | None,
    report: Report,
    progress: bool,
) -> tuple[Model, int]:
    """The model, and how many labelled images of the set's training part it saw."""
    bits, seed = as_count(bits, "--bits", high=MOST_BITS), as_count(seed, "--seed", low=0)
    check_size(network.size)
    if image_set.labels is None:
        raise InputError(f"the images in {image_set.root} have no labels: give a folder a class")
    labels = as_labels(image_set.labels)
    rows = _training_rows(image_set, labels, seed, train_size)
    backbone = network.backbone and load_backbone(network.backbone).network
    if backbone is not None and not isinstance(backbone, ResNet):
        raise InputError(f"{name} fine-tunes a ResNet, and {network.backbone} is a transformer")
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
    with jax.enable_x64(False):
        start = network.start(jax.random.key(seed, impl="threefry2x32"), pixels, bits, backbone)
        function = descend(network, start, pixels, labels, seed, checkpoint, report, progress)
    return Model(function, f"{name}-network", bits, pixels[0].size), len(pixels)


def _training_rows(image_set: ImageSet, labels: Labels, seed: int, size: int | None) -> np.ndarray:
    rows = image_set.split.train if image_set.split else np.arange(len(labels))
    rows = rows[labels.labelled[rows]]
    if size is None:
        return rows
    size = as_count(size, "--train-size", low=2, high=len(rows))
    return np.sort(np.random.default_rng(seed).choice(rows, size, replace=False))
