"""COCO's instances JSON. An image's labels are the categories of the objects in it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.images.image_set import ImageSet

_FIELDS = {
    "images",
    "annotations",
    "categories",
    "id",
    "name",
    "file_name",
    "image_id",
    "category_id",
}


def read_instances(file: Path, images: Path | None) -> ImageSet:
    """The images in the file's order, with a label column for each category in order of id."""
    check_fits(4 * file.stat().st_size, f"reading {file}", "list its images in a .txt file")
    try:
        content = json.loads(file.read_bytes(), object_hook=_needed)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {error}") from error
    try:
        ids = [str(image["file_name"]) for image in content["images"]]
        labels, classes = _labels(content, file) if "annotations" in content else (None, ())
    except (KeyError, TypeError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{file} is not a COCO file such as instances_train2014.json: {cause}"
        ) from error
    if not ids:
        raise InputError(f"{file} lists no images")
    return ImageSet(images or _usual_folder(file), ids, labels, classes)


def _needed(record: dict[str, Any]) -> dict[str, Any]:
    """Drop the outlines as they are parsed: they are most of the file."""
    return {name: value for name, value in record.items() if name in _FIELDS}


def _labels(content: dict[str, Any], file: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    categories = sorted(content["categories"], key=lambda category: category["id"])
    columns = {category["id"]: column for column, category in enumerate(categories)}
    rows = {image["id"]: row for row, image in enumerate(content["images"])}
    if len(rows) < len(content["images"]):
        raise InputError(f"{file} gives two images the same id")
    labels = np.zeros((len(rows), len(categories)), np.uint8)
    for annotation in content["annotations"]:
        image, category = annotation["image_id"], annotation["category_id"]
        if image not in rows or category not in columns:
            unknown = f"category {category}" if image in rows else f"image {image}"
            raise InputError(f"{file} has an annotation for {unknown}, which it does not list")
        labels[rows[image], columns[category]] = 1
    return labels, tuple(str(category["name"]) for category in categories)


def _usual_folder(file: Path) -> Path:
    """annotations/instances_val2014.json describes val2014/ or images/val2014/."""
    name, above = file.stem.rpartition("_")[2], file.parent.parent
    folders = (above / name, above / "images" / name, file.parent / name)
    return next((folder for folder in folders if folder.is_dir()), file.parent)
