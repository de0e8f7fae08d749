"""Draw a contact sheet as one picture, or as an HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from jaxhash.base.errors import InputError, require
from jaxhash.images.thumbnails import BACKGROUND, SIDE, STYLES, Cell

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFont import FreeTypeFont

_FRAME, _GAP, _QUERY_GAP, _LINE_HEIGHT = 4, 10, 16, 14
_FRAMED = SIDE + 2 * _FRAME
_MOST_LINES = 4
_LARGEST_JPEG = 65_500
if TYPE_CHECKING:
    from PIL.Image import Image


def render_picture(rows: Sequence[Sequence[Cell]], file_format: str) -> bytes:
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


def _draw_cell(sheet: "Image", cell: Cell, left: int, top: int, font: "FreeTypeFont") -> None:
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


def render_page(rows: Sequence[Sequence[Cell]]) -> bytes:
    """The content of the file. Captions are escaped."""
    source = files("jaxhash.images").joinpath("sheet_page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(rows=rows, styles=STYLES, side=SIDE, background=BACKGROUND, uri=_uri)
    return page.encode()


def _uri(thumbnail: "Image") -> str:
    content = io.BytesIO()
    thumbnail.save(content, "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}"
