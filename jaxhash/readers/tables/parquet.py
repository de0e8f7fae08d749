"""Parquet's typed columns, as a table. All but the features are converted to text."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError, message, require
from jaxhash.base.memory import check_fits
from jaxhash.readers.messages import USE_NPY, EmptyError, parsing
from jaxhash.readers.tables.table import SAMPLE_ROWS, Table, TableRow, cell_text

_WHAT = "the Parquet file"
_BATCH_ROWS = 4096


def open_parquet(path: Path) -> Table:
    """Describe a file from its schema and its first rows."""
    parquet = require("pyarrow.parquet", "parquet")
    with parsing(_WHAT), parquet.ParquetFile(path) as file:
        names, count = file.schema_arrow.names, file.metadata.num_rows
        if not count or not names:
            raise EmptyError("the table has no rows")
        if len(set(names)) < len(names):
            raise InputError("two of its columns have the same name: rename one")
        first = next(file.iter_batches(SAMPLE_ROWS))
        columns = [column.to_pylist() for column in first.columns]
    raw = [any(isinstance(x, bytes) and not _is_text(x) for x in column) for column in columns]
    sample = [
        TableRow(
            line, [cell_text(value, as_hex).strip() for value, as_hex in zip(row, raw, strict=True)]
        )
        for line, row in enumerate(zip(*columns, strict=True), 1)
    ]

    def batches(indices: Sequence[int]) -> Iterator[tuple[int, list[Any]]]:
        wanted = [names[index] for index in indices]
        with parsing(_WHAT), parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=list(dict.fromkeys(wanted))):
                yield len(batch), [batch.column(name) for name in wanted]

    def rows(indices: Sequence[int]) -> Iterator[TableRow]:
        check_fits(count * (250 + 16 * len(indices)), f"a table of {count:,} rows", USE_NPY)
        start = 1
        for size, arrays in batches(indices):
            with parsing(_WHAT):
                cells = [
                    [cell_text(value, raw[index]) for value in array.to_pylist()]
                    for index, array in zip(indices, arrays, strict=True)
                ]
            yield from (
                TableRow(start + at, [column[at] for column in cells]) for at in range(size)
            )
            start += size

    return Table(names, sample, count, rows, numbers=partial(_numbers, batches, names, count))


def _numbers(batches: Any, names: list[str], count: int, indices: Sequence[int]) -> Any:
    """Join columns of numbers or of lists of them, in their own type. Others give None."""
    features, start = None, 0
    widths: dict[int, int] = {}
    for size, arrays in batches(indices):
        blocks = []
        for index, array in zip(indices, arrays, strict=True):
            with parsing(_WHAT):
                block = _block(array, names[index], start, widths.get(index))
            if block is None:
                return None
            widths[index] = block.shape[1]
            blocks.append(block)
        joined = np.hstack(blocks)
        if features is None:
            check_fits(count * joined[0].nbytes, f"a table of {count:,} rows", USE_NPY)
            features = np.empty((count, joined.shape[1]), joined.dtype)
        features[start : start + size] = joined
        start += size
    return features


def _block(array: Any, name: str, start: int, width: int | None) -> np.ndarray | None:
    def check(good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise InputError(
                message(
                    "row {}, column {}: {}: fix it, or leave the column out with {features}",
                    start + good.argmin() + 1,
                    name,
                    cause,
                )
            )

    array, size = getattr(array, "storage", array), len(array)
    check(array.is_valid().to_numpy(zero_copy_only=False), "the cell is empty")
    lengths = np.ones(size, int)
    while hasattr(array, "value_lengths"):  # a list, or a list of lists as for an image
        ends = np.cumsum([0, *array.value_lengths().fill_null(0).to_pylist()])
        lengths, array = np.diff(ends[np.cumsum([0, *lengths])]), array.flatten()
    width = width or int(lengths[0])
    check(lengths > 0, "the cell is empty")
    check(lengths == width, f"the vector is not {width:,} values long, as the first is")
    values = array.to_numpy(zero_copy_only=False)
    if values.dtype.kind not in "biuf":
        return None
    values = values.reshape(size, width)
    check(np.isfinite(values).all(axis=1), "a value is missing, or is not a finite number")
    return values


def _is_text(value: bytes) -> bool:
    text = value.decode(errors="replace")
    return text.isprintable() and "\ufffd" not in text
