"""Any image that Pillow reads, as upright 8-bit RGB."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxhash.base.errors import InputError, require
from jaxhash.base.progress import Report
from jaxhash.images.image_set import ImageSet, is_file
from jaxhash.images.levels import as_rgb, with_low_bytes

if TYPE_CHECKING:
    from PIL.Image import Image

BILINEAR = 2


class UnreadableImageError(InputError):
    """One image cannot be decoded. The message gives the reason, without the path."""


def open_rgb(image: Path | np.ndarray, size: int) -> "Image":
    """Decode an image that will be shown at `size` pixels: a far larger JPEG is decoded in part."""
    pillow, operations = require("PIL.Image", "images"), require("PIL.ImageOps", "images")
    if isinstance(image, np.ndarray):
        return pillow.fromarray(image)
    if not is_file(image):
        raise UnreadableImageError("no such file")
    try:
        with pillow.open(image) as opened:
            opened.draft(None, (2 * size, 2 * size))
            return as_rgb(operations.exif_transpose(with_low_bytes(image, opened)))
    except pillow.UnidentifiedImageError as error:
        raise UnreadableImageError("not an image in a format that Pillow reads") from error
    except Exception as error:  # each of Pillow's decoders has its own ways to fail
        raise UnreadableImageError(str(error) or type(error).__name__) from error


def square_pixels(image: Path | np.ndarray, size: int, resample: int = BILINEAR) -> np.ndarray:
    """The whole image, resized to `(size, size, 3)` by the Pillow filter of this number."""
    return np.asarray(open_rgb(image, size).resize((size, size), resample))


def read_pixels(
    image_set: ImageSet, rows: Sequence[int], size: int, resample: int = BILINEAR
) -> tuple[np.ndarray, list[str]]:
    """Square images, and why each could not be read ("" if it could). Those are black."""
    pixels, problems = np.zeros((len(rows), size, size, 3), np.uint8), [""] * len(rows)
    for slot, row in enumerate(rows):
        try:
            pixels[slot] = square_pixels(image_set.image(row), size, resample)
        except UnreadableImageError as error:
            problems[slot] = str(error)
    return pixels, problems


def read_images(
    image_set: ImageSet, rows: np.ndarray, size: int, report: Report
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels, and which images could be read. The others are reported."""
    pixels, problems = read_pixels(image_set, rows.tolist(), size)
    for row, problem in zip(rows, problems, strict=True):
        if problem:
            report(f"skipped {image_set.root / image_set.ids[row]}: {problem}")
    return pixels, np.array([not problem for problem in problems], bool)
