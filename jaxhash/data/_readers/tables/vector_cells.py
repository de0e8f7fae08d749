"""A whole vector in one cell, as pandas, NumPy, PyTorch and PostgreSQL print it."""

import re

from jaxhash.data._readers.tables.numbers import is_number

_INSIDE = r"(?:[-+\d\s.,;eE…]|nan|inf|NULL|None|true|false|np\.[a-z]+\d*\([^()]*\))*+"
BRACKETED = re.compile(
    rf"(?:array\(|tensor\()?(?:\[\[?{_INSIDE}\]\]?|\{{{_INSIDE}\}}|\({_INSIDE}\))"
    r"(?:(?:,\s*(?:dtype|device|grad_fn|shape)=(?:\([^()]*\)|[^(),]+))*\))?",
    re.IGNORECASE,
)
_BARE = re.compile(r"[-+\d.eE]++(?:[\s,;]++[-+\d.eE]++){2,}+")
_WRAPPING = re.compile(r"^(array|tensor)\(|(dtype|device|grad_fn|shape)=.*|np\.\w+", re.DOTALL)
_PUNCTUATION = str.maketrans("[]{}(),;", " " * 8)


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
