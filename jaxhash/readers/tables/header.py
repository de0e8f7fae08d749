"""Whether a table's first row names the columns, or is an item like the others."""

import re
from statistics import median

import numpy as np

from jaxhash.readers.tables.names import is_id_name, is_known_name
from jaxhash.readers.tables.numbers import BRACKETED, is_number, to_number
from jaxhash.readers.tables.table import TableRow

_HEX = re.compile(r"(0x|\\x)?(?=.*\d)[\da-f]{8,}", re.IGNORECASE)


def count_numbers(cells: list[str]) -> int:
    """Count the cells that hold a number or a vector."""
    return sum(is_number(cell) or bool(BRACKETED.fullmatch(cell)) for cell in cells)


def is_header(cells: list[str], below: list[TableRow]) -> bool:
    """Judge the first row by the rows below it."""
    numbers = [cell for cell in cells if is_number(cell)]
    if any(is_known_name(cell) and len(cell) > 1 for cell in cells) and not _is_item(cells, below):
        return True
    if not below:
        return not numbers
    if 2 * count_numbers(cells) < median(count_numbers(row.cells) for row in below):
        return True
    # pandas names its columns 0, 1, 2, ..., which a short row of integers could also hold.
    counts_up = len(numbers) > 1 and numbers == [str(number) for number in range(len(numbers))]
    return counts_up and (len(numbers) > 5 or not cells[0] or _has_fractions(below[0].cells))


def _is_item(cells: list[str], below: list[TableRow]) -> bool:
    """Whether a row with a word such as `target` is an item of that class."""
    rows = [row.cells for row in below if len(row.cells) >= len(cells) and row.cells != cells]
    if not rows:
        return False
    columns = list(zip(cells, zip(*rows, strict=False), strict=False))
    words = [(cell, column) for cell, column in columns if cell and not _is_value(cell)]
    if any(2 * sum(map(_is_value, column)) > sum(map(bool, column)) for _, column in words):
        return False
    recurs = [
        cell.casefold() in map(str.casefold, column)
        for cell, column in words
        if is_known_name(cell) or is_id_name(cell)
    ]
    numeric = [(cell, column) for cell, column in columns if is_number(cell)]
    if all(recurs) or not numeric:
        return all(recurs) or any(map(_is_value, cells))
    return len(recurs) == 1 and not _are_numeric_names(numeric)


def _are_numeric_names(columns: list[tuple[str, tuple[str, ...]]]) -> bool:
    """Whether these numbers are column numbers, wavelengths or the like, given what is below."""
    cells = [cell for cell, _ in columns]
    if len(set(cells)) < len(cells):
        return False
    first = np.array([_value(cell) for cell in cells])
    steps = np.diff(first)
    if first[0] in (0, 1) and (steps == 1).all():
        return True
    if len(first) > 5 and ((steps > 0).all() or (steps < 0).all()):
        return True
    if not _has_fractions(cells) and all(_has_fractions(list(column)) for _, column in columns):
        return True
    rest = np.nan_to_num([[_value(cell) for cell in column] for _, column in columns])
    far = np.abs(first - rest.mean(axis=1)) > 3 * np.ptp(rest, axis=1)
    return bool(far.mean() > 0.5)


def _value(cell: str) -> float:
    return to_number(cell.replace(",", "."), ".")


def _is_value(cell: str) -> bool:
    return bool(is_number(cell) or BRACKETED.fullmatch(cell) or _HEX.fullmatch(cell))


def _has_fractions(cells: list[str]) -> bool:
    return any(is_number(cell) and not cell.lstrip("-").isdecimal() for cell in cells)
