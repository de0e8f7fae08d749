"""Training a whole network on images in memory, with a checkpoint from which it resumes."""

import json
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
from jaxhash.base.archive import fingerprint
from jaxhash.base.checks import as_count
from jaxhash.base.compiling import jit, usual_settings
from jaxhash.base.devices import start_jax
from jaxhash.base.errors import InputError, Keyword, Message, NumericalError, message, refuse_unused
from jaxhash.base.files import PathLike, check_output
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.base.memory import check_fits
from jaxhash.base.progress import Report, progress_bar, reporter
from jaxhash.data.labels import Labels, as_labels
from jaxhash.images.backbone import SMALLEST_SIZE, load_backbone
from jaxhash.images.checkpoints import Checkpoint
from jaxhash.images.image_set import ImageReader, ImageSet
from jaxhash.images.listing import open_source
from jaxhash.images.networks import NETWORKS, WholeNetwork
from jaxhash.images.resnet import ResNet
from jaxhash.methods.descent import adam, take_step, with_shares
from jaxhash.models.model import Model
from jaxhash.models.model_file import save

SECONDS_BETWEEN_CHECKPOINTS = 30.0
_BYTES_A_PIXEL = 2000  # of a batch, for its activations and their gradients, at the most


def train_network(
    source: PathLike,
    network: str = "dsh",
    *,
    bits: int = 32,
    seed: int = 0,
    out: PathLike | None = None,
    train_size: int | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    backbone: str | None = None,
    size: int | None = None,
    images: PathLike | None = None,
    report: Report | None = None,
    progress: bool = True,
) -> Model:
    """Train DSH or DHN as a whole network, on labelled images.

    Args:
        source: the images, as for `image_features`. Of a split, the training part is used.
        network: "dsh" learns a small network from scratch, and "dhn" fine-tunes a ResNet.
        bits: the code length.
        seed: draws the first weights, the training images and the batches.
        out: a model file to write. With it, a run that was interrupted resumes.
        train_size: how many training images to draw. By default, all.
        steps: the number of batches: by default 8,000 for dsh, and 600 for dhn.
        batch_size: the images in a batch: by default 100 for dsh, and 64 for dhn.
        learning_rate: Adam's peak rate, by default 0.002.
        backbone: dhn's pretrained ResNet, by default "resnet18".
        size: the side of dhn's images, by default 64.
        images, report, progress: as for `image_features`.

    Returns:
        The model. `encode_items` takes it with a source of images, and `encode` with rows of
        RGB levels from 0 to 255, `(items, size · size · 3)`.

    Raises:
        InputError: the images have no labels, or a setting is invalid.
        MissingExtraError: the `images` extra is not installed.

    >>> import jaxhash
    >>> model = train_network("photos", "dhn", bits=32, out="dhn.npz")  # doctest: +SKIP
    >>> jaxhash.encode_items(model, "photos").codes.shape  # doctest: +SKIP
    (500, 4)
    """
    start_jax("training")
    chosen = _configured(network, backbone, size, steps, batch_size, learning_rate)
    bits = as_count(bits, message("{bits}"), high=MOST_BITS)
    seed = as_count(seed, message("{seed}"), low=0)
    path, say = None if out is None else Path(out).expanduser(), reporter(report)
    if path:
        check_output(path, [source, backbone])
    image_set = open_source(source, images, say)
    rows, labels = _training_rows(image_set, seed, train_size)
    pretrained = _pretrained(chosen.backbone)
    pixels, labels = _read(image_set, rows, labels, chosen, say)
    checkpoint = Checkpoint.beside(path)
    with jax.enable_x64(False):
        key = jax.random.key(seed, impl="threefry2x32")
        start = usual_settings(chosen.start)(key, pixels, bits, pretrained)
        function = _descend(chosen, start, pixels, labels, seed, checkpoint, say, progress)
    model = Model(function, f"{network}-network", bits, 3 * chosen.size**2)
    if path:
        save(model, path)
    checkpoint.clear()
    return model


def _configured(
    name: str,
    backbone: str | None,
    size: int | None,
    steps: int | None,
    batch_size: int | None,
    rate: float | None,
) -> WholeNetwork:
    """One of the networks, with the settings that are given in place of its own."""
    if name not in NETWORKS:
        raise InputError(f"the network must be {' or '.join(map(repr, NETWORKS))}, not {name!r}")
    network = NETWORKS[name]
    if network.backbone is None:
        refuse_unused({"backbone": backbone or None, "size": size}, f"on {name}'s own network")
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(message("{learning_rate} must be a positive number, not {}", rate))

    def count(setting: str, value: int | None, low: int = 1) -> int:
        if value is None:
            return getattr(network, setting)
        return as_count(value, Message(Keyword(setting)), low)

    return network._replace(
        backbone=backbone or network.backbone,
        size=count("size", size, SMALLEST_SIZE),
        steps=count("steps", steps),
        batch_size=count("batch_size", batch_size, 2),
        learning_rate=rate or network.learning_rate,
    )


def _training_rows(image_set: ImageSet, seed: int, size: int | None) -> tuple[np.ndarray, Labels]:
    """The labelled images of the set's training part, or `size` of them, and their labels."""
    if image_set.labels is None:
        raise InputError(
            f"the images in {image_set.root} have no labels: put each class in a folder"
        )
    labels = as_labels(image_set.labels)
    if labels.named(image_set.classes).has_likely_marker:
        raise InputError(
            "the label -1 usually means no label: leave those images out, or if it is a class, "
            "give it another name"
        )
    rows = image_set.split.train if image_set.split else np.arange(len(labels))
    rows = rows[labels.labelled[rows]]
    if not len(rows):
        raise InputError(f"the training images in {image_set.root} have no labels")
    if size is not None:
        size = as_count(size, message("{train_size}"), low=2, high=len(rows))
        rows = np.sort(np.random.default_rng(seed).choice(rows, size, replace=False))
    return rows, labels[rows]


@usual_settings
def _pretrained(name: str | None) -> ResNet | None:
    backbone = load_backbone(name).network if name else None
    if backbone is not None and not isinstance(backbone, ResNet):
        raise InputError(f"dhn fine-tunes a ResNet, and {name} is a transformer")
    return backbone


def _read(
    image_set: ImageSet, rows: np.ndarray, labels: Labels, network: WholeNetwork, report: Report
) -> tuple[np.ndarray, Labels]:
    """The pixels and the labels of those rows that can be read."""
    batch = min(network.batch_size, len(rows))
    check_fits(
        network.size**2 * (6 * len(rows) + _BYTES_A_PIXEL * batch),
        f"training on {len(rows):,} images of {network.size} × {network.size}",
        message("lower {train_size}, {batch_size} or {size}"),
    )
    pixels, readable = ImageReader(network.size).read(image_set, report, rows=rows)
    labels = labels[np.flatnonzero(readable)]
    if not labels.varying.any():
        raise InputError("the training images must be of at least two classes")
    report(f"training on {len(pixels):,} images")
    return pixels, labels


@usual_settings
def _descend(
    network: WholeNetwork,
    start: Any,
    pixels: np.ndarray,
    labels: Labels,
    seed: int,
    checkpoint: Checkpoint,
    report: Report,
    progress: bool,
) -> Any:
    """The trained hash function. A run that resumes ends exactly as an unbroken one would."""
    settings = seed, network.steps, network.batch_size, network.learning_rate, network.backbone
    shapes = [leaf.shape for leaf in jax.tree.leaves(start)]  # values vary a little by machine
    recipe = f"{settings} {shapes} {fingerprint(pixels, labels.matrix)}"
    rates = network.rates(start)
    carry = start, _optimiser(network, rates).init(start)
    done, carry = _resume(checkpoint, recipe, jax.tree.map(jnp.copy, carry), report)
    saved, smoothed = time.monotonic(), None
    with progress_bar(network.steps, " steps", progress, done) as bar:
        for rows, mirrored in _batches(len(pixels), network, seed, done):
            batch = np.where(mirrored[:, None, None, None], pixels[rows, :, ::-1], pixels[rows])
            *carry, loss = step(network, rates, *carry, batch, labels[rows].dense().astype("f4"))
            if not np.isfinite(loss := float(loss)):
                raise NumericalError(message("the loss is no longer finite: lower {learning_rate}"))
            done, smoothed = done + 1, loss if smoothed is None else 0.95 * smoothed + 0.05 * loss
            bar.set_postfix_str(f"loss {smoothed:.3f}", refresh=False)
            bar.update()
            if checkpoint.path and time.monotonic() - saved >= SECONDS_BETWEEN_CHECKPOINTS:
                arrays = {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(carry))}
                checkpoint.save(arrays | {"header": json.dumps({"recipe": recipe, "done": done})})
                saved = time.monotonic()
    return carry[0]


def _optimiser(network: WholeNetwork, rates: Any) -> optax.GradientTransformation:
    return with_shares(adam(network.steps, network.learning_rate, network.weight_decay), rates)


@partial(jit, static_argnames="network", donate_argnames=("function", "state"))
def step(
    network: WholeNetwork,
    rates: Any,
    function: Any,
    state: Any,
    pixels: UInt8[Array, "batch size size 3"],
    labels: LabelMatrix,
) -> tuple[Any, Any, Array]:
    """The new hash function and optimiser's state, and the loss over all pairs of the batch."""

    def loss(function: Any) -> Array:
        return network.loss(function(pixels.reshape(len(pixels), -1)), shared(labels, labels))

    (function, state), value = take_step(loss, _optimiser(network, rates), (function, state), ())
    return function, state, value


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


def _resume(checkpoint: Checkpoint, recipe: str, fresh: Any, report: Report) -> tuple[int, Any]:
    """The steps that are done, and the hash function and the optimiser's state after them."""
    if not (arrays := checkpoint.load(report)):
        return 0, fresh
    header = json.loads(str(arrays.get("header", "{}")))
    if header.get("recipe") != recipe:
        advice = message("repeat its command, delete it, or choose another {out}")
        raise InputError(
            f"{checkpoint.path} holds an unfinished run with other images or settings: " + advice
        )
    report(f"resuming after step {header['done']:,}")
    leaves, structure = jax.tree.flatten(fresh)
    leaves = [jnp.array(arrays[str(place)]) for place in range(len(leaves))]
    return header["done"], jax.tree.unflatten(structure, leaves)
