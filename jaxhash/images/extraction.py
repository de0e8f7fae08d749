"""From a source of images to a pretrained network's features."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxhash.base.archive import write_arrays
from jaxhash.base.checks import as_count
from jaxhash.base.devices import start_jax
from jaxhash.base.errors import InputError, message
from jaxhash.base.files import PathLike, check_writable
from jaxhash.base.memory import check_fits
from jaxhash.base.progress import Report, reporter
from jaxhash.data import Dataset, FeatureSource
from jaxhash.data.stored import stored_arrays
from jaxhash.images import weights
from jaxhash.images.backbone import SMALLEST_SIZE, Backbone, load_backbone
from jaxhash.images.checkpoints import Checkpoint
from jaxhash.images.image_set import ImageReader
from jaxhash.images.listing import open_source

_PIPELINE_VERSION = 2  # raise it when decoding or the network changes, to retire old checkpoints
# XLA's working memory for each input pixel is about 96 bytes for 512 features and 292 for 2,048.
_BYTES_A_PIXEL = 100
_BYTES_A_PIXEL_AND_FEATURE = 0.15


def image_features(
    source: PathLike,
    *,
    network: str = "resnet18",
    size: int | None = None,
    out: PathLike | None = None,
    batch_size: int = 16,
    images: PathLike | None = None,
    report: Report | None = None,
    progress: bool = True,
) -> Dataset:
    """Compute a pretrained network's features for some images.

    Args:
        source: a folder with a subfolder for each class, a flat folder, one image, the CIFAR-10
            download, a COCO instances .json file, or a .txt list of images.
        network: "resnet18", "resnet50", "dinov2-small", "dinov2-base", "dinov2-large", "vit-base",
            a Hugging Face name, or a local folder or .safetensors file.
        size: the side of the square to which images are resized. By default, the network's own.
        out: a .npz file to write. With it, a run that was interrupted resumes.
        batch_size: the images that go through the network at once.
        images: the folder that a list or a COCO file refers to, if it is not beside that file.
        report: a function such as `print`, which is told what was found and what was skipped.
        progress: whether to show a progress bar.

    Returns:
        A `Dataset` with float32 features `(images, width)`, the images' paths as ids, and any
        labels and split. Images that cannot be read are left out, and named in its `notes`.

    Raises:
        InputError: the source or the network cannot be used.
        MissingExtraError: the `images` extra is not installed.

    >>> photos = image_features("photos", network="dinov2-small")  # doctest: +SKIP
    >>> photos.features.shape, photos.ids[0], photos.classes  # doctest: +SKIP
    ((500, 384), 'cat/1.jpg', ('cat', 'dog'))
    """
    start_jax("computing features")
    path, notes = None if out is None else Path(out).expanduser(), list[str]()

    def note(line: str) -> None:
        notes.append(str(line))
        reporter(report)(line)

    _check_settings(path, size, batch_size)
    image_set = open_source(source, images, note)
    backbone = load_backbone(network).sized(size)
    digest = weights.digest(backbone.file)
    reader = feature_reader(backbone, min(batch_size, len(image_set.ids)), digest)
    _check_memory(reader, len(image_set.ids), backbone.network.width)
    if path:
        check_writable(path.parent)
    checkpoint = Checkpoint.beside(path)
    features, readable = reader.read(image_set, note, progress, checkpoint=checkpoint)
    if not np.isfinite(features).all():
        checkpoint.clear()
        raise InputError(f"the weights in {backbone.file} give features that are not finite")

    made_by = FeatureSource(weights.PRETRAINED.get(network, network), backbone.size, digest)
    dataset = image_set.with_features(features, readable)
    dataset = replace(dataset, notes=tuple(notes), feature_source=made_by)
    if path:
        facts = zip(("network", "image_size", "network_sha256"), map(str, made_by), strict=True)
        arrays = stored_arrays(dataset, "features", "classes", "image_root")
        write_arrays(path, arrays | dict(facts))
    checkpoint.clear()
    return dataset


def feature_reader(backbone: Backbone, batch_size: int, digest: str) -> ImageReader:
    """Gives the backbone's features. `digest` identifies its weights."""

    def features(pixels: np.ndarray) -> np.ndarray:
        """A short batch is padded, so that the network is compiled for one shape."""
        padded = np.pad(pixels, [(0, batch_size - len(pixels)), *[(0, 0)] * 3])
        return np.asarray(backbone.forward(backbone.network, padded))[: len(pixels)]

    recipe = f"{_PIPELINE_VERSION} {digest} {backbone.size} {weights.configuration(backbone.file)}"
    return ImageReader(backbone.size, features, batch_size, backbone.resample, recipe)


def _check_memory(reader: ImageReader, images: int, width: int) -> None:
    area, at_once = reader.size**2, reader.batches_at_once * reader.batch_size
    work = at_once * area * (_BYTES_A_PIXEL + _BYTES_A_PIXEL_AND_FEATURE * width)
    work += min(images, reader.chunk_rows) * area * 3
    batch = f"a batch of {reader.batch_size:,} at {reader.size} × {reader.size}"
    check_fits(work, batch, message("lower {batch_size} or {size}"))
    check_fits(
        work + 2 * 4 * images * width,  # float32, and a copy without the unreadable rows
        f"a table of {images:,} × {width:,} features",
        "divide the images between several runs",
    )


def _check_settings(out: Path | None, size: int | None, batch_size: int) -> None:
    if out and (out.suffix.lower() != ".npz" or out.is_dir()):
        raise InputError(message("{out} must name a .npz file, not {}", out))
    if size is not None:
        as_count(size, message("{size}"), low=SMALLEST_SIZE)
    as_count(batch_size, message("{batch_size}"))
