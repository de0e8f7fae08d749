"""From a source of images to a pretrained network's features."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError, naming_keywords
from jaxhash.base.files import PathLike, replacing
from jaxhash.base.locks import check_jax_is_usable
from jaxhash.base.memory import check_fits, cores
from jaxhash.base.progress import Report, progress_bar, reporter
from jaxhash.data import Dataset, FeatureSource
from jaxhash.images import weights
from jaxhash.images.backbone import Backbone, check_size, load_backbone
from jaxhash.images.checkpoints import Checkpoints, Chunk, load_chunk, save_chunk
from jaxhash.images.decoding import read_pixels
from jaxhash.images.image_set import ImageSet
from jaxhash.images.listing import open_source

_PIPELINE_VERSION = 2  # raise it when decoding or the network changes, to retire old checkpoints


@naming_keywords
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
    check_jax_is_usable("computing features")
    path, notes = None if out is None else Path(out).expanduser(), list[str]()

    def note(line: str) -> None:
        notes.append(line)
        reporter(report)(line)

    _check_settings(path, size, batch_size)
    image_set = open_source(source, images, note)
    backbone = load_backbone(network).sized(size)
    name, digest = weights.PRETRAINED.get(network, network), weights.digest(backbone.file)
    extractor = Extractor(backbone, min(batch_size, len(image_set.ids)))
    extractor.check_memory(len(image_set.ids))
    checkpoints = None
    if path:
        recipe = (
            f"{_PIPELINE_VERSION} {digest} {backbone.size} {weights.configuration(backbone.file)}"
        )
        checkpoints = Checkpoints(path.with_name(f".{path.name}.partial"), recipe)
        checkpoints.folder.mkdir(parents=True, exist_ok=True)
    features, readable = extractor.extract(image_set, checkpoints, note, progress)
    if not (readable.any() and np.isfinite(features).all()):
        if checkpoints:
            checkpoints.clear()
        if not readable.any():
            raise InputError(f"no image of {source} could be read")
        raise InputError(f"the weights in {backbone.file} give features that are not finite")

    dataset = replace(
        image_set.keeping(readable).with_features(features[readable]),
        notes=tuple(notes),
        feature_source=FeatureSource(name, backbone.size, digest),
    )
    if path and checkpoints:
        with replacing(path) as file:
            np.savez(file, **_as_arrays(dataset))
        checkpoints.clear()
    return dataset


def _check_settings(out: Path | None, size: int | None, batch_size: int) -> None:
    if out and (out.suffix.lower() != ".npz" or out.is_dir()):
        raise InputError(f"--out must name a .npz file, not {out}")
    check_size(size)
    if batch_size < 1:
        raise InputError(f"--batch-size must be at least 1, not {batch_size}")


def _as_arrays(dataset: Dataset) -> dict[str, Any]:
    arrays: dict[str, Any] = {x: getattr(dataset, x) for x in ("features", "ids", "image_root")}
    names = "network", "image_size", "network_sha256"
    arrays |= dict(zip(names, map(str, dataset.feature_source or ()), strict=True))
    if dataset.labels is not None:
        arrays |= {"labels": dataset.labels, "classes": np.array(dataset.classes or ())}
    if dataset.split:
        arrays |= {f"{part}_index": rows for part, rows in dataset.split._asdict().items()}
    return arrays


CHUNK_ROWS = 256
_MOST_DECODERS = 8
_MOST_BATCHES = 4  # at once: XLA alone leaves cores idle between its products
# XLA's working memory for each input pixel is about 96 bytes for 512 features and 292 for 2,048.
_BYTES_A_PIXEL = 100
_BYTES_A_PIXEL_AND_FEATURE = 0.15


@dataclass(frozen=True)
class Extractor:
    """A network and the one input shape, `(batch_size, size, size, 3)`, that it is compiled for."""

    backbone: Backbone
    batch_size: int

    @property
    def chunk_rows(self) -> int:
        """The rows between checkpoints: a whole number of batches."""
        return self.batch_size * max(1, CHUNK_ROWS // self.batch_size)

    def check_memory(self, images: int) -> None:
        """Refuse a run that cannot fit."""
        width, area = self.backbone.network.width, self.backbone.size**2
        at_once = min(cores(), _MOST_BATCHES) * self.batch_size
        work = at_once * area * (_BYTES_A_PIXEL + _BYTES_A_PIXEL_AND_FEATURE * width)
        work += min(images, self.chunk_rows) * area * 3
        batch = f"a batch of {self.batch_size:,} at {self.backbone.size} × {self.backbone.size}"
        check_fits(work, batch, "lower --batch-size or --size")
        check_fits(
            work + 2 * 4 * images * width,  # float32, and a copy without the unreadable rows
            f"a table of {images:,} × {width:,} features",
            "divide the images between several runs",
        )

    def extract(
        self, image_set: ImageSet, checkpoints: Checkpoints | None, report: Report, progress: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features of every row, and whether each was readable. The others are reported."""
        count = len(image_set.ids)
        features = np.empty((count, self.backbone.network.width), np.float32)
        readable = np.empty(count, bool)
        resumed = 0
        with progress_bar(count, " images", progress) as bar:
            for start in range(0, count, self.chunk_rows):
                rows = range(start, min(start + self.chunk_rows, count))
                path = checkpoints and checkpoints.path(image_set, rows)
                if path and (chunk := load_chunk(path)):
                    resumed += len(rows)
                    bar.update(len(rows))
                else:
                    chunk = self.compute(image_set, rows, bar.update)
                    if path:
                        save_chunk(path, chunk)
                features[rows], readable[rows] = chunk.features, chunk.problems == ""
                for row, problem in zip(rows, chunk.problems, strict=True):
                    if problem:
                        bar.clear()
                        report(f"skipped {image_set.root / image_set.ids[row]}: {problem}")
        if resumed:
            report(f"images kept from an interrupted run: {resumed:,}")
        return features, readable

    def compute(self, image_set: ImageSet, rows: range, advance: Callable[[int], object]) -> Chunk:
        """Rows that cannot be read get the features of a black image."""
        backbone, features, problems = self.backbone, [], []

        def forward(decoding: Future[tuple[np.ndarray, list[str]]]) -> Chunk:
            pixels, found = decoding.result()
            padded = np.pad(pixels, [(0, self.batch_size - len(pixels)), *[(0, 0)] * 3])
            values = np.asarray(backbone.forward(backbone.network, padded))
            return Chunk(values[: len(pixels)], np.array(found))

        decoders = ThreadPoolExecutor(min(cores(), _MOST_DECODERS))
        runners = ThreadPoolExecutor(min(cores(), _MOST_BATCHES))
        try:
            batches = (
                rows[at : at + self.batch_size] for at in range(0, len(rows), self.batch_size)
            )
            decode = partial(read_pixels, image_set, size=backbone.size, resample=backbone.resample)
            for batch in runners.map(forward, [decoders.submit(decode, x) for x in batches]):
                features.append(batch.features)
                problems.append(batch.problems)
                advance(len(batch.features))
        finally:
            for threads in (decoders, runners):
                threads.shutdown(cancel_futures=True)
        return Chunk(np.concatenate(features), np.concatenate(problems))
