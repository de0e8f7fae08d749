"""Numbers in cells, with either decimal mark, and whole vectors in one cell."""

import math
import re
from collections.abc import Iterable

from jaxhash.base.errors import InputError, message

_NUMBER = re.compile(r"[-+−]?(\d+([.,'’\s]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+−]?\d+)?(?<!,)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,'’\s])\d{3})(?:\1\d{3})*(?:[.,]\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_MINUS = str.maketrans("−–—‒－", "-----")
_CURRENCY = re.compile(r"^([-+(]?)\s*[$€£¥₹]\s*|\s*[$€£¥₹](?=[-)]?$)")
_ACCOUNTING = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,].*?)\s*-")
_QUANTITY = re.compile(  # a number with a unit or a bound, which only its author can interpret
    r"[<>≤≥~≈±]=?\s*[-+]?[\d.,]*\d|(?:[A-Z]{3} |[A-Z]{1,2}\$ ?)[-+]?[\d,]*\d\.\d+"
    r"|[-+]?(?:[\d.,]*\d\s+|[\d,]*\d[.,]\d+)[^\d\s.,][^\d\s.]{0,4}"
    r"|[-+]?\d+(?:[kKM°*]|°[CF]|[mck]m|[mk]g|m[sl]|[kMG]?Hz|[kKMGT]B)"
    r"|[-+]?\d*\.\d+(?:[dD][-+]?\d+|\s*(?:±|\+/-)\s*[\d.]+)"
)
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_INSIDE = r"(?:[-+\d\s.,;eE…]|nan|inf|NULL|None|true|false|np\.[a-z]+\d*\([^()]*\))*+"
BRACKETED = re.compile(
    rf"(?:array\(|tensor\()?(?:\[\[?{_INSIDE}\]\]?|\{{{_INSIDE}\}}|\({_INSIDE}\))"
    r"(?:(?:,\s*(?:dtype|device|grad_fn|shape)=(?:\([^()]*\)|[^(),]+))*\))?",
    re.IGNORECASE,
)
_BARE = re.compile(r"[-+\d.eE]++(?:[\s,;]++[-+\d.eE]++){2,}+")
_WRAPPING = re.compile(r"^(array|tensor)\(|(dtype|device|grad_fn|shape)=.*|np\.\w+", re.DOTALL)
_PUNCTUATION = str.maketrans("[]{}(),;", " " * 8)


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(_plain(cell)[0])) or cell.lower() in _TRUTH


def is_quantity(cell: str) -> bool:
    """Whether it is a number, or is meant as one. Such a column is never dropped as mere text.

    >>> [is_quantity(cell) for cell in ("(1.5)", "3 kg", "<0.1", "12b", "2024-01-02", "7.png")]
    [True, True, True, False, False, False]
    """
    return is_number(cell) or bool(_QUANTITY.fullmatch(_plain(cell)[0]))


def _to_number(cell: str, decimal: str) -> float:
    """Read a cell, giving NaN if it is no number.

    >>> _to_number("1.234,5", ","), _to_number("−2", "."), _to_number("1,5", ".")
    (1234.5, -2.0, nan)
    >>> [_to_number(cell, ".") for cell in ("(1.5)", "1.5-", "$1,200", "($3)", "12.5%")]
    [-1.5, -1.5, 1200.0, -3.0, 0.125]
    """
    cell, divisor = _plain(cell.strip())
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != decimal:
        cell = cell.replace(grouped[1], "")
    if "_" in cell or {".": ",", ",": "."}[decimal] in cell:
        return math.nan
    try:
        return float(cell.replace(",", ".")) / divisor
    except ValueError:
        return _TRUTH.get(cell.lower(), math.nan)


def either_number(cell: str) -> float:
    """Read a cell whose decimal mark may be either, and which has no thousands separator."""
    return _to_number(cell.replace(",", "."), ".")


def _plain(cell: str) -> tuple[str, int]:
    """The cell with no currency sign and an ordinary minus, and 100 if it is a percentage."""
    cell = _CURRENCY.sub(r"\1", cell.translate(_MINUS))
    if negative := _ACCOUNTING.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    return (cell[:-1].rstrip(), 100) if cell.endswith("%") else (cell, 1)


def to_numbers(cells: list[str], decimal: str) -> list[float]:
    """Read a row as `_to_number` would, but quickly when its cells are plain."""
    text = "\0".join(cells)
    if "_" not in text and (decimal == "." or "." not in text):
        try:
            return list(map(float, cells if decimal == "." else text.replace(",", ".").split("\0")))
        except ValueError:
            pass
    return [_to_number(cell, decimal) for cell in cells]


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Infer the mark from cells and their lines. `1,234` alone does not settle it."""
    doubtful = None
    for line, cell in cells:
        marks = re.findall("[.,]", cell)
        if not marks or not is_number(cell) or (len(marks) > 1 and len(set(marks)) == 1):
            continue
        if not _EITHER.fullmatch(_plain(cell)[0]) or (marks == ["."] and delimiter != ";"):
            return marks[-1]
        doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            message(
                "line {}: {} could have a decimal mark or a thousands separator: "
                "pass {decimal:,} or {decimal:.}",
                *doubtful,
            )
        )
    return "."


def is_vector(cell: str) -> bool:
    """Whether a stripped cell is numbers in brackets, or three or more without.

    >>> [is_vector(cell) for cell in ("[1. 2.]", "{1,2}", "0.5 1 2", "1,234,567", "[cat]")]
    [True, True, True, False, False]
    """
    return bool(BRACKETED.fullmatch(cell) or _BARE.fullmatch(cell)) and not is_number(cell)


def elements(cell: str) -> list[str]:
    """Take a vector apart.

    >>> elements("array([1., 2.], dtype=float32)"), elements("[np.float32(0.5), np.float32(2)]")
    (['1.', '2.'], ['0.5', '2'])
    """
    if "(" in cell:
        cell = _WRAPPING.sub("", cell.strip())
    return cell.translate(_PUNCTUATION).split()
