"""A contact sheet of search results: on each row a query, then its neighbours.

It is one picture, or an HTML page that needs no other file. The two look the same.
"""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from os.path import isfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import numpy as np

from jaxhash.base.errors import InputError, require
from jaxhash.base.files import PathLike, replacing
from jaxhash.base.memory import check_fits
from jaxhash.data.items import Answer, Item, is_relevant
from jaxhash.images import cifar
from jaxhash.images.decoding import open_rgb

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFont import FreeTypeFont

MOST_QUERIES = 50
_SIDE = 128
BACKGROUND = "#eeeeee"
_PICTURE_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_BYTES_A_TILE = 250_000  # its thumbnail, and its share of the sheet
_FRAME, _GAP, _QUERY_GAP, _LINE_HEIGHT = 4, 10, 16, 14
_FRAMED = _SIDE + 2 * _FRAME
_MOST_LINES = 4
_LARGEST_JPEG = 65_500


class _Style(NamedTuple):
    """A frame's colour, and a mark that says the same without colour."""

    colour: str
    mark: str


STYLES = {
    "query": _Style("#1f4e9c", "query"),
    "relevant": _Style("#1a7f37", "✓"),
    "irrelevant": _Style("#c62828", "✗"),
    "unjudged": _Style("#b0b0b0", ""),
}
_ROLES = {True: "relevant", False: "irrelevant", None: "unjudged"}


class _Tile(NamedTuple):
    """A square thumbnail (None for a placeholder), its caption, and its key in `STYLES`."""

    thumbnail: "Image | None"
    caption: str
    role: str


def draw_answers(
    path: PathLike,
    answers: Sequence[Answer],
    root: Path | None = None,
    query_root: Path | None = None,
    way_out: str = "",
) -> list[Path]:
    """Write a picture (.png, .jpg) or a self-contained page (.html), atomically.

    A root that is given replaces the items' own. `way_out` ends the error for items that have no
    root, if the caller's user can give one. An image that cannot be read is drawn as a placeholder;
    those images are returned, so that the caller can say so.
    """
    suffix, answers = Path(path).suffix.lower(), answers[:MOST_QUERIES]
    if suffix not in (*_PICTURE_FORMATS, ".html"):
        raise InputError(f"a contact sheet must be a .png, .jpg or .html file, not {path}")
    if not answers:
        raise InputError("a contact sheet needs at least one query")
    tiles = len(answers) * (1 + max(len(answer.distances) for answer in answers))
    check_fits(tiles * _BYTES_A_TILE, f"a sheet of {tiles:,} images", "show fewer")
    thumbnails = _Thumbnails()

    def tile(item: Item, root: Path | None, role: str, more: str = "") -> _Tile:
        if not (folder := root or item.image_root):
            raise InputError(
                "a contact sheet needs items that came from images: compute their features with "
                "jaxhash features or image_features" + way_out
            )
        name = str(item.id).encode(errors="replace").decode()  # which may hold any bytes
        return _Tile(thumbnails.get(Path(folder, str(item.id))), name + more, role)

    rows = [
        [tile(query, query_root, "query")]
        + [
            tile(x, root, _ROLES[is_relevant(query, x)], f"\ndistance {round(distance, 3)}")
            for x, distance in zip(neighbours, distances, strict=True)
        ]
        for query, neighbours, distances in answers
    ]
    if suffix == ".html":
        content = _render_page(rows)
    else:
        content = _render_picture(rows, _PICTURE_FORMATS[suffix])
    with replacing(path) as file:
        file.write(content)
    return thumbnails.missing


class _Thumbnails:
    """Makes each thumbnail once, from a file or from an image inside the CIFAR-10 download."""

    def __init__(self) -> None:
        self._made: dict[Path, Image | None] = {}
        self._downloads: dict[Path, dict[str, Path | np.ndarray]] = {}

    @property
    def missing(self) -> list[Path]:
        """The images that could not be read."""
        return [path for path, thumbnail in self._made.items() if thumbnail is None]

    def get(self, path: Path) -> "Image | None":
        """The whole image, centred in a square of `_SIDE` pixels."""
        if path not in self._made:
            try:
                self._made[path] = _squared(open_rgb(self._resolve(path), _SIDE))
            except (InputError, OSError):
                self._made[path] = None
        return self._made[path]

    def _resolve(self, path: Path) -> Path | np.ndarray:
        if isfile(path) or not cifar.BATCH.fullmatch(path.parent.name):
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
    width, height = (max(1, round(side * _SIDE / max(image.size))) for side in image.size)
    square = require("PIL.Image", "images").new("RGB", (_SIDE, _SIDE), BACKGROUND)
    square.paste(image.resize((width, height)), ((_SIDE - width) // 2, (_SIDE - height) // 2))
    return square


def _render_picture(rows: Sequence[Sequence[_Tile]], file_format: str) -> bytes:
    """The content of a PNG or JPEG file."""
    lines = min(_MOST_LINES, max(len(cell.caption.splitlines()) for row in rows for cell in row))
    across, down = _FRAMED + _GAP, _FRAMED + _FRAME + lines * _LINE_HEIGHT + _GAP
    size = (_GAP + _QUERY_GAP + across * max(map(len, rows)), _GAP + down * len(rows))
    if file_format == "JPEG" and max(size) > _LARGEST_JPEG:
        raise InputError(f"a JPEG cannot be {size[0]:,} × {size[1]:,} pixels: use .png or .html")

    sheet, font = require("PIL.Image", "images").new("RGB", size, "white"), _font()
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            left = _GAP + column * across + (_QUERY_GAP if column else 0)
            _draw_cell(sheet, cell, left, _GAP + row * down, font)
    content = io.BytesIO()
    sheet.save(content, file_format, quality=90)
    return content.getvalue()


def _draw_cell(sheet: "Image", cell: _Tile, left: int, top: int, font: "FreeTypeFont") -> None:
    draw = require("PIL.ImageDraw", "images").Draw(sheet)
    colour, mark = STYLES[cell.role]
    frame = (left, top, left + _FRAMED - 1, top + _FRAMED - 1)
    draw.rectangle(frame, fill=BACKGROUND, outline=colour, width=_FRAME)
    if cell.thumbnail is None:
        draw.text((left + _FRAMED // 2, top + _FRAMED // 2), "no image", "#666666", font, "mm")
    else:
        sheet.paste(cell.thumbnail, (left + _FRAME, top + _FRAME))
    if mark:
        right = left + font.getlength(mark) + 2 * _FRAME
        draw.rectangle((left, top, right, top + _LINE_HEIGHT + _FRAME), fill=colour)
        draw.text((left + _FRAME, top + _FRAME // 2), mark, "white", font)
    for number, line in enumerate(cell.caption.splitlines()[:_MOST_LINES]):
        corner = (left, top + _FRAMED + _FRAME + number * _LINE_HEIGHT)
        draw.text(corner, _shortened(line, font), "#222222", font)


def _shortened(line: str, font: "FreeTypeFont") -> str:
    """Cut out the middle of a line that is too wide: file names differ most at their ends."""
    shown, kept = line, min(len(line) // 2, 30)
    while font.getlength(shown) > _FRAMED:
        shown, kept = f"{line[:kept]}…{line[len(line) - kept :]}", kept - 1
    return shown


def _font() -> "FreeTypeFont":
    """Matplotlib's copy of DejaVu Sans, which has far more letters than Pillow's own font."""
    import matplotlib

    file = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return require("PIL.ImageFont", "images").truetype(file, 11)


def _render_page(rows: Sequence[Sequence[_Tile]]) -> bytes:
    """The content of the file. Captions are escaped."""
    source = files("jaxhash.images").joinpath("sheet_page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(rows=rows, styles=STYLES, side=_SIDE, background=BACKGROUND, uri=_uri)
    return page.encode()


def _uri(thumbnail: "Image") -> str:
    content = io.BytesIO()
    thumbnail.save(content, "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}"
