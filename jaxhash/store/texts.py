"""A text for each of an index's first rows, as one run of UTF-8. Later rows have empty ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

GROWTH = 1.25
_ROWS_AT_ONCE = 1 << 16


def appended(array: np.ndarray, used: int, more: np.ndarray) -> np.ndarray:
    """`array` with `more` after its first `used` rows, in its spare room if it has enough."""
    if not used:
        return more
    if used + len(more) > len(array):
        longer = np.zeros((max(used + len(more), int(GROWTH * used)), *more.shape[1:]), more.dtype)
        longer[:used], array = array[:used], longer
    array[used : used + len(more)] = more
    return array


class Texts(NamedTuple):
    data: np.ndarray
    ends: np.ndarray
    room: tuple[np.ndarray, np.ndarray] | None = None  # the arrays of which those are the starts

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Texts":
        encoded = [text.encode(errors="surrogatepass") for text in texts]
        ends = np.cumsum([len(text) for text in encoded], dtype=np.int64)
        return cls(np.frombuffer(bytearray().join(encoded), np.uint8), ends)

    def at(self, rows: np.ndarray) -> list[str]:
        data, spans = self.data.data, zip(*(x.tolist() for x in self._spans(rows)), strict=True)
        return [str(data[start:end], "utf-8", "surrogatepass") for start, end in spans]

    def joined(self, later: "Texts", row: int) -> "Texts":
        """With `later` for the rows from `row` on. It may be called only once on each `Texts`."""
        size, (data, ends) = len(self.data), self.room or self[:2]
        new_ends = size + np.pad(later.ends, (row - len(self.ends), 0))
        data, ends = appended(data, size, later.data), appended(ends, len(self.ends), new_ends)
        return Texts(data[: size + len(later.data)], ends[: row + len(later.ends)], (data, ends))

    def take(self, rows: np.ndarray) -> "Texts":
        if not len(self.ends):
            return self
        starts, ends = self._spans(rows)
        lengths, parts = ends - starts, [self.data[:0]]
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            shifts = np.repeat(ends[some] - lengths[some].cumsum(), lengths[some])
            parts.append(self.data[shifts + np.arange(len(shifts))])
        return Texts(np.concatenate(parts), lengths.cumsum())

    def _spans(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.ends):
            return np.zeros_like(rows), np.zeros_like(rows)
        starts = np.where(rows > 0, self.ends.take(rows - 1, mode="clip"), 0)
        return starts, self.ends.take(rows, mode="clip")
