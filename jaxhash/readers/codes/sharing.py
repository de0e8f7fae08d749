"""Which of two files each of their shared reading options is for."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path

from jaxhash.base.errors import InputError
from jaxhash.readers.codes.side import Side
from jaxhash.readers.formats import TABLES, Format, detect
from jaxhash.readers.messages import naming
from jaxhash.readers.options import NONE

OF_LABELS = ("unlabelled", "label_separator")


def format_of(path: Path) -> Format:
    with naming(str(path)):
        return detect(path)


def is_ours(path: Path) -> bool:
    """Whether jaxhash wrote this file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile, NotImplementedError):
        return False  # the general reader will say what is wrong


def label_file(labels: str | None) -> Path | None:
    """The file, if `labels` names one rather than a key or columns."""
    path = Path(labels or NONE).expanduser()
    is_file = os.path.isfile(path)  # noqa: PTH113 (a list of columns may be too long for Path)
    return path if labels not in (None, NONE) and is_file else None


def with_own_reading(*sides: Side) -> list[Side]:
    """Leave each side the options that suit it, and refuse one that suits none."""
    for name in sides[0].reading:
        if not any(_suits(side, name) for side in sides):
            files = " or ".join(dict.fromkeys(str(side.path) for side in sides))
            cause = "jaxhash wrote" if name == "items" else "is not a table that it applies to"
            raise InputError(f"--{name.replace('_', '-')} has no effect on {files}, which {cause}")
    return [
        replace(side, reading={name: x for name, x in side.reading.items() if _suits(side, name)})
        for side in sides
    ]


def _suits(side: Side, option: str) -> bool:
    kind = format_of(side.path)
    of_labels = format_of(file) if (file := label_file(side.labels)) else kind
    return {
        "items": not is_ours(side.path),
        "decimal": kind is Format.TABLE,
        "delimiter": Format.TABLE in (kind, of_labels),
        "encoding": not {Format.TABLE, Format.ARFF}.isdisjoint((kind, of_labels)),
        "label_separator": of_labels in TABLES,
    }.get(option, True)
