"""Labels from the cells of a table: one class, a list of classes, or 0/1 columns."""

import re
import unicodedata
from collections import Counter

import numpy as np

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.data.labels import Labels
from jaxhash.readers.messages import listing
from jaxhash.readers.options import NONE, Options, character
from jaxhash.readers.stored_labels import blank_missing, from_lists, is_missing, tidy_labels
from jaxhash.readers.tables.numbers import either_number

_ITEM = re.compile(r"""'[^']*'|"[^"]*"|[^,\s][^,]*""")
_FLAG = re.compile(r"[01](\.0?)?|-1")
_DECIMAL = re.compile(r"[-+]?\d+(\.\d*|,0+)?([eE][-+]?\d+)?")


def label_flags(cells: list[str], line: int, names: list[str]) -> list[int]:
    """Read a row of 0/1 or -1/+1 columns. A blank is 0."""
    flags = []
    for cell, name in zip(map(str.strip, cells), names, strict=True):
        value = 0 if is_missing(cell) else either_number(cell)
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
    bracketed = separator != NONE and all(re.fullmatch(r"([\[({].*[\])}])?", c) for c in cells)
    if bracketed:
        cells = [cell[1:-1].strip() for cell in cells]
    quoted = bracketed and separator is None and any(cell[:1] in ("'", '"') for cell in cells)
    quoted = quoted or (bracketed and separator is None and any(',"' in cell for cell in cells))
    if quoted:
        separator = ","
    elif separator is None:
        separator = _separator(set(cells), source, bracketed)
    elif separator != NONE:
        separator = character(separator, "label_separator")
    if separator in (None, NONE) and not bracketed:
        spelling = _spellings(cells, notes)
        return tidy_labels(np.array([spelling[cell] for cell in cells]), source)

    notes.append(f"{source} lists several labels a cell, separated by {separator or ','!r}")
    pieces = (_ITEM.findall(cell) if quoted else cell.split(separator or ",") for cell in cells)
    lists = [[name.strip(" '\"") for name in row] for row in pieces]
    if _are_flags(lists):
        return tidy_labels(np.array(lists).astype(float), source)
    names = blank_missing([name for row in lists for name in row], options.unlabelled, notes)
    spelling = _spellings(names, notes)
    return from_lists([[spelling.get(name, "") for name in row] for row in lists])


def _separator(cells: set[str], source: str, bracketed: bool) -> str | None:
    """Find what separates labels. Commas and spaces also occur inside the names of classes."""
    marks = [mark for mark in ";|, " if any(mark in cell for cell in cells)]
    if not marks:
        return None
    mark = marks[0]
    example = min(cell for cell in cells if mark in cell)
    pieces = Counter(piece.strip() for cell in cells for piece in set(cell.split(mark)))
    numbers = all(piece.lstrip("-").removesuffix(".").isdecimal() for piece in pieces if piece)
    listed = mark == "," and max(pieces.values()) > 1 and _commas_separate(cells, source)
    if marks[:2] != [";", "|"]:
        if mark in ";|" or numbers or listed or (mark == "," and bracketed):
            return mark
        alone = any(piece in cells for cell in cells if " " in cell for piece in cell.split())
        if mark == " " and not alone:
            return None
    raise InputError(
        message(
            "{!r} in {} could be one class or several: pass {} or {label_separator:none}",
            example[:60],
            source,
            Keyword("label_separator", "space" if mark == " " else mark),
        )
    )


def _commas_separate(cells: set[str], source: str) -> bool:
    """Whether the pieces combine freely, as tags do and the halves of `oak, red` do not."""
    lists = [[piece.strip() for piece in cell.split(",")] for cell in cells if cell]
    joined = {piece for row in lists if len(row) > 1 for piece in row}
    leading = {row[0] for row in lists}
    free = {row[0] for row in lists if len(row) == 1} & joined
    free |= {piece for row in lists for piece in row[1:]} & leading
    heading = source.lower()
    if heading.endswith("tags"):
        return True
    if heading.endswith(("labels", "classes", "categories")) or not any(", " in x for x in cells):
        return bool(free)
    return 2 * len(free) > len(joined)


def _are_flags(lists: list[list[str]]) -> bool:
    """Whether each cell is a whole row of a 0/1 matrix, as in `[0, 1, 0]`."""
    same_length = len({len(row) for row in lists}) == 1 and len(lists[0]) > 1
    return same_length and all(_FLAG.fullmatch(name) for row in lists for name in row)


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
