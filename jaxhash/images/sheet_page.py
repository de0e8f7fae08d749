"""A contact sheet as an HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2

from jaxhash.images.thumbnails import BACKGROUND, SIDE, STYLES, Cell

if TYPE_CHECKING:
    from PIL.Image import Image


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
