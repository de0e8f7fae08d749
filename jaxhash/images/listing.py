"""Recognise what kind of source a path is, and list its images with their labels and split.

- Folders: a folder for each class, those inside train/, query/ and gallery/, or a flat folder.
- Lists, such as train.txt, test.txt and database.txt: on each line a path and its labels.
- COCO's instances JSON: an image's labels are the categories of the objects in it.
- The CIFAR-10 download, which `cifar.py` reads.
"""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from os.path import isfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError, interpreting, message, require
from jaxhash.base.files import PathLike, decoded
from jaxhash.base.memory import check_fits
from jaxhash.base.progress import Report
from jaxhash.data.labels import first_wrong_entry
from jaxhash.images import cifar
from jaxhash.images.image_set import ImageSet, numbered
from jaxhash.readers.keys import PARTS
from jaxhash.readers.messages import IMAGE_SUFFIXES
from jaxhash.readers.tables.columns import is_label_name

_LIST_LINE = re.compile(r"(?P<path>.+?)(?P<labels>(?:\s+[-+]?\d{1,9}(?:\.0*)?)*)")
_PATH_LAST = re.compile(r"(?P<labels>(?:[-+]?\d{1,9}\s+)+)(?P<path>.*\.[a-zA-Z]\w+)")
_PLAIN_PARTS = ("train", "test", "database", "query", "gallery")
_LIST_ORDER = ("train", "query", "database", "validation")
_HEAD_BYTES = 1 << 16
_SAMPLE = 200  # paths of a list that are looked for, to find their root
_COCO_FIELDS = {
    "images",
    "annotations",
    "categories",
    "id",
    "name",
    "file_name",
    "image_id",
    "category_id",
}

_Route = tuple[str, ...]  # the parts of a path below the root


def open_source(source: PathLike, images: PathLike | None, report: Report) -> ImageSet:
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
    if source.is_dir():
        files = (name for _, _, names in os.walk(source, followlinks=True) for name in names)
        has_image = any(name.lower().endswith(IMAGE_SUFFIXES) for name in files)
        return has_image or bool(_find_lists(source)) or cifar.holds_batches(source)
    if not isfile(source):
        return False
    if source.suffix.lower() == ".txt":
        with source.open("rb") as file:
            lines = decoded(file.read(_HEAD_BYTES), strict=False).splitlines()
        words = " ".join(lines[:2]).split()  # the first may be a header
        return any(word.lower().endswith(IMAGE_SUFFIXES) for word in words)
    return source.suffix.lower() in (*IMAGE_SUFFIXES, ".json") or cifar.holds_batches(source)


def _check_present(image_set: ImageSet) -> None:
    """Stop at once if the root is wrong, rather than skip every image."""
    paths = (image_set.root / name for name in image_set.ids)
    if image_set.pixels is None and not any(map(isfile, paths)):
        raise InputError(
            f"none of the images is in {image_set.root} (the first is {image_set.ids[0]}): "
            + message("give their folder with {images}. A list's line must hold a path and numbers")
        )


def read_source(source: Path, images: Path | None = None) -> ImageSet:
    """List the images of `source`. `images` is the folder that a list or COCO file refers to."""
    for path in (source, images):
        if path is not None and not path.exists():
            raise InputError(f"{path} does not exist")
    if images is not None and not images.is_dir():
        raise InputError(message("{images} must be a folder, and {} is a file", images))
    source, images = source.absolute(), images and images.absolute()
    suffix = source.suffix.lower() if source.is_file() else None

    if suffix == ".json":
        return _read_coco(source, images)
    if suffix == ".txt":
        return _read_lists({source.stem: source}, images)
    if source.is_dir() and (files := _find_lists(source)):
        return _read_lists(files, images)
    if cifar.holds_batches(source):
        return cifar.read_cifar(source)
    if source.is_dir():
        return _read_folder(source)
    if suffix in IMAGE_SUFFIXES:
        return ImageSet(source.parent, [source.name])
    raise InputError(
        f"{source} is not a folder of images, an image, the CIFAR-10 download, a COCO instances "
        ".json file or a .txt list; if it is an archive of images, unpack it first"
    )


# Folders


def _read_folder(root: Path) -> ImageSet:
    """Every image under `root`, in order of path, labelled by its class folder if it has one."""
    files = list(_walk(root))
    images = [route for route in files if Path(route[-1]).suffix.lower() in IMAGE_SUFFIXES]
    if not images:
        raise InputError(f"{root} holds no images, lists such as train.txt, or CIFAR-10 batches")

    in_classes = [route for route in images if len(route) > 1]
    part_of = _parts(folders := {route[0] for route in in_classes})
    in_parts = [route for route in in_classes if len(route) > 2 and route[0] in part_of]
    if in_parts or (len(part_of) == len(folders) > 1):
        used = in_parts or in_classes
        parts: dict[str, list[int]] = {}
        for row, route in enumerate(used):
            parts.setdefault(part_of[route[0]], []).append(row)
        unlabelled = ImageSet(root, ["/".join(route) for route in used])
        image_set = (_labelled(root, used, depth=1) if in_parts else unlabelled).divided(parts)
    elif len(folders) > 1:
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


def _parts(names: Collection[str]) -> dict[str, str]:
    """The part of a split that each of these folders or lists holds, if it is named like one.

    Alone, a name such as `base` or `q` is likelier a class. Beside `query`, `test` is the gallery.
    """
    parts = {name: PARTS[name.lower()] for name in sorted(names) if name.lower() in PARTS}
    if len(parts) == 1:
        return {name: x for name, x in parts.items() if name.lower() in _PLAIN_PARTS}
    if {"query", "test"} <= set(map(str.lower, parts)) and "database" not in parts.values():
        parts |= {name: "database" for name in parts if name.lower() == "test"}
    return parts


def _labelled(root: Path, routes: list[_Route], depth: int) -> ImageSet:
    labels, classes = numbered([route[depth] for route in routes])
    return ImageSet(root, ["/".join(route) for route in routes], labels, classes)


def _walk(folder: Path, ancestors: tuple[Path, ...] = ()) -> Iterator[_Route]:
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


# Lists


def _find_lists(folder: Path) -> dict[str, Path]:
    """The folder's list for each part of a split, where it has one."""
    files = {path.stem: path for path in folder.iterdir() if path.suffix.lower() == ".txt"}
    found = {part: files[name] for name, part in _parts(files).items()}
    return {part: found[part] for part in _LIST_ORDER if part in found}


def _read_lists(files: Mapping[str, Path], images: Path | None) -> ImageSet:
    """A row for each distinct image. Several lists give a split."""
    rows: dict[str, int] = {}
    values: list[np.ndarray] = []
    parts: dict[str, list[int]] = {}
    lines = 0
    for part, file in files.items():
        members = []
        for place, path, labels in _entries(file, images or file.parent):
            if values and len(labels) != len(values[0]):
                raise InputError(
                    f"{place} has {len(labels)} label columns, where the lines before it have "
                    f"{len(values[0])}"
                )
            row = rows.setdefault(path, len(rows))
            if row == len(values):
                values.append(labels)
            elif not np.array_equal(labels, values[row]):
                raise InputError(f"{place} lists {path} again, with other labels")
            members.append(row)
        if not members:
            raise InputError(f"{file} lists no images")
        parts[part] = list(dict.fromkeys(members))
        lines += len(members)

    folder = next(iter(files.values())).parent
    root, ids = _anchored(list(rows), images or folder)
    image_set = ImageSet(root, ids, *_list_labels(np.stack(values), ids))
    if ids[0] != (first := next(iter(rows))):
        image_set = image_set.noting(f"paths: {first} is read as {root / ids[0]}")
    if lines > len(rows):
        image_set = image_set.noting(f"repeated lines, computed once: {lines - len(rows):,}")
    return image_set.divided(parts) if len(parts) > 1 else image_set


def _entries(file: Path, root: Path) -> Iterator[tuple[str, str, np.ndarray]]:
    """For each line that is not blank: where it is, the path and the label columns."""
    text = decoded(file.read_bytes(), strict=False)  # a file's name may be any bytes
    if "\0" in text:
        raise InputError(f"{file} is not a text file")
    lines = {number: x.strip() for number, x in enumerate(text.splitlines(), 1) if x.strip()}
    pattern, columns = _layout(list(lines.values()), root)
    for number, line in lines.items():
        if match := pattern.fullmatch(line):  # which a header does not
            path = PurePosixPath(match["path"].replace("\\", "/")).as_posix()
            labels = np.array(match["labels"].split(), float).astype(np.int32)
            yield f"line {number} of {file}", path, labels[columns]


def _layout(lines: list[str], root: Path) -> tuple[re.Pattern[str], Any]:
    """The pattern of a list's lines, and which of their numbers are the labels.

    Before a path, they are the column that a header names, or else those that are no ids.
    """
    matches = [_PATH_LAST.fullmatch(line) for line in lines]
    rows = [match["labels"].split() for match in matches if match]
    is_last = rows and all(matches[1:]) and len({len(row) for row in rows}) == 1
    if not is_last or isfile(root / lines[-1]):  # a file's name may start with a number
        return _LIST_LINE, slice(None)
    headings = [] if matches[0] else lines[0].split()[: len(rows[0])]
    named = [column for column, name in enumerate(headings) if is_label_name(name)]
    repeating = [
        x for x, cells in enumerate(zip(*rows, strict=True)) if len(set(cells)) < len(rows)
    ]
    return _PATH_LAST, named[:1] or repeating


def _list_labels(columns: np.ndarray, ids: list[str]) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """No column means no labels, one holds class ids, and more are a 0/1 or ±1 matrix."""
    width = columns.shape[1]
    if width == 0:
        return None, ()
    if width == 1:
        return numbered(columns[:, 0])
    if wrong := first_wrong_entry(columns):
        raise InputError(
            f"{ids[wrong[0]]} has the label {wrong[1]}: "
            "several label columns must hold 0 and 1, or -1 and 1"
        )
    return (columns == 1).astype(np.uint8), tuple(map(str, range(width)))


def _anchored(paths: list[str], root: Path) -> tuple[Path, list[str]]:
    """The root, and the paths relative to it.

    Published lists often keep their author's folders at the front of each path. Drop the number
    of leading folders, the same for all, with which most of a sample is found under `root`.
    """
    routes = [PurePosixPath(path).parts for path in paths]
    sample = routes[:: max(1, len(routes) // _SAMPLE)]

    def found(dropped: int) -> int:
        return sum(isfile(root.joinpath(*route[dropped:])) for route in sample)

    dropped = max(range(min(map(len, routes))), key=found, default=0)
    if dropped == 0 and found(0) and all(Path(path).is_absolute() for path in paths):
        root = Path(os.path.commonpath([Path(path).parent for path in paths]))
        dropped = len(root.parts)
    return root, [PurePosixPath(*route[dropped:]).as_posix() for route in routes]


# COCO


def _read_coco(file: Path, images: Path | None) -> ImageSet:
    """The images in the file's order, with a label column for each category in order of id."""
    check_fits(4 * file.stat().st_size, f"reading {file}", "list its images in a .txt file")
    try:
        content = json.loads(file.read_bytes(), object_hook=_needed)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {error}") from error
    with interpreting(f"{file} is not a COCO file such as instances_train2014.json"):
        ids = [str(image["file_name"]) for image in content["images"]]
        labels, classes = _coco_labels(content, file) if "annotations" in content else (None, ())
    if not ids:
        raise InputError(f"{file} lists no images")
    return ImageSet(images or _usual_folder(file), ids, labels, classes)


def _needed(record: dict[str, Any]) -> dict[str, Any]:
    """Drop the outlines as they are parsed: they are most of the file."""
    return {name: value for name, value in record.items() if name in _COCO_FIELDS}


def _coco_labels(content: dict[str, Any], file: Path) -> tuple[np.ndarray, tuple[str, ...]]:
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
