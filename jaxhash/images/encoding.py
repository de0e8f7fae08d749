"""Training a whole network, and encoding a source of items with what is known of them."""

from collections.abc import Callable
from math import isqrt
from pathlib import Path

import numpy as np

from jaxhash.base.arrays import pack_signs
from jaxhash.base.errors import InputError, naming_keywords
from jaxhash.base.files import PathLike, check_output
from jaxhash.base.locks import check_jax_is_usable
from jaxhash.base.progress import Report, progress_bar, reporter
from jaxhash.data import Dataset
from jaxhash.data.codes import Codes
from jaxhash.data.labels import as_labels
from jaxhash.images.decoding import read_images
from jaxhash.images.listing import open_source
from jaxhash.images.networks import NETWORKS
from jaxhash.images.training import configured, fit_network
from jaxhash.models.code_space import code_space
from jaxhash.models.model import Model, encode, project
from jaxhash.models.model_file import save

_IMAGES_AT_ONCE = 32


@naming_keywords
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

    >>> model = train_network("photos", "dhn", bits=32, out="dhn.npz")  # doctest: +SKIP
    >>> encode_items(model, "photos").codes.shape  # doctest: +SKIP
    (500, 4)
    """
    check_jax_is_usable("training")
    chosen = configured(
        network, backbone, learning_rate, steps=steps, batch_size=batch_size, size=size
    )
    path, say = None if out is None else Path(out).expanduser(), reporter(report)
    if path:
        check_output(path, [source, backbone])
    checkpoint = path and path.with_name(f".{path.name}.partial")
    image_set = open_source(source, images, say)
    function = fit_network(chosen, image_set, checkpoint, bits, seed, train_size, say, progress)
    model = Model(function, f"{network}-network", int(bits), 3 * chosen.size**2)
    if path and checkpoint:
        save(model, path)
        checkpoint.unlink(missing_ok=True)
    return model


@naming_keywords
def encode_items(
    model: Model,
    source: Dataset | PathLike,
    *,
    values: bool = False,
    images: PathLike | None = None,
    report: Report | None = None,
    progress: bool = True,
) -> Codes:
    """Encode every item of a data set, and keep its id, its labels and its place in the split.

    Args:
        model: from `fit`, `load` or `train_network`.
        source: a `Dataset`, or for a whole network, images as `image_features` takes them.
        values: whether to keep the real values too, which asymmetric search needs of its queries.
        images, report, progress: as for `image_features`.

    Returns:
        `Codes`, for `write_codes` or `export`.

    Raises:
        InputError: the source does not suit the model.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> items = encode_items(jaxhash.fit(0, data, bits=12, anchors=50), data)
    >>> items.codes.shape, items.bits, items.labels[:3].tolist()
    ((1797, 2), 12, [0, 1, 2])
    """
    if isinstance(source, Dataset):
        real = project(model, source) if values else None
        data, codes = source, encode(model, source) if real is None else pack_signs(real)
    elif size := image_size(model):
        data = _projected(model, size, source, images, reporter(report), progress)
        real, codes = data.features if values else None, pack_signs(data.features)
    else:
        raise InputError(
            "this model takes features: give a Dataset from load_dataset or image_features"
        )
    labels = None if data.labels is None else as_labels(data.labels).values()
    facts = data.ids, real, data.split, code_space(model), data.classes
    return Codes(codes, model.bits, labels, *facts, data.image_root)


def image_size(model: Model) -> int | None:
    """The side of the images that a whole network takes. None for a model of features."""
    whole = isinstance(model.function, tuple(network.function for network in NETWORKS.values()))
    return isqrt(model.dimensions // 3) if whole else None


def _projected(
    model: Model,
    size: int,
    source: PathLike,
    images: PathLike | None,
    say: Callable[[str], object],
    progress: bool,
) -> Dataset:
    """The images that could be read, with the network's real values as their features."""
    image_set = open_source(source, images, say)
    count = len(image_set.ids)
    values, readable = np.empty((count, model.bits), np.float32), np.empty(count, bool)
    with progress_bar(count, " images", progress) as bar:
        for start in range(0, count, _IMAGES_AT_ONCE):
            rows = np.arange(start, min(start + _IMAGES_AT_ONCE, count))
            pixels, readable[rows] = read_images(image_set, rows, size, say)
            values[rows] = project(model, pixels.reshape(len(rows), -1))
            bar.update(len(rows))
    if not readable.any():
        raise InputError(f"no image in {image_set.root} could be read")
    return image_set.keeping(readable).with_features(values[readable])
