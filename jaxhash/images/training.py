"""Training a whole network on images in memory, with a checkpoint from which it resumes."""

import math
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, UInt8

from jaxhash.base import MOST_BITS
from jaxhash.base.archive import fingerprint, read_archive, write_archive
from jaxhash.base.checks import as_count
from jaxhash.base.compiling import jit, usual_promotion
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.base.memory import check_fits
from jaxhash.base.progress import Report, progress_bar
from jaxhash.data.labels import Labels, as_labels
from jaxhash.images.backbone import check_size, load_backbone
from jaxhash.images.decoding import read_images
from jaxhash.images.image_set import ImageSet
from jaxhash.images.networks import NETWORKS, WholeNetwork
from jaxhash.images.resnet import ResNet
from jaxhash.methods.descent import adam

_BYTES_A_PIXEL = 2000  # of a batch, for its activations and their gradients, at the most


def configured(
    name: str, backbone: str | None, rate: float | None, **sizes: int | None
) -> WholeNetwork:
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
    network: WholeNetwork,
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


SECONDS_BETWEEN_CHECKPOINTS = 30.0
_KIND, _VERSION = "checkpoint", 1


@usual_promotion
def descend(
    network: WholeNetwork,
    start: Any,
    pixels: np.ndarray,
    labels: Labels,
    seed: int,
    checkpoint: Path | None,
    report: Report,
    progress: bool,
) -> Any:
    """The trained hash function. A run that resumes ends exactly as an unbroken one would."""
    settings = seed, network.steps, network.batch_size, network.learning_rate, network.backbone
    shapes = [leaf.shape for leaf in jax.tree.leaves(start)]  # values vary a little by machine
    recipe = f"{settings} {shapes} {fingerprint(pixels, labels.matrix)}"
    rates, carry = network.rates(start), (start, _optimiser(network).init(start))
    done, carry = _resume(checkpoint, recipe, jax.tree.map(jnp.copy, carry), report)
    saved, smoothed = time.monotonic(), None
    with progress_bar(network.steps, " steps", progress, done) as bar:
        for rows, mirrored in _batches(len(pixels), network, seed, done):
            batch = np.where(mirrored[:, None, None, None], pixels[rows, :, ::-1], pixels[rows])
            *carry, loss = step(network, rates, *carry, batch, labels[rows].dense().astype("f4"))
            if not np.isfinite(loss := float(loss)):
                raise NumericalError("the loss is no longer finite: lower --learning-rate")
            done, smoothed = done + 1, loss if smoothed is None else 0.95 * smoothed + 0.05 * loss
            bar.set_postfix_str(f"loss {smoothed:.3f}", refresh=False)
            bar.update()
            if checkpoint and time.monotonic() - saved >= SECONDS_BETWEEN_CHECKPOINTS:
                arrays = {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(carry))}
                write_archive(checkpoint, _KIND, _VERSION, {"recipe": recipe, "done": done}, arrays)
                saved = time.monotonic()
    return carry[0]


def _optimiser(network: WholeNetwork) -> optax.GradientTransformation:
    return adam(network.steps, network.learning_rate, network.weight_decay)


@partial(jit, static_argnames="network", donate_argnames=("function", "state"))
def step(
    network: WholeNetwork,
    rates: Any,
    function: Any,
    state: Any,
    pixels: UInt8[Array, "batch size size 3"],
    labels: LabelMatrix,
) -> tuple[Any, Any, Array]:
    """The new hash function and _optimiser's state, and the loss over all pairs of the batch."""

    def loss(function: Any) -> Array:
        return network.loss(function(pixels.reshape(len(pixels), -1)), shared(labels, labels))

    value, gradient = jax.value_and_grad(loss)(function)
    change, state = _optimiser(network).update(gradient, state, function)
    return optax.apply_updates(function, jax.tree.map(jnp.multiply, rates, change)), state, value


def _batches(
    images: int, network: WholeNetwork, seed: int, first: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each step's rows, and which to mirror. They depend on the seed and the step alone."""
    size = min(network.batch_size, images)
    for number in range(first, network.steps):
        epoch, place = divmod(number, images // size)
        if number == first or place == 0:
            generator = np.random.default_rng([seed, epoch])
            order, mirrored = generator.permutation(images), generator.random(images) < 0.5
        yield order[place * size :][:size], mirrored[place * size :][:size]


def _resume(checkpoint: Path | None, recipe: str, fresh: Any, report: Report) -> tuple[int, Any]:
    if not (checkpoint and checkpoint.exists()):
        return 0, fresh
    try:
        header, arrays = read_archive(checkpoint, _KIND, _VERSION)
    except InputError as error:
        report(f"starting afresh: {error}")
        return 0, fresh
    if header.get("recipe") != recipe:
        raise InputError(
            f"{checkpoint} holds an unfinished run with other images or settings: repeat its "
            "command, delete it, or choose another --out"
        )
    report(f"resuming after step {header['done']:,}")
    leaves = [jnp.array(arrays[str(place)]) for place in range(len(arrays))]
    return header["done"], jax.tree.unflatten(jax.tree.structure(fresh), leaves)
