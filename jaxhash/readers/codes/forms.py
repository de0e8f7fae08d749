"""What stored numbers or strings mean as bits. Whatever is ambiguous is refused.

As text, a code may be a string of bits, hexadecimal, a whole number or a printed vector.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxhash.base.checks import check_finite
from jaxhash.base.errors import InputError, Keyword, Message, message, refuse_unused

_EXACT_FLOATS = {2: 2**11, 4: 2**24, 8: 2**53}  # by size: beyond these, whole numbers are rounded
_CENTRAL_SHARE = 0.75  # of the values in the middle half of their range; packed bits have 0.5
_FEWEST_BYTES, _MOST_USUAL_BYTES = 16, 128
_FORM_OF = {"bits": "bits", "hex": "hex", "real": "values"}
_HALF = Keyword("threshold", 0.5)
_AMBIGUOUS = {
    "ternary": message(
        "it holds −1, 0 and 1, and a bit has two values: pass {threshold:0} to count 0 as +1, or "
        "{} to count it as −1",
        _HALF,
    ),
    "unit": message(
        "its values lie between 0 and 1, as a sigmoid's do, so their signs are all alike: pass {}, "
        "or the value at which your bits change",
        _HALF,
    ),
    "one sign": message(
        "it holds no codes, since its values all have one sign: for features, run jaxhash encode, "
        "and for a network's outputs, pass {threshold:X}"
    ),
    "whole": message(
        "its whole numbers could be packed words or quantised values: pass {form:packed} or "
        "{form:values}"
    ),
    "spelt": message(
        "its numbers have only the digits 0 and 1, like bit strings that were read as decimals: "
        "store those as text, or pass {form:packed} if they are integers"
    ),
    "digits": message(
        "its codes could be decimal or hexadecimal: pass {form:packed} or {form:hex}"
    ),
}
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


class Stored(NamedTuple):
    """A side's codes as the file has them, and what they look like."""

    array: np.ndarray
    cells: list[str] | None
    look: str

    @property
    def takes_threshold(self) -> bool:
        return self.cells is None and self.look != "bits"


class Bits(NamedTuple):
    """Codes as bytes. Unless `length` is known, the order of their bits is not."""

    packed: np.ndarray  # the first bit lowest if `length` is known, else little-endian words
    form: str  # in words
    length: int | None = None  # in bits
    word: int = 1  # bytes
    values: np.ndarray | None = None
    may_be_offset: bool = False  # signed bytes: either a view of the bytes, or 128 less
    is_hex: bool = False


def inspect(array: np.ndarray) -> Stored:
    """Describe the stored values, without deciding yet how to read them."""
    if array.dtype.kind in "SU":
        cells = _cells_of(array)
        if (numbers := _as_numbers(cells)) is None:
            return Stored(array, cells, _text_form(cells))
        array = numbers
    if array.dtype.kind == "f":
        check_finite(array, "codes")
    return Stored(array, None, "spelt" if _spells_bits(array) else _look(array))


def interpret(stored: Stored, form: str | None, threshold: float | None, notes: list[str]) -> Bits:
    """Turn stored codes into bits. What the user leaves open is inferred from the values."""
    array, cells, look = stored
    if form not in (None, "values") or not stored.takes_threshold:
        refuse_unused({"threshold": threshold}, "on codes that are not real values")
    if threshold is not None:
        return _signs(array, threshold)
    if look in _AMBIGUOUS and (form is None or (form, look) == ("values", "unit")):
        raise InputError(_AMBIGUOUS[look])
    sure, form = form is not None, form or _FORM_OF.get(look, "packed")
    if cells is not None:
        return _from_text(cells, form, notes)
    if form == "bits" and look == "bits":
        return _from_flags(array > 0, "one in each column")
    if form == "values":
        if not sure:
            notes.append("took the values for a hash network's outputs: features need encoding")
        return _signs(array, 0.0)
    if form in ("packed", "offset") and _is_whole(array):
        return _from_integers(array, form if sure else None)
    raise InputError(message("{} does not fit its {} numbers", Keyword("form", form), array.dtype))


def _look(array: np.ndarray) -> str:
    low, high = array.min().item(), array.max().item()
    if not _is_whole(array):
        return "real" if low < 0 < high else "unit" if low >= 0 and high <= 1 else "one sign"
    if low >= -1 and high <= 1:
        return "ternary" if low < 0 and high > 0 and not array.all() else "bits"
    if array.dtype == np.int8 or (array.shape[1] > 1 and -128 <= low < 0 and high < 128):
        return "signed bytes"
    if low >= 0 and high < 256 and (array.dtype.kind != "u" or array.itemsize == 1):
        return "bytes"
    if array.shape[1] == 1 or array.dtype.kind == "u":
        return "words"
    fills = array.dtype.kind == "i" and max(-low, high) >= 2 ** (8 * array.itemsize - 4)
    return "words" if fills else "whole"


def _is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind != "f" or bool((array == np.rint(array)).all())


def _from_flags(flags: np.ndarray, how: str, values: np.ndarray | None = None) -> Bits:
    count = flags.shape[1]
    packed = np.packbits(flags, axis=1, bitorder="little")
    return Bits(packed, f"{count} bits, {how}", count, values=values)


def _signs(array: np.ndarray, threshold: float) -> Bits:
    values = (array.astype(float) - threshold).astype(np.float32)
    flags = values >= 0
    if flags.all() or not flags.any():
        raise InputError(
            message(
                "its values run from {:g} to {:g}, so at {:g} every bit is the same: pass "
                "{threshold:X} with the value at which your bits change",
                array.min(),
                array.max(),
                threshold,
            )
        )
    return _from_flags(flags, f"from real values, with 1 for {threshold:g} and above", values)


def _from_text(cells: list[str], form: str, notes: list[str]) -> Bits:
    if form == "bits":
        return _from_flags(_parse_bits(cells), "as a string")
    if form == "hex":
        packed = _parse_hex(cells, notes)
        return Bits(packed, f"{packed.shape[1]} bytes in hexadecimal", is_hex=True)
    if form == "packed":
        return _from_integers(_parse_integers(cells), form)
    raise InputError(
        message("{} does not fit codes that are one string each", Keyword("form", form))
    )


def _from_integers(array: np.ndarray, form: str | None) -> Bits:
    low, high, width = int(array.min()), int(array.max()), array.shape[1]
    if array.dtype.kind == "f" and max(-low, high) > _EXACT_FLOATS.get(array.itemsize, 2**53):
        raise InputError(
            f"its words are {array.dtype} numbers, which have lost their lowest bits: store them "
            "as integers, or in a table as one column"
        )
    if form == "offset":
        if low < -128 or high > 127:
            raise InputError(
                message("{form:offset} takes int8, but its values run from {} to {}", low, high)
            )
        packed = (array.astype(np.int16) + 128).astype(np.uint8)
        return Bits(packed, f"packed in {width} bytes, each less 128")
    size = _word_size(array, low, high)
    signed = size == 1 and (low < 0 or array.dtype == np.int8)
    if size == 1 and form is None:
        _check_bytes(array, signed)
    words = array.astype(np.int64) if array.dtype.kind == "f" else array
    packed = np.ascontiguousarray(words.astype(f"<u{size}")).view(np.uint8)
    if size == 1:
        name = f"packed in {width} {'signed bytes (int8)' if signed else 'bytes'}"
        return Bits(packed, name, may_be_offset=signed and form is None)
    name = "one integer" if width == 1 else f"{width} words of {8 * size} bits"
    return Bits(packed, f"packed in {name}", word=size)


def _word_size(array: np.ndarray, low: int, high: int) -> int:
    """In bytes. A wider type than the words need would repeat their sign, or add empty bits."""
    if array.shape[1] > 1 and array.dtype.kind == "u" and high > 255:
        return array.itemsize
    reach = 2 * max(-low - 1, high) + 1 if low < 0 else high
    return next(size for size in (1, 2, 4, 8) if reach < 256**size)


def _check_bytes(array: np.ndarray, signed: bool) -> None:
    """Bytes of bits spread evenly over their range. Numbers that were scaled to 8 bits do not.

    The last byte may hold padding, and a few distinct codes can be uneven by chance.
    """
    centred = np.unique(array[:10_000], axis=0)[:, :-1].astype(np.int16) - (0 if signed else 128)
    if centred.size < _FEWEST_BYTES:
        return
    central = np.mean(np.abs(centred) < 64)
    is_wide = array.shape[1] > _MOST_USUAL_BYTES
    if central > _CENTRAL_SHARE or centred.max() < 0 or (is_wide and central < 1 - _CENTRAL_SHARE):
        raise InputError(
            message(
                "its {} values look like quantised embeddings, which are not bits: pass "
                "{form:values} to take their signs{}, or {form:packed}{} if they are packed bits",
                "int8" if signed else "uint8",
                "" if signed else Message(" with ", Keyword("threshold", 128)),
                message(" or {form:offset}") if signed else "",
            )
        )


def _cells_of(stored: np.ndarray) -> list[str]:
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


def _as_numbers(cells: list[str]) -> np.ndarray | None:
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


def _spells_bits(array: np.ndarray) -> bool:
    """Whether these are bit strings that a program has read as decimal numbers."""
    if array.shape[1] > 1 or array.dtype.kind not in "iuf" or len(array) < _FEWEST_ROWS:
        return False
    numbers = array[:1000].ravel().tolist()
    return max(numbers) > 1 and all(re.fullmatch(r"[01]+(\.0)?", str(x)) for x in numbers)


def _text_form(cells: list[str]) -> str:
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


def _parse_bits(cells: list[str]) -> np.ndarray:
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


def _parse_hex(cells: list[str], notes: list[str]) -> np.ndarray:
    """The bytes, as written from left to right."""
    prefixes, digits = _parts(cells, "hex")
    width = max(map(len, digits))
    if short := sum(len(x) < width and not y for x, y in zip(digits, prefixes, strict=True)):
        notes.append(f"{short:,} codes have under {width} digits, and got leading zeros")
    width += width % 2
    text = "".join(x.zfill(width) for x in digits)
    return np.frombuffer(bytes.fromhex(text), np.uint8).reshape(len(cells), -1)


def _parse_integers(cells: list[str]) -> np.ndarray:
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
