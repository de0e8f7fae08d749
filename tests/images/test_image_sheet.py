import base64
import html
import io
import re

import numpy as np
import pytest
from PIL import Image, ImageColor

from jaxhash.base.errors import InputError
from jaxhash.data.items import Answer, Item
from jaxhash.images.contact_sheet import BACKGROUND, STYLES, draw_answers

COLOURS = {"query": (250, 200, 0), "right": (0, 200, 250), "wrong": (120, 0, 200)}
MARKUP = '"><script>alert(1)</script> & {{ 7 * 7 }}'


@pytest.fixture
def rows(tmp_path):
    names = MARKUP, "long name " * 20, "caf\udce9\ntwo lines"
    for name, colour in zip(names, COLOURS.values(), strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("RGB", (40, 30), colour).save(tmp_path / name, "PNG")
    query, right, wrong, gone = (
        Item(name, (label,), str(tmp_path))
        for name, label in zip([*names, "gone.png"], "aaba", strict=True)
    )
    return [Answer(query, [right, wrong], [1, 2]), Answer(gone, [], [])]


def test_a_picture_shows_each_image_in_its_frame(tmp_path, rows):
    assert draw_answers(tmp_path / "sheet.png", rows) == [tmp_path / "gone.png"]
    with Image.open(tmp_path / "sheet.png") as sheet:
        pixels = np.asarray(sheet)

    def colours_along(line):
        return list(dict.fromkeys(map(tuple, line.tolist())))[1:]

    frames = [
        ImageColor.getrgb(STYLES[role].colour) for role in ("query", "relevant", "irrelevant")
    ]
    assert colours_along(pixels[80])[0::2] == frames
    assert colours_along(pixels[80])[1::2] == list(COLOURS.values())
    assert colours_along(pixels[-70]) == [frames[0], ImageColor.getrgb(BACKGROUND)]


def test_a_jpeg_path_gives_a_jpeg(tmp_path, rows):
    draw_answers(tmp_path / "sheet.JPG", rows)
    with Image.open(tmp_path / "sheet.JPG") as sheet:
        assert sheet.format == "JPEG"
        np.testing.assert_allclose(sheet.getpixel((80, 80)), COLOURS["query"], atol=3)


def test_a_page_embeds_its_images_and_escapes_captions(tmp_path, rows):
    draw_answers(tmp_path / "sheet.html", rows)
    page = (tmp_path / "sheet.html").read_text("utf-8")
    assert "<script" not in page
    assert html.unescape(re.findall("<figcaption>(.*)</figcaption>", page)[0]) == MARKUP
    assert re.findall(r'<figure class="(\w+)', page) == ["query", "relevant", "irrelevant", "query"]
    embedded = re.findall('src="data:image/jpeg;base64,([^"]+)', page)
    centres = [Image.open(io.BytesIO(base64.b64decode(e))).getpixel((64, 64)) for e in embedded]
    np.testing.assert_allclose(centres, list(COLOURS.values()), atol=3)
    assert page.count("no image") == 1


def test_bad_requests_write_nothing(tmp_path, rows):
    with pytest.raises(InputError, match=r"\.png, \.jpg or \.html"):
        draw_answers(tmp_path / "sheet.pdf", rows)
    with pytest.raises(InputError, match="at least one query"):
        draw_answers(tmp_path / "sheet.png", [])
    assert not list(tmp_path.glob("*sheet*"))
