"""Folders of images: a folder for each class, those inside train/ and test/, or a flat folder."""

import os
from collections.abc import Iterator
from pathlib import Path

from jaxhash.base.errors import InputError
from jaxhash.images.image_set import PARTS, ImageSet, numbered

IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".jp2", ".png", ".bmp", ".gif", ".tif", ".tiff"}
    | {".webp", ".avif", ".heic", ".heif", ".pbm", ".pgm", ".ppm"}
)

Route = tuple[str, ...]  # the parts of a path below the root


def read_folder(root: Path) -> ImageSet:
    """Every image under `root`, in order of path, labelled by its class folder if it has one."""
    files = list(_walk(root))
    images = [route for route in files if Path(route[-1]).suffix.lower() in IMAGE_SUFFIXES]
    if not images:
        raise InputError(f"{root} holds no images, lists such as train.txt, or CIFAR-10 batches")

    in_parts = [route for route in images if len(route) > 2 and route[0].lower() in PARTS]
    in_classes = [route for route in images if len(route) > 1]
    if in_parts:
        used = in_parts
        parts: dict[str, list[int]] = {}
        for row, route in enumerate(used):
            parts.setdefault(route[0].lower(), []).append(row)
        image_set = _labelled(root, used, depth=1).divided(parts)
    elif len({route[0] for route in in_classes}) > 1:
        used = in_classes
        image_set = _labelled(root, used, depth=0)
    else:
        used = images
        image_set = ImageSet(root, ["/".join(route) for route in used])

    for reason, routes in (
        ("images outside the class folders", set(images) - set(used)),
        ("files that are not images", set(files) - set(images)),
    ):
        if routes:
            example = "/".join(min(routes))
            image_set = image_set.noting(f"{reason} left out: {len(routes):,}, e.g. {example}")
    return image_set


def _labelled(root: Path, routes: list[Route], depth: int) -> ImageSet:
    labels, classes = numbered([route[depth] for route in routes])
    return ImageSet(root, ["/".join(route) for route in routes], labels, classes)


def _walk(folder: Path, ancestors: tuple[Path, ...] = ()) -> Iterator[Route]:
    """The files that are not hidden. Links are followed, unless they lead round in a circle."""
    if (real := folder.resolve()) in ancestors:
        return
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.startswith((".", "__MACOSX")):
            continue
        if entry.is_dir():
            for route in _walk(folder / entry.name, (*ancestors, real)):
                yield (entry.name, *route)
        else:
            yield (entry.name,)
