"""The cells of a contact sheet, which look the same in a picture and on a page."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, require
from jaxhash.images import cifar
from jaxhash.images.decoding import open_rgb
from jaxhash.images.image_set import is_file

if TYPE_CHECKING:
    from PIL.Image import Image

SIDE = 128
BACKGROUND = "#eeeeee"


class Style(NamedTuple):
    """A frame's colour, and a mark that says the same without colour."""

    colour: str
    mark: str


STYLES = {
    "query": Style("#1f4e9c", "query"),
    "relevant": Style("#1a7f37", "✓"),
    "irrelevant": Style("#c62828", "✗"),
    "unjudged": Style("#b0b0b0", ""),
}


class Cell(NamedTuple):
    """A square thumbnail (None for a placeholder), its caption, and its key in `STYLES`."""

    thumbnail: "Image | None"
    caption: str
    role: str


class Thumbnails:
    """Makes each thumbnail once, from a file or from an image inside the CIFAR-10 download."""

    def __init__(self) -> None:
        self._made: dict[Path, Image | None] = {}
        self._downloads: dict[Path, dict[str, Path | np.ndarray]] = {}

    @property
    def missing(self) -> list[Path]:
        """The images that could not be read."""
        return [path for path, thumbnail in self._made.items() if thumbnail is None]

    def get(self, path: Path) -> "Image | None":
        """The whole image, centred in a square of `SIDE` pixels."""
        if path not in self._made:
            try:
                self._made[path] = _squared(open_rgb(self._resolve(path), SIDE))
            except (InputError, OSError):
                self._made[path] = None
        return self._made[path]

    def _resolve(self, path: Path) -> Path | np.ndarray:
        if is_file(path) or not cifar.BATCH.fullmatch(path.parent.name):
            return path
        source = path.parent.parent
        if source not in self._downloads:
            self._downloads[source] = {}
            if cifar.holds_batches(source):
                images = cifar.read_cifar(source)
                self._downloads[source] = {
                    name: images.image(row) for row, name in enumerate(images.ids)
                }
        return self._downloads[source].get(f"{path.parent.name}/{path.name}", path)


def _squared(image: "Image") -> "Image":
    width, height = (max(1, round(side * SIDE / max(image.size))) for side in image.size)
    square = require("PIL.Image", "images").new("RGB", (SIDE, SIDE), BACKGROUND)
    square.paste(image.resize((width, height)), ((SIDE - width) // 2, (SIDE - height) // 2))
    return square
