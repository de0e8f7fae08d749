"""Labels from the cells of a table: one class, a list of classes, or 0/1 columns."""

import re
import unicodedata
from collections import Counter

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data.items import MISSING
from jaxhash.data.labels import Labels, from_ids, from_lists
from jaxhash.data.tags import are_flags, split_tags
from jaxhash.readers.messages import listing
from jaxhash.readers.options import NONE, Options, character
from jaxhash.readers.stored_labels import blank_missing, not_empty, tidy_labels
from jaxhash.readers.tables.numbers import either_number

_DECIMAL = re.compile(r"[-+]?\d+(\.\d*|,0+)?([eE][-+]?\d+)?")


def label_flags(cells: list[str], line: int, names: list[str]) -> list[int]:
    """Read a row of 0/1 or -1/+1 columns. A blank is 0."""
    flags = []
    for cell, name in zip(map(str.strip, cells), names, strict=True):
        value = 0 if cell in MISSING else either_number(cell)
        if value not in (0, 1, -1):
            raise InputError(
                f"line {line}, column {name}: {cell[:40]!r} is not 0, 1 or -1, as it must be when "
                "the labels are several columns"
            )
        flags.append(int(value == 1))
    return flags


def column_labels(cells: list[str], source: str, options: Options, notes: list[str]) -> Labels:
    """Read one column, in which a cell may list several classes."""
    cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
    cells, separator = blank_missing(cells, options.unlabelled, notes), options.label_separator
    if separator in (None, NONE) and all(_DECIMAL.fullmatch(cell) for cell in cells if cell):
        numbers = [float(cell.replace(",", ".") or "nan") for cell in cells]
        return tidy_labels(np.array(numbers), source)
    found = None
    if separator != NONE:
        found = split_tags(cells, source, character(separator, "label_separator"))
    if found is None:
        spelling = _spellings(cells, notes)
        return not_empty(from_ids([spelling[cell] for cell in cells]))

    lists, separator = found
    notes.append(f"{source} lists several labels a cell, separated by {separator!r}")
    if are_flags(lists):
        return tidy_labels(np.array(lists).astype(float), source)
    names = blank_missing([name for row in lists for name in row], options.unlabelled, notes)
    spelling = _spellings(names, notes)
    lists = [[spelling[name] for name in row if spelling.get(name)] for row in lists]
    are_numbers = all(name.isdecimal() for name in spelling if name)  # which sort by value
    return not_empty(from_lists(lists, lambda name: (are_numbers and len(name), name)))


def _spellings(names: list[str], notes: list[str]) -> dict[str, str]:
    """Map `Cat` and `cat` to the commoner. Single letters stay apart, as in handwriting data."""
    usual: dict[str, str] = {}
    spelling = {
        name: usual.setdefault(name.casefold() if len(name) > 1 else name, name)
        for name, _ in Counter(names).most_common()
    }
    if merged := [f"{name!r} as {kept!r}" for name, kept in spelling.items() if name != kept]:
        notes.append(f"labels differ only in letter case: read {listing(merged)}")
    return spelling
