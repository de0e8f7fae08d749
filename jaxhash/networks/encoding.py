"""From a set of images to a whole network's values."""

from math import isqrt

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.progress import Report, progress_bar
from jaxhash.images.decoding import read_pixels
from jaxhash.images.image_set import ImageSet
from jaxhash.methods import registry
from jaxhash.models.model import Model, project

_AT_ONCE = 32  # images


def image_size(model: Model) -> int | None:
    """The side of the images that a whole network takes. None for a model of features."""
    whole = isinstance(model.function, tuple(x.function for x in registry.NETWORKS.values()))
    return isqrt(model.dimensions // 3) if whole else None


def project_images(
    model: Model, image_set: ImageSet, report: Report, progress: bool
) -> tuple[ImageSet, np.ndarray]:
    """The images that could be read, and their real values."""
    size, count = image_size(model), len(image_set.ids)
    assert size is not None
    values, readable = np.empty((count, model.bits), np.float32), np.empty(count, bool)
    with progress_bar(count, " images", progress) as bar:
        for start in range(0, count, _AT_ONCE):
            rows = np.arange(start, min(start + _AT_ONCE, count))
            pixels, readable[rows] = read_images(image_set, rows, size, report)
            values[rows] = project(model, pixels.reshape(len(rows), -1))
            bar.update(len(rows))
    if not readable.any():
        raise InputError(f"no image in {image_set.root} could be read")
    return image_set.keeping(readable), values[readable]


def read_images(
    image_set: ImageSet, rows: np.ndarray, size: int, report: Report
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels, and which images could be read. The others are reported."""
    pixels, problems = read_pixels(image_set, rows.tolist(), size)
    for row, problem in zip(rows, problems, strict=True):
        if problem:
            report(f"skipped {image_set.root / image_set.ids[row]}: {problem}")
    return pixels, np.array([not problem for problem in problems], bool)
