"""A data frame's columns, as a table. All but the features are converted to text."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from jaxhash.base.checks import as_features
from jaxhash.base.memory import check_fits
from jaxhash.data.dataset import Dataset
from jaxhash.data.frames import column_names
from jaxhash.readers.messages import USE_NPY, EmptyError
from jaxhash.readers.options import NONE, Options
from jaxhash.readers.tables.columns import UnclearLabelsError
from jaxhash.readers.tables.read import read_table
from jaxhash.readers.tables.table import SAMPLE_ROWS, Table, TableRow, cell_text

_BLOCK_ROWS = 4096
_MOST_SAMPLED = 1 << 16  # cells, beyond which a wide frame's sample has fewer rows


def read_frame(frame: Any, labelled: bool, columns: Sequence[int] | None = None) -> Dataset:
    """For a call that has no options of reading. Labels that are unclear are left unread."""
    table = replace(open_frame(frame), features=list(columns or ()))
    try:
        return read_table(table, Options(labels=None if labelled else NONE, marker_is_open=True))
    except UnclearLabelsError:
        return read_table(table, Options(labels=NONE))


def open_frame(frame: Any) -> Table:
    """Describe a frame of pandas, Polars or Arrow, each of whose columns NumPy can take."""
    names, count = list(column_names(frame) or ()), len(frame)
    if not count:
        raise EmptyError("the table has no rows")

    @cache
    def column(index: int) -> np.ndarray:
        return np.asarray(frame[names[index]])

    def texts(indices: Sequence[int], start: int, stop: int) -> Iterator[TableRow]:
        cells = [list(map(cell_text, column(x)[start:stop].tolist())) for x in indices]
        return (TableRow(at + 1, [x[at - start] for x in cells]) for at in range(start, stop))

    def rows(indices: Sequence[int]) -> Iterator[TableRow]:
        for start in range(0, count, _BLOCK_ROWS):
            yield from texts(indices, start, min(start + _BLOCK_ROWS, count))

    def numbers(indices: Sequence[int]) -> np.ndarray | None:
        if any(isinstance(column(x)[0], str | bytes) for x in indices):
            return None
        widths = [np.size(column(x)[0]) for x in indices]
        check_fits(8 * count * sum(widths), f"a table of {count:,} rows", USE_NPY)
        blocks = [as_features(column(x).reshape(count, -1), f"column {names[x]}") for x in indices]
        return blocks[0] if len(blocks) == 1 else np.vstack([block.T for block in blocks]).T

    sampled = min(count, SAMPLE_ROWS, max(_MOST_SAMPLED // len(names), 20))
    first = texts(range(len(names)), 0, sampled)
    sample = [TableRow(line, [cell.strip() for cell in cells]) for line, cells in first]
    return Table(names, sample, count, rows, numbers=numbers)
