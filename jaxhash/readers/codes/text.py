"""Codes written as text: bit strings, hexadecimal, whole numbers and printed vectors."""

import re

import numpy as np

from jaxhash.base.errors import (
    Caution,
    InputError,
    message,
)

_QUOTED = re.compile(r"""^(?:([bBxX])(?=['"]))?['"]?(.*?)['"]?$""", re.DOTALL)
_PATTERNS = {
    "bits": re.compile(r"(0[bB])?([01]+)"),
    "packed": re.compile(r"()([-+]?[0-9]{1,1300})"),
    "hex": re.compile(r"(0[xX]|\\x)?([0-9a-fA-F]+)"),
}
_NAMES = {"bits": "a string of bits", "packed": "a whole number", "hex": "hexadecimal"}
_HEX_LENGTHS = (8, 16, 32, 64)  # of the usual hashes
_FEWEST_ROWS = 4  # to tell a pattern from chance
_LARGEST_WORD = 2**64 - 1


def cells_of(stored: np.ndarray) -> list[str]:
    """Each row's text, without quotes. SQL's `X'1f'` becomes `0x1f`."""
    if stored.shape[1] > 1:
        raise InputError("the codes are text in several columns: give each as one string")
    if stored.dtype.kind == "S":
        stored = np.char.decode(stored, "ascii", "backslashreplace")
    cells = []
    for cell in stored.ravel().tolist():
        match = _QUOTED.match(cell.strip().replace("−", "-"))
        assert match is not None
        cells.append(("0x" if match[1] in ("x", "X") else "") + match[2])
    return cells


def as_numbers(cells: list[str]) -> np.ndarray | None:
    """The matrix, if the cells hold vectors such as `[1, -1, 1]`."""
    rows = [re.findall(r"[^][\s,;{}()]+", cell) for cell in cells]
    if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
        return None
    if any(re.fullmatch(r"0[0-9]+", number) for row in rows for number in row):
        return None  # groups of bits or of hexadecimal digits
    if all(re.fullmatch(r"-?\d{1,3}([,\s]\d{3})*", cell) for cell in cells):
        return None  # one number each, with separators between its thousands
    try:
        return np.array(rows, float)
    except ValueError:
        return None


def spells_bits(array: np.ndarray) -> bool:
    """Whether these are bit strings that a program has read as decimal numbers."""
    if array.shape[1] > 1 or array.dtype.kind not in "iuf" or len(array) < _FEWEST_ROWS:
        return False
    numbers = array[:1000].ravel().tolist()
    return max(numbers) > 1 and all(re.fullmatch(r"[01]+(\.0)?", str(x)) for x in numbers)


def text_form(cells: list[str]) -> str:
    """The form that fits most cells, or "digits" if that is both decimal and hexadecimal."""
    counts = {form: sum(map(bool, map(x.fullmatch, cells))) for form, x in _PATTERNS.items()}
    form = next((form for form, count in counts.items() if count > 0.9 * len(cells)), None)
    form = form or (max(counts, key=lambda form: counts[form]) if any(counts.values()) else "text")
    if form != "packed":
        return form
    lengths = {len(cell) for cell in cells}
    padded = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    like_hex = padded or (len(lengths) == 1 and min(lengths) in _HEX_LENGTHS)
    if counts["hex"] > counts["packed"] and like_hex:
        return "hex"
    return "digits" if like_hex and counts["hex"] == len(cells) else form


def parse_bits(cells: list[str]) -> np.ndarray:
    """A boolean for each character. Only `0b` says that leading zeros may have been dropped."""
    prefixes, digits = _parts(cells, "bits")
    width = max(map(len, digits))
    if short := [row for row, x in enumerate(digits) if len(x) < width and not prefixes[row]]:
        raise InputError(
            f"code {short[0] + 1} has {len(digits[short[0]])} bits and others have {width}: a "
            "spreadsheet may have dropped leading zeros, so export the codes again, as text"
        )
    text = "".join(x.zfill(width) for x in digits).encode()
    return np.frombuffer(text, np.uint8).reshape(-1, width) == ord("1")


def parse_hex(cells: list[str], notes: list[str]) -> np.ndarray:
    """The bytes, as written from left to right."""
    prefixes, digits = _parts(cells, "hex")
    width = max(map(len, digits))
    if short := sum(len(x) < width and not y for x, y in zip(digits, prefixes, strict=True)):
        notes.append(
            Caution(f"warning: {short:,} codes have under {width} digits, and got leading zeros")
        )
    width += width % 2
    text = "".join(x.zfill(width) for x in digits)
    return np.frombuffer(bytes.fromhex(text), np.uint8).reshape(len(cells), -1)


def parse_integers(cells: list[str]) -> np.ndarray:
    """A 64-bit word for each cell, exactly."""
    numbers = [int(x) for x in _parts(cells, "packed")[1]]
    if min(numbers) < -(2**63) or max(numbers) > _LARGEST_WORD:
        raise InputError("a code is a number of over 64 bits: write such codes in hexadecimal")
    if min(numbers) < 0 and max(numbers) < 2**63:
        return np.array(numbers, np.int64)[:, None]
    return np.array([number & _LARGEST_WORD for number in numbers], np.uint64)[:, None]


def _parts(cells: list[str], form: str) -> tuple[list[str], list[str]]:
    """Each cell's prefix and digits."""
    prefixes, digits = [], []
    for row, cell in enumerate(cells, 1):
        if not (match := _PATTERNS[form].fullmatch(cell)):
            rounded = re.fullmatch(r"-?\d[\d.,]*[eE]\+\d+|-?\d+[.,]\d+", cell)
            advice = (
                "a program may have rounded it, so export the codes again, as text"
                if rounded
                else message(
                    "fix it, or choose the codes with {features} and their form with {form}"
                )
            )
            raise InputError(f"code {row}, {cell[:40]!r}, is not {_NAMES[form]}: " + advice)
        prefixes.append(match[1])
        digits.append(match[2])
    return prefixes, digits
