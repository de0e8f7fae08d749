"""A text for each of an index's first rows, as one run of UTF-8. Later rows have empty ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Texts(NamedTuple):
    data: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Texts":
        encoded = [text.encode(errors="surrogatepass") for text in texts]
        ends = np.cumsum([len(text) for text in encoded], dtype=np.int64)
        return cls(np.frombuffer(b"".join(encoded), np.uint8), ends)

    def at(self, row: int) -> str:
        if row >= len(self.ends):
            return ""
        start = self.ends[row - 1] if row else 0
        return self.data[start : self.ends[row]].tobytes().decode(errors="surrogatepass")

    def joined(self, later: "Texts", row: int) -> "Texts":
        """With `later` for the rows from `row` on."""
        empty = np.full(row - len(self.ends), len(self.data))
        ends = np.concatenate([self.ends, empty, len(self.data) + later.ends])
        return Texts(np.concatenate([self.data, later.data]), ends)

    def only(self, kept: np.ndarray) -> "Texts":
        kept, lengths = kept[: len(self.ends)], np.diff(self.ends, prepend=0)
        return Texts(self.data[np.repeat(kept, lengths)], np.cumsum(lengths[kept]))
