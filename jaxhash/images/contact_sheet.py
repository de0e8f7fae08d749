"""A contact sheet of search results: on each row a query, then its neighbours."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike, replacing
from jaxhash.base.memory import check_fits
from jaxhash.data.items import Answer, Item, is_relevant
from jaxhash.images.sheet_drawing import render_page, render_picture
from jaxhash.images.thumbnails import Cell, Thumbnails

MOST_QUERIES = 50
_PICTURE_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_BYTES_A_TILE = 250_000  # its thumbnail, and its share of the sheet


class Tile(NamedTuple):
    """An image, its caption (which may have several lines), and whether it is a right answer."""

    image: Path
    caption: str
    relevant: bool | None = None


def draw_answers(
    path: PathLike,
    answers: Sequence[Answer],
    root: Path | None = None,
    query_root: Path | None = None,
) -> list[Path]:
    """`write_contact_sheet` of search results. A root that is given replaces the items' own."""

    def image(item: Item, root: Path | None) -> Path:
        if not (folder := root or item.image_root):
            raise InputError(
                "a contact sheet needs items that came from images: compute their features with "
                "jaxhash features or image_features, or name their folder with --images"
            )
        return Path(folder, str(item.id))

    rows = [
        [Tile(image(query, query_root), str(query.id))]
        + [
            Tile(image(x, root), f"{x.id}\ndistance {round(distance, 3)}", is_relevant(query, x))
            for x, distance in zip(neighbours, distances, strict=True)
        ]
        for query, neighbours, distances in answers[:MOST_QUERIES]
    ]
    return write_contact_sheet(path, rows)


def write_contact_sheet(path: PathLike, rows: Sequence[Sequence[Tile]]) -> list[Path]:
    """Write a picture (.png, .jpg) or a self-contained page (.html), atomically.

    The first tile of each row is the query. An image that cannot be read is drawn as a
    placeholder; those images are returned, so that the caller can say so.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (*_PICTURE_FORMATS, ".html"):
        raise InputError(f"a contact sheet must be a .png, .jpg or .html file, not {path}")
    if not rows or not all(rows):
        raise InputError("a contact sheet needs at least one row, and a query on each")
    tiles = len(rows) * max(map(len, rows))
    check_fits(tiles * _BYTES_A_TILE, f"a sheet of {tiles:,} images", "show fewer")

    thumbnails = Thumbnails()
    cells = [
        [
            Cell(thumbnails.get(Path(tile.image)), _printable(tile.caption), _role(tile, column))
            for column, tile in enumerate(row)
        ]
        for row in rows
    ]
    if suffix == ".html":
        content = render_page(cells)
    else:
        content = render_picture(cells, _PICTURE_FORMATS[suffix])
    with replacing(path) as file:
        file.write(content)
    return thumbnails.missing


def _role(tile: Tile, column: int) -> str:
    if column == 0:
        return "query"
    if tile.relevant is None:
        return "unjudged"
    return "relevant" if tile.relevant else "irrelevant"


def _printable(caption: str) -> str:
    """A file's name may hold bytes that are not text."""
    return caption.encode(errors="replace").decode()
