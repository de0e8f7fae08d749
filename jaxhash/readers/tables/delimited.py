"""Delimited text, as people and spreadsheets save it: its delimiter, title and header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from statistics import median

import numpy as np

from jaxhash.base.errors import InputError, message
from jaxhash.readers.messages import EmptyError
from jaxhash.readers.options import Options, character
from jaxhash.readers.tables.columns import is_id_name, is_known_name
from jaxhash.readers.tables.numbers import BRACKETED, either_number, is_number, is_vector
from jaxhash.readers.tables.table import SAMPLE_ROWS, Table, TableRow, read_lines
from jaxhash.readers.vector_files import unpacked_size

_DELIMITERS = "\t;,| "
_LONGEST_CELL = 1 << 24
_PSQL_FRAME = re.compile(r"-+(\+-+)+|\(\d+ rows?\)")
_HEX = re.compile(r"(0x|\\x)?(?=.*\d)[\da-f]{8,}", re.IGNORECASE)


def open_table(path: Path, options: Options) -> Table:
    """Find the layout of a file."""
    delimiter = character(options.delimiter, "delimiter") or _best_delimiter(path, options)
    rows = _head(read_lines(path, options.encoding), delimiter, SAMPLE_ROWS)
    if not rows:
        raise EmptyError("the table has no rows")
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
        raise EmptyError("the table has a header but no rows")
    notes = [f"skipped the title that ends on line {titles[-1].line}"] if titles else []
    notes += [] if any(names) else ["the table has no header"]
    sample = [_of_width(row, width) for row in rows]
    line_size = sum(len(",".join(row.cells)) + 1 for row in sample) / len(sample)

    def read(indices: Sequence[int]) -> Iterator[TableRow]:
        for row in _parse(read_lines(path, options.encoding), delimiter):
            if row.line >= sample[0].line:
                yield _of_width(row, width).only(indices)

    return Table(names, sample, unpacked_size(path) / line_size, read, notes, delimiter)


def _parse(lines: Iterable[str], delimiter: str) -> Iterator[TableRow]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))  # for a long vector
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error(f"the cell runs on to line {reader.line_num}")
            framing = len(cells) == 1 and _PSQL_FRAME.fullmatch(cells[0])
            if not framing and any(cell.strip() for cell in cells):
                yield TableRow(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be parsed; is a quote left open? {error}") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell has a line that looks like a row. A text's own lines are mostly words."""
    texts = (cell for cell in cells if "\n" in cell or delimiter == " ")
    lines = (x for cell in texts if not BRACKETED.fullmatch(cell.strip()) for x in cell.split("\n"))
    rows = ([cell.strip() for cell in line.split(delimiter)] for line in lines)
    return any(max(len(cells), 2) <= len(row) <= 2 * _count_numbers(row) for row in rows)


def _head(lines: Iterable[str], delimiter: str, count: int) -> list[TableRow]:
    rows = islice(_parse(lines, delimiter), count)
    return [TableRow(line, [cell.strip() for cell in cells]) for line, cells in rows]


def _best_delimiter(path: Path, options: Options) -> str:
    """Choose the delimiter that gives rows of one length with the most numbers in them."""
    filled = (line for line in read_lines(path, options.encoding) if line.strip(_DELIMITERS + "\n"))
    lines = list(islice(_without_vectors(filled), 30))

    def score(delimiter: str) -> tuple[float, float]:
        with suppress(InputError):
            rows = [row for line in lines for row in _head([line], delimiter, 1)]
            if rows and len((usual := _usual(rows))[0].cells) > 1:
                numeric = sum(
                    _count_numbers(row.cells) / sum(map(bool, row.cells)) for row in usual
                )
                return numeric / len(lines), len(usual) / len(lines)
        return 0, 0

    def separates_vectors(delimiter: str) -> bool:
        """Whether the spaces are inside one cell, as in `x.jpg,0.5 1.5 2.5,cat`."""
        rows = [line.strip().split(delimiter) for line in lines[1:] or lines]
        alike = len({len(row) for row in rows}) == 1 and len(rows[0]) > 1
        return alike and all(any(is_vector(cell.strip()) for cell in row) for row in rows)

    best = max(_DELIMITERS, key=score)
    return next(filter(separates_vectors, _DELIMITERS[:-1]), best) if best == " " else best


def _without_vectors(lines: Iterator[str]) -> Iterator[str]:
    """Put a number in place of each vector, which has delimiters and line breaks of its own."""
    for line in lines:
        if re.search(r"\[([-+\d\s.,eE]|True|False)++$", line):
            for following in islice(lines, 100_000):
                line += following
                if "]" in following and following.rfind("]") > following.rfind("["):
                    break
        yield BRACKETED.sub("0", line)


def _usual(rows: list[TableRow]) -> list[TableRow]:
    """Select the rows of the commonest length, preferring the longer."""
    counts = Counter(len(row.cells) for row in rows)
    length = max(counts, key=lambda length: (counts[length], length))
    return [row for row in rows if len(row.cells) == length]


def _is_title(cells: list[str], width: int) -> bool:
    filled = sum(map(bool, cells))
    if 2 * _count_numbers(cells) > filled:
        return False
    return len(cells) < width or (2 * filled <= width and not any(map(is_known_name, cells)))


def _of_width(row: TableRow, width: int) -> TableRow:
    if len(row.cells) == width:
        return row
    if len(row.cells) < width or _filled_width(row) > width:
        raise InputError(
            message(
                "the table has {} columns, but line {} has {}: fix or remove the line, or pass "
                "{delimiter}",
                width,
                row.line,
                len(row.cells),
            )
        )
    return TableRow(row.line, row.cells[:width])


def _filled_width(row: TableRow) -> int:
    return max(number for number, cell in enumerate(row.cells, 1) if cell.strip())


def _count_numbers(cells: list[str]) -> int:
    """Count the cells that hold a number or a vector."""
    return sum(is_number(cell) or bool(BRACKETED.fullmatch(cell)) for cell in cells)


def _is_header(cells: list[str], below: list[TableRow]) -> bool:
    """Judge the first row by the rows below it."""
    numbers = [cell for cell in cells if is_number(cell)]
    if any(is_known_name(cell) and len(cell) > 1 for cell in cells) and not _is_item(cells, below):
        return True
    if not below:
        return not numbers
    if 2 * _count_numbers(cells) < median(_count_numbers(row.cells) for row in below):
        return True
    # pandas names its columns 0, 1, 2, ..., which a short row of integers could also hold.
    counts_up = numbers == [str(number) for number in range(len(numbers))]
    counts_up &= len(numbers) > 1 or cells == ["", "0"]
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
    first = np.array([either_number(cell) for cell in cells])
    steps = np.diff(first)
    if first[0] in (0, 1) and (steps == 1).all():
        return True
    if len(first) > 5 and ((steps > 0).all() or (steps < 0).all()):
        return True
    if not _has_fractions(cells) and all(_has_fractions(list(column)) for _, column in columns):
        return True
    rest = np.nan_to_num([[either_number(cell) for cell in column] for _, column in columns])
    far = np.abs(first - rest.mean(axis=1)) > 3 * np.ptp(rest, axis=1)
    return bool(far.mean() > 0.5)


def _is_value(cell: str) -> bool:
    return bool(is_number(cell) or BRACKETED.fullmatch(cell) or _HEX.fullmatch(cell))


def _has_fractions(cells: list[str]) -> bool:
    return any(is_number(cell) and not cell.lstrip("-").isdecimal() for cell in cells)
