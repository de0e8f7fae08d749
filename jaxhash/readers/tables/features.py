"""The cells of a table's feature columns, as numbers."""

import math
from array import array
from contextlib import suppress

import numpy as np

from jaxhash.base.errors import (
    InputError,
    Keyword,
    message,
)
from jaxhash.base.memory import check_fits
from jaxhash.readers.messages import USE_NPY
from jaxhash.readers.tables.numbers import elements, to_numbers
from jaxhash.readers.tables.table import Table, TableRow
from jaxhash.readers.tables.whole_column import holds_vectors

_BLOCK_ROWS = 4096


def read_features(
    table: Table, features: list[int], others: list[int], decimal: str
) -> tuple[np.ndarray, list[TableRow]]:
    """Give the features, and each row's cells in the `others`."""
    if (stored := table.numbers(features)) is not None:
        return stored, list(table.rows(others))
    widths = {i: len(elements(table.column(i)[0])) for i in features if holds_vectors(table, i)}
    owners = [index for index in features for _ in range(widths.get(index, 1))]
    row_size = 8 * len(owners) + 16 * len(others) + 250
    check_fits(table.count * row_size, f"a table of about {table.count:,.0f} rows", USE_NPY)

    values, rest = array("d"), []
    for line, row in table.rows(features + others):
        cells = row[: len(features)]
        if widths:
            cells = _spread(table, line, dict(zip(features, cells, strict=True)), widths, decimal)
        numbers = to_numbers(cells, decimal)
        if not math.isfinite(sum(numbers)):
            for index, cell, number in zip(owners, cells, numbers, strict=True):
                if not math.isfinite(number):
                    raise _bad_cell(table, line, index, _cause(cell.strip(), decimal))
        values.extend(numbers)
        rest.append(TableRow(line, row[len(features) :]))
        if len(rest) % _BLOCK_ROWS == 0:  # the estimate is too low for a gzipped file
            check_fits(len(rest) * row_size / 4, f"reading on from line {line:,}", USE_NPY)
    return np.frombuffer(values).reshape(len(rest), len(owners)), rest


def exact_words(table: Table, features: list[int], rounded: np.ndarray) -> np.ndarray:
    """Read codes of several 64-bit integers again, if float64 has rounded them."""
    if rounded.dtype.kind == "f" and np.abs(rounded).max(initial=0) >= 2.0**53:
        with suppress(ValueError, OverflowError):
            rows = [
                [int(x) for c in row.cells for x in elements(c)] for row in table.rows(features)
            ]
            return np.array(rows, np.int64 if rounded.min() < 0 else np.uint64)
    return rounded


def _spread(
    table: Table, line: int, cells: dict[int, str], widths: dict[int, int], decimal: str
) -> list[str]:
    """Give each element of the vectors a cell of its own."""
    spread = []
    for index, cell in cells.items():
        if index not in widths:
            spread.append(cell)
            continue
        if "..." in cell or "…" in cell:
            raise InputError(
                f"line {line}, column {table.title(index)}: the vector was printed with '...' in "
                "place of most of its values: save it again as a list (.tolist()), or as Parquet"
            )
        values = elements(cell.replace(",", ".") if decimal == "," and ";" in cell else cell)
        if len(values) != widths[index] or not values:
            cause = f"the vector has {len(values):,} values, and the first has {widths[index]:,}"
            raise _bad_cell(table, line, index, cause if values else "the cell is empty")
        spread += [value.replace(".", ",") for value in values] if decimal == "," else values
    return spread


def _cause(cell: str, decimal: str) -> str:
    cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    return (
        message("{} with {}", cause, Keyword("decimal", decimal))
        if set(cell) & {".", ","} - {decimal}
        else cause
    )


def _bad_cell(table: Table, line: int, index: int, cause: str) -> InputError:
    return InputError(
        message(
            "line {}, column {}: {}: fix it, or leave the column out with {features}",
            line,
            table.title(index),
            cause,
        )
    )
