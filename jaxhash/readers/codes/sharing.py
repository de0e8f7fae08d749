"""Which of two files each of their shared reading options is for."""

import zipfile
from dataclasses import replace
from pathlib import Path

from jaxhash.base.errors import refuse_unused
from jaxhash.readers.codes.side import Side
from jaxhash.readers.formats import Format, detect, idle_options
from jaxhash.readers.messages import naming
from jaxhash.readers.options import label_file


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


def with_own_reading(*sides: Side) -> list[Side]:
    """Leave each side the options that suit it, and refuse one that suits none."""
    for name in sides[0].reading:
        if not any(_suits(side, name) for side in sides):
            files = " or ".join(dict.fromkeys(str(side.path) for side in sides))
            cause = "jaxhash wrote" if name == "items" else "is not a table that it applies to"
            refuse_unused({name: sides[0].reading[name]}, f"on {files}, which {cause}")
    return [
        replace(side, reading={name: x for name, x in side.reading.items() if _suits(side, name)})
        for side in sides
    ]


def _suits(side: Side, option: str) -> bool:
    kind = format_of(side.path)
    of_labels = format_of(file) if (file := label_file(side.labels)) else kind
    if option == "items":
        return not is_ours(side.path)
    return option not in idle_options(kind, of_labels)
