"""Any image that Pillow reads, as upright 8-bit RGB in which what it shows stays visible."""

from os.path import isfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhash.base.errors import InputError, require

if TYPE_CHECKING:
    from PIL.Image import Image

BILINEAR = 2
_FAINT = 1 / 8  # of the nominal range: a picture that spans less is stretched over all of it
_BACKGROUNDS = (255, 0, 128)
_ALIKE = 32  # levels, within which a pixel is lost in the background
_MOST_LOST = 0.25  # of the outline


class UnreadableImageError(InputError):
    """One image cannot be decoded. The message gives the reason, without the path."""


def open_rgb(image: Path | np.ndarray, size: int) -> "Image":
    """Decode an image that will be shown at `size` pixels: a far larger JPEG is decoded in part."""
    pillow, operations = require("PIL.Image", "images"), require("PIL.ImageOps", "images")
    if isinstance(image, np.ndarray):
        return pillow.fromarray(image)
    if not isfile(image):
        raise UnreadableImageError("no such file")
    try:
        with pillow.open(image) as opened:
            opened.draft(None, (2 * size, 2 * size))
            return _as_rgb(operations.exif_transpose(_with_low_bytes(image, opened)))
    except pillow.UnidentifiedImageError as error:
        raise UnreadableImageError("not an image in a format that Pillow reads") from error
    except Exception as error:  # each of Pillow's decoders has its own ways to fail
        raise UnreadableImageError(str(error) or type(error).__name__) from error


def square_pixels(image: Path | np.ndarray, size: int, resample: int = BILINEAR) -> np.ndarray:
    """The whole image, resized to `(size, size, 3)` by the Pillow filter of this number."""
    return np.asarray(open_rgb(image, size).resize((size, size), resample))


def _as_rgb(image: "Image") -> "Image":
    pillow = require("PIL.Image", "images")
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these at 255
        image = pillow.fromarray(_eight_bits(np.asarray(image), 1 if image.mode == "F" else 65535))
    if not image.has_transparency_data:
        return image.convert("RGB")
    pixels = np.array(image.convert("RGBA"))
    if not (most := int(pixels[..., 3].max())):  # some programs write an alpha of zero for none
        pixels[..., 3] = 255 * (pixels != pixels[0, 0]).any()
    elif most < 255 * _FAINT:
        pixels[..., 3] *= 255 // most
    paper = pillow.new("RGBA", image.size, (*[_background(pixels)] * 3, 255))
    return pillow.alpha_composite(paper, pillow.fromarray(pixels)).convert("RGB")


def _with_low_bytes(path: Path, image: "Image") -> "Image":
    """Pillow keeps only the high byte of 16-bit colour, which erases a faint picture."""
    pillow = require("PIL.Image", "images")
    modes = [
        tile.args if isinstance(tile.args, str) else (tile.args or [""])[0]
        for tile in getattr(image, "tile", ())
    ]
    if image.mode not in ("RGB", "RGBA") or not any(";16" in str(mode) for mode in modes):
        return image
    pixels = np.array(image)
    if np.ptp(pixels[..., :3]) >= 255 * _FAINT:
        return image
    with pillow.open(path) as again:
        again.tile = [tile._replace(args=_other_byte(tile.args)) for tile in again.tile]
        levels = 256.0 * pixels[..., :3] + np.asarray(again)[..., :3]
    pixels[..., :3] = _eight_bits(levels, 65535)
    whole = pillow.fromarray(pixels)
    whole.info = image.info
    return whole


def _other_byte(arguments: Any) -> Any:
    """A decoder's arguments, with the opposite byte order. JAX runs only where N means L."""
    if not isinstance(arguments, str):
        return (_other_byte(arguments[0]), *arguments[1:])
    return arguments[:-1] + ("L" if arguments.endswith("B") else "B")


def _eight_bits(values: np.ndarray, white: float) -> np.ndarray:
    values = values.astype(np.float64)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    black, white = min(low, 0), max(high, white)
    if 0 < high - low < _FAINT * (white - black):
        black, white = low, high
    levels = (np.nan_to_num(values, nan=black).clip(black, white) - black) / (white - black)
    return np.rint(255 * levels).astype(np.uint8)


def _background(pixels: np.ndarray) -> int:
    """White, unless the picture's outline would be lost in it. Then black, or else grey."""
    alpha = pixels[..., 3]
    clear = np.pad(alpha < alpha.max(), 1)
    beside = clear[:-2, 1:-1] | clear[2:, 1:-1] | clear[1:-1, :-2] | clear[1:-1, 2:]
    outline = pixels[beside & (alpha > alpha.max() // 2), :3].astype(int)
    lost = [(np.abs(outline - level).max(1) < _ALIKE).sum() for level in _BACKGROUNDS]
    return _BACKGROUNDS[int(np.argmin(np.maximum(lost, _MOST_LOST * len(outline))))]
