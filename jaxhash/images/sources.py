"""Recognise what kind of source a path is, and read it."""

import os
from collections.abc import Callable
from pathlib import Path

from jaxhash.base.errors import InputError, require
from jaxhash.base.files import PathLike
from jaxhash.images import cifar, coco, folders, lists
from jaxhash.images.image_set import ImageSet, is_file


def open_source(
    source: PathLike, images: PathLike | None, report: Callable[[str], object]
) -> ImageSet:
    """`read_source`, for a command that goes on to decode the images. It says what it found."""
    require("PIL.Image", "images")
    image_set = read_source(
        Path(source).expanduser(), Path(images).expanduser() if images else None
    )
    for line in image_set.describe():
        report(line)
    _check_present(image_set)
    return image_set


def holds_images(source: Path) -> bool:
    """Whether a path is a source of images, and not a file or a folder of features."""
    suffixes = tuple(folders.IMAGE_SUFFIXES)
    if source.is_dir():
        files = (name for _, _, names in os.walk(source, followlinks=True) for name in names)
        has_image = any(name.lower().endswith(suffixes) for name in files)
        return has_image or bool(lists.find_lists(source)) or cifar.holds_batches(source)
    if not is_file(source):
        return False
    if source.suffix.lower() == ".txt":
        with source.open(errors="replace") as file:
            return any(word.lower().endswith(suffixes) for word in file.readline().split())
    return source.suffix.lower() in (*suffixes, ".json") or cifar.holds_batches(source)


def _check_present(image_set: ImageSet) -> None:
    """Stop at once if the root is wrong, rather than skip every image."""
    paths = (image_set.root / name for name in image_set.ids)
    if image_set.pixels is None and not any(map(is_file, paths)):
        raise InputError(
            f"none of the images is in {image_set.root} (the first is {image_set.ids[0]}): "
            "give their folder with --images"
        )


def read_source(source: Path, images: Path | None = None) -> ImageSet:
    """List the images of `source`. `images` is the folder that a list or COCO file refers to."""
    for path in (source, images):
        if path is not None and not path.exists():
            raise InputError(f"{path} does not exist")
    if images is not None and not images.is_dir():
        raise InputError(f"--images must be a folder, and {images} is a file")
    source, images = source.absolute(), images and images.absolute()
    suffix = source.suffix.lower() if source.is_file() else None

    if suffix == ".json":
        return coco.read_instances(source, images)
    if suffix == ".txt":
        return lists.read_lists({source.stem: source}, images)
    if source.is_dir() and (files := lists.find_lists(source)):
        return lists.read_lists(files, images)
    if images is not None:
        raise InputError(f"--images goes with a list or a COCO file, and {source} is neither")
    if cifar.holds_batches(source):
        return cifar.read_cifar(source)
    if source.is_dir():
        return folders.read_folder(source)
    if suffix in folders.IMAGE_SUFFIXES:
        return ImageSet(source.parent, [source.name])
    raise InputError(
        f"{source} is not a folder of images, an image, the CIFAR-10 download, a COCO instances "
        ".json file or a .txt list; if it is an archive of images, unpack it first"
    )
