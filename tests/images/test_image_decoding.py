import struct
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image

from jaxhash.images.decoding import UnreadableImageError, square_pixels


def flat(mode, colour):
    return Image.new(mode, (9, 5), colour)


@pytest.mark.parametrize(
    ("name", "image", "options", "expected"),
    [
        ("grey.png", flat("L", 77), {}, (77, 77, 77)),
        ("bilevel.png", flat("1", 1), {}, (255, 255, 255)),
        ("deep.png", flat("I;16", 77 * 257), {}, (77, 77, 77)),
        ("deep.pgm", flat("I;16", 77 * 257), {}, (77, 77, 77)),
        ("float.tif", flat("F", 0.2), {}, (51, 51, 51)),
        ("palette.gif", flat("P", (9, 80, 200)), {}, (9, 80, 200)),
        ("clear.png", flat("P", (9, 80, 200)), {"transparency": 0}, (255, 255, 255)),
        ("veiled.png", flat("RGBA", (255, 0, 0, 128)), {}, (255, 127, 127)),
        ("cyan.jpg", flat("CMYK", (255, 0, 0, 0)), {}, (0, 255, 255)),
    ],
)
def test_every_mode_becomes_rgb(tmp_path, name, image, options, expected):
    image.save(tmp_path / name, **options)
    pixels = square_pixels(tmp_path / name, 4)
    assert pixels.dtype == np.uint8
    np.testing.assert_allclose(pixels, np.broadcast_to(expected, (4, 4, 3)), atol=1)


def test_a_rotated_photo_is_turned_upright(tmp_path):
    upright = np.zeros((256, 256, 3), np.uint8)
    upright[:128, :128] = 255
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(np.rot90(upright)).save(tmp_path / "photo.jpg", exif=exif)
    corners = square_pixels(tmp_path / "photo.jpg", 32)[::31, ::31, 0]
    np.testing.assert_allclose(corners, [[255, 0], [0, 0]], atol=2)


@pytest.mark.parametrize(("length", "reason"), [(0, "not an image"), (1500, "truncated")])
def test_a_damaged_file_gives_the_reason(tmp_path, length, reason):
    path = tmp_path / "noise.jpg"
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(UnreadableImageError, match=reason):
        square_pixels(path, 32)


SHAPE = np.tri(16, dtype=bool)


def sixteen_bit_colour(path, levels):
    """Pillow cannot write these."""

    def chunk(kind, data):
        return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    rows = b"".join(b"\0" + row.repeat(3).astype(">u2").tobytes() for row in levels)
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 16, 16, 16, 2, 0, 0, 0))
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )


def rgba(colour, alpha):
    return np.dstack(np.broadcast_arrays(colour, colour, colour, alpha, SHAPE)[:4]).astype("u1")


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("white.png", rgba(255, 255 * SHAPE)),
        ("black.png", rgba(0, 255 * SHAPE)),
        ("both.png", rgba(255 * (np.arange(16) < 8), 255 * SHAPE)),
        ("mask.png", rgba(255, SHAPE)),
        ("no-alpha.png", rgba(255 * SHAPE, 0)),
        ("grey.png", rgba(255, 255 * SHAPE)[..., 2:]),
        ("small.png", (200 * SHAPE).astype("u2")),
        ("narrow.png", (30_000 + 50 * SHAPE).astype("u2")),
        ("negative.tif", (-1000 + 500 * SHAPE).astype("i4")),
        ("tiny.tif", (1e-4 * SHAPE).astype("f4")),
        ("colour.png", 200 * SHAPE),
    ],
)
def test_no_picture_is_erased(tmp_path, name, pixels):
    if name == "colour.png":
        sixteen_bit_colour(tmp_path / name, pixels)
    else:
        Image.fromarray(pixels).save(tmp_path / name)
    levels = square_pixels(tmp_path / name, 16)[..., 0].astype(int)
    assert np.abs(levels[SHAPE][:, None] - levels[~SHAPE]).min() > 100
