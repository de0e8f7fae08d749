"""Named columns, which delimited text, ARFF and Parquet all come down to, and a file's lines."""

import codecs
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, Keyword, message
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
    nominal: frozenset[int] = frozenset()  # columns in which a cell is declared to be one class
    # These columns side by side, if the format stores them as numbers.
    numbers: Callable[[Sequence[int]], np.ndarray | None] = field(default=lambda _: None)

    def column(self, index: int) -> list[str]:
        """Give the filled cells of a column, in the sample."""
        return [row.cells[index] for row in self.sample if row.cells[index]]

    def title(self, index: int) -> str:
        """Give a column's name, or else its number."""
        return self.names[index] or f"{index + 1}{' (unnamed)' if any(self.names) else ''}"


def read_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Decode a file, gzipped or not. A byte-order mark overrides `encoding`."""
    with parsing("the text"), open_unpacked(path) as file:
        encoding = _encoding(file.read(256), encoding)
        file.seek(0)
        with io.TextIOWrapper(file, encoding, "replace") as text:  # type: ignore[type-var]
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                if "\0" in line or len(line) == _LONGEST_LINE:
                    raise InputError(
                        f"line {number} is not text: the file is damaged, or in no known format"
                    )
                if "\ufffd" in line:
                    raise InputError(
                        message(
                            "line {} is not valid {}: name the file's encoding, as in "
                            "{encoding:cp1252} (Excel on Western Windows), or save it as UTF-8",
                            number,
                            encoding,
                        )
                    )
                yield line.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")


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
