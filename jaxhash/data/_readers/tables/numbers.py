"""Numbers in cells, with either decimal mark."""

import math
import re
from collections.abc import Iterable

from jaxhash.base.errors import InputError

_NUMBER = re.compile(r"[-+−]?(\d+([.,'’\s]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+−]?\d+)?(?<!,)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,'’\s])\d{3})(?:\1\d{3})*(?:[.,]\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell)) or cell.lower() in _TRUTH


def to_number(cell: str, decimal: str) -> float:
    """Read a cell, giving NaN if it is no number.

    >>> to_number("1.234,5", ","), to_number("−2", "."), to_number("1,5", ".")
    (1234.5, -2.0, nan)
    """
    cell = cell.strip().replace("−", "-")
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != decimal:
        cell = cell.replace(grouped[1], "")
    if "_" in cell or {".": ",", ",": "."}[decimal] in cell:
        return math.nan
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return _TRUTH.get(cell.lower(), math.nan)


def to_numbers(cells: list[str], decimal: str) -> list[float]:
    """Read a row as `to_number` would, but quickly when its cells are plain."""
    text = "\0".join(cells)
    if "_" not in text and (decimal == "." or "." not in text):
        try:
            return list(map(float, cells if decimal == "." else text.replace(",", ".").split("\0")))
        except ValueError:
            pass
    return [to_number(cell, decimal) for cell in cells]


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Infer the mark from cells and their lines. `1,234` alone does not settle it."""
    doubtful = None
    for line, cell in cells:
        marks = re.findall("[.,]", cell)
        if not marks or not is_number(cell) or (len(marks) > 1 and len(set(marks)) == 1):
            continue
        if not _EITHER.fullmatch(cell) or (marks == ["."] and delimiter != ";"):
            return marks[-1]
        doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"line {doubtful[0]}: {doubtful[1]} could have a decimal mark or a thousands "
            "separator: pass --decimal , or --decimal ."
        )
    return "."
