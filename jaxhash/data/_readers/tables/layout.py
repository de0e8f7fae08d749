"""A table's delimiter, title and header, found from its first lines."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

from jaxhash.base.errors import InputError
from jaxhash.data._readers.options import Options, character
from jaxhash.data._readers.tables.names import is_known_name
from jaxhash.data._readers.tables.numbers import is_number
from jaxhash.data._readers.tables.text import read_lines

_DELIMITERS = "\t;,| "
_SAMPLE_ROWS = 200


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A layout. `names` are empty without a header; `sample` is the first rows, stripped."""

    path: Path
    encoding: str | None
    delimiter: str
    names: list[str]
    sample: list[Row]
    notes: list[str]

    def rows(self) -> Iterator[Row]:
        """Read all the rows below the header."""
        for row in _parse(read_lines(self.path, self.encoding), self.delimiter):
            if row.line >= self.sample[0].line:
                yield _of_width(row, len(self.names))

    def column(self, index: int) -> list[str]:
        """Give the filled cells of a column, in the sample."""
        return [row.cells[index] for row in self.sample if row.cells[index]]

    def title(self, index: int) -> str:
        """Give a column's name, or else its number."""
        return self.names[index] or f"{index + 1}{' (unnamed)' if any(self.names) else ''}"


def open_table(path: Path, options: Options) -> Table:
    """Find the layout of a file."""
    delimiter = character(options.delimiter, "--delimiter") or _best_delimiter(path, options)
    rows = _head(read_lines(path, options.encoding), delimiter, _SAMPLE_ROWS)
    if not rows:
        raise InputError("the table has no rows")
    width = max(map(_filled_width, _usual(rows)))
    start = next((i for i, row in enumerate(rows) if not _is_title(row.cells, width)), 0)
    titles, rows = rows[:start], rows[start:]
    names = [""] * width
    if _is_header(rows[0].cells, rows[1:]):
        names = _of_width(rows.pop(0), width).cells
        names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
    elif titles and width > 2 and _filled_width(titles[-1]) == width - 1:
        names = ["", *titles.pop().cells[: width - 1]]  # R gives its row names no heading
    if not rows:
        raise InputError("the table has a header but no rows")
    notes = [f"skipped the title that ends on line {titles[-1].line}"] if titles else []
    notes += [] if any(names) else ["the table has no header"]
    sample = [_of_width(row, width) for row in rows]
    return Table(path, options.encoding, delimiter, names, sample, notes)


def _parse(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error(f"the cell runs on to line {reader.line_num}")
            if any(cell.strip() for cell in cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be parsed; is a quote left open? {error}") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    return any(cell.count(delimiter) >= max(len(cells) - 1, 1) for cell in cells)


def _head(lines: Iterable[str], delimiter: str, count: int) -> list[Row]:
    rows = islice(_parse(lines, delimiter), count)
    return [Row(line, [cell.strip() for cell in cells]) for line, cells in rows]


def _best_delimiter(path: Path, options: Options) -> str:
    """Choose the delimiter that gives rows of one length with the most numbers in them."""
    filled = (line for line in read_lines(path, options.encoding) if line.strip(_DELIMITERS + "\n"))
    lines = list(islice(filled, 30))

    def score(delimiter: str) -> tuple[float, float]:
        with suppress(InputError):
            rows = [row for line in lines for row in _head([line], delimiter, 1)]
            if rows and len((usual := _usual(rows))[0].cells) > 1:
                numeric = sum(_numbers(row.cells) / sum(map(bool, row.cells)) for row in usual)
                return numeric / len(lines), len(usual) / len(lines)
        return 0, 0

    return max(_DELIMITERS, key=score)


def _usual(rows: list[Row]) -> list[Row]:
    """Select the rows of the commonest length, preferring the longer."""
    counts = Counter(len(row.cells) for row in rows)
    length = max(counts, key=lambda length: (counts[length], length))
    return [row for row in rows if len(row.cells) == length]


def _is_title(cells: list[str], width: int) -> bool:
    filled = sum(map(bool, cells))
    if 2 * _numbers(cells) > filled:
        return False
    return len(cells) < width or (2 * filled <= width and not any(map(is_known_name, cells)))


def _is_header(cells: list[str], below: list[Row]) -> bool:
    numbers = [cell for cell in cells if is_number(cell)]
    if any(is_known_name(cell) and len(cell) > 1 for cell in cells):
        return True
    if not below:
        return not numbers
    if 2 * len(numbers) < median(_numbers(row.cells) for row in below):
        return True
    # pandas names its columns 0, 1, 2, ..., which a short row of integers could also hold.
    counts_up = len(numbers) > 1 and numbers == [str(number) for number in range(len(numbers))]
    fractions = any(is_number(cell) and not cell.lstrip("-").isdecimal() for cell in below[0].cells)
    return counts_up and (len(numbers) > 5 or not cells[0] or fractions)


def _of_width(row: Row, width: int) -> Row:
    if len(row.cells) == width:
        return row
    if len(row.cells) < width or _filled_width(row) > width:
        raise InputError(
            f"the table has {width} columns, but line {row.line} has {len(row.cells)}: "
            "mend or remove the line, or pass --delimiter"
        )
    return Row(row.line, row.cells[:width])


def _filled_width(row: Row) -> int:
    return max(number for number, cell in enumerate(row.cells, 1) if cell.strip())


def _numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))
