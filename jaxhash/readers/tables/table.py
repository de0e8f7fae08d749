"""Named columns, which is what delimited text, ARFF and Parquet all come down to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

SAMPLE_ROWS = 200


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def only(self, indices: Sequence[int]) -> "Row":
        return Row(self.line, [self.cells[index] for index in indices])


@dataclass(frozen=True)
class Table:
    """Columns, before anything is known of what they mean."""

    names: list[str]  # empty strings without a header
    sample: list[Row]  # the first rows, stripped
    count: float  # of rows, which may be an estimate
    rows: Callable[[Sequence[int]], Iterator[Row]]  # every row's cells in these columns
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
