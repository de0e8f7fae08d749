"""train.txt, test.txt and database.txt: on each line an image's path, then its labels."""

import codecs
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.images.image_set import PARTS, ImageSet, is_file, numbered

_LINE = re.compile(r"(?P<path>.+?)(?P<labels>(?:\s+[-+]?\d{1,9}(?:\.0*)?)*)")
_SAMPLE = 200


def find_lists(folder: Path) -> dict[str, Path]:
    """The folder's list for each of `PARTS`, where it has one."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    return {part: files[f"{part}.txt"] for part in PARTS if f"{part}.txt" in files}


def read_lists(files: Mapping[str, Path], images: Path | None) -> ImageSet:
    """A row for each distinct image. Several lists give a split."""
    rows: dict[str, int] = {}
    values: list[np.ndarray] = []
    parts: dict[str, list[int]] = {}
    lines = 0
    for part, file in files.items():
        members = []
        for place, path, labels in _entries(file):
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
    image_set = ImageSet(root, ids, *_labels(np.stack(values), ids))
    if ids[0] != (first := next(iter(rows))):
        image_set = image_set.noting(f"paths: {first} is read as {root / ids[0]}")
    if lines > len(rows):
        image_set = image_set.noting(f"repeated lines, computed once: {lines - len(rows):,}")
    return image_set.divided(parts) if len(parts) > 1 else image_set


def _entries(file: Path) -> Iterator[tuple[str, str, np.ndarray]]:
    """For each line that is not blank: where it is, the path and the label columns."""
    content = file.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = (
        content.decode("utf-16", "replace")
        if wide
        else content.decode("utf-8-sig", "surrogateescape")
    )
    if "\0" in text:
        raise InputError(f"{file} is not a text file")
    for number, line in enumerate(text.splitlines(), start=1):
        if match := _LINE.fullmatch(line.strip()):
            path = PurePosixPath(match["path"].replace("\\", "/")).as_posix()
            labels = np.array(match["labels"].split(), float).astype(np.int32)
            yield f"line {number} of {file}", path, labels


def _labels(columns: np.ndarray, ids: list[str]) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """No column means no labels, one holds class ids, and more are a 0/1 or ±1 matrix."""
    width = columns.shape[1]
    if width == 0:
        return None, ()
    if width == 1:
        return numbered(columns[:, 0])
    absent = 0 if (columns == 0).any() else -1
    if len(wrong := np.argwhere((columns != 1) & (columns != absent))):
        row, column = wrong[0]
        raise InputError(
            f"{ids[row]} has the label {columns[row, column]}: "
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
        return sum(is_file(root.joinpath(*route[dropped:])) for route in sample)

    dropped = max(range(min(map(len, routes))), key=found, default=0)
    if dropped == 0 and found(0) and all(Path(path).is_absolute() for path in paths):
        root = Path(os.path.commonpath([Path(path).parent for path in paths]))
        dropped = len(root.parts)
    return root, [PurePosixPath(*route[dropped:]).as_posix() for route in routes]
