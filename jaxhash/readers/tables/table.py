"""Named columns, which delimited text, ARFF and Parquet all come down to, and a file's lines."""

import codecs
import io
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.data.labels import is_null
from jaxhash.readers.messages import parsing
from jaxhash.readers.vector_files import open_unpacked

SAMPLE_ROWS = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LONGEST_LINE = 1 << 26
_LONGEST_BINARY = 4096  # bytes: anything longer is an image or the like, and not a code
_UNDECODED = "\udcff"  # no valid text holds it, as scraped text may hold U+FFFD
codecs.register_error("jaxhash.undecoded", lambda error: (_UNDECODED, error.end))  # type: ignore[attr-defined]


class TableRow(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def only(self, indices: Sequence[int]) -> "TableRow":
        return TableRow(self.line, [self.cells[index] for index in indices])


@dataclass(frozen=True)
class Table:
    """Columns, before anything is known of what they mean."""

    names: list[str]  # empty strings without a header
    sample: list[TableRow]  # the first rows, stripped
    count: float  # of rows, which may be an estimate
    rows: Callable[[Sequence[int]], Iterator[TableRow]]  # every row's cells in these columns
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None  # of delimited text
    labels: list[int] = field(default_factory=list)  # where the format says that they are
    features: list[int] = field(default_factory=list)  # and those of a model, if it names them
    nominal: frozenset[int] = frozenset()  # columns in which a cell is declared to be one class
    # These columns side by side, if the format stores them as numbers.
    numbers: Callable[[Sequence[int]], np.ndarray | None] = field(default=lambda _: None)

    def column(self, index: int) -> list[str]:
        """Give the filled cells of a column, in the sample."""
        return [row.cells[index] for row in self.sample if row.cells[index]]

    @cached_property
    def plain(self) -> list[set[float] | None]:
        """Each column's values in the sample, if all are plain numbers. Most columns' are."""
        columns = zip(*(row.cells for row in self.sample), strict=True)
        return [_plain_numbers(cells) for cells in columns]

    def title(self, index: int) -> str:
        """Give a column's name, or else its number."""
        return self.names[index] or f"{index + 1}{' (unnamed)' if any(self.names) else ''}"


def cell_text(value: Any, as_hex: bool = False) -> str:
    """A typed cell, of Parquet or of a data frame, as a text file would hold it."""
    if isinstance(value, bytes):
        if len(value) > _LONGEST_BINARY:
            return "(binary)"
        return f"0x{value.hex()}" if as_hex else value.decode(errors="backslashreplace")
    if isinstance(value, dict):  # Hugging Face keeps an image as its bytes and its path
        return str(value.get("path") or "")
    value = value.tolist() if isinstance(value, np.ndarray) else value
    value = list(value) if isinstance(value, tuple | set) else value
    if isinstance(value, list):
        while value and all(isinstance(item, list) for item in value):
            value = [item for inner in value for item in inner]
        plain = [int(item) if isinstance(item, bool) else item for item in value]
        return json.dumps(plain, ensure_ascii=False, default=_element).replace("Infinity", "inf")
    return "" if is_null(value) else str(value)


def _element(value: Any) -> float | str:
    return float(value) if hasattr(value, "__float__") else cell_text(value)


def read_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Decode a file, gzipped or not. A byte-order mark overrides `encoding`."""
    with parsing("the text"), open_unpacked(path) as file:
        encoding = _encoding(file.read(256), encoding)
        file.seek(0)
        with io.TextIOWrapper(file, encoding, "jaxhash.undecoded") as text:  # type: ignore[type-var]
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                if "\0" in line or len(line) == _LONGEST_LINE:
                    raise InputError(
                        f"line {number} is not text: the file is damaged, or in no known format"
                    )
                if _UNDECODED in line:
                    raise InputError(
                        message(
                            "line {} is not valid {}: name the file's encoding, as in "
                            "{encoding:cp1252} (Excel on Western Windows), or save it as UTF-8",
                            number,
                            encoding,
                        )
                    )
                yield line.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")


def _plain_numbers(cells: Sequence[str]) -> set[float] | None:
    try:
        values = set(map(float, cells))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) and "_" not in "".join(cells) else None


def _encoding(head: bytes, wanted: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if wanted:
        try:
            "".encode(wanted)
        except LookupError:
            raise InputError(
                message("{} is not a known text encoding", Keyword("encoding", wanted))
            ) from None
        return wanted
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # UTF-16 with no mark: digits have a zero byte
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
