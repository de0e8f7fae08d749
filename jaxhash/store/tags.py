"""Items' labels and image folders. Each combination is kept once, and an item has its number."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxhash.data.items import Label

Tag = tuple[tuple[Label, ...], str | None]


class Tags:
    """The table only grows, so a tag's number never changes while the process lives."""

    def __init__(self, stored: Iterable[Any] = ()) -> None:
        self.table: list[Tag] = []
        self._numbers: dict[Tag, int] = {}
        self._by_label: dict[str, list[int]] = {}
        self.number((tuple(labels), folder) for labels, folder in stored)

    def number(self, tags: Iterable[Tag]) -> np.ndarray:
        """The tags' numbers. New ones join the table."""
        numbers = []
        for tag in tags:
            if tag not in self._numbers:
                self._numbers[tag] = len(self.table)
                for label in tag[0]:
                    self._by_label.setdefault(str(label), []).append(len(self.table))
                self.table.append(tag)
            numbers.append(self._numbers[tag])
        return np.array(numbers, np.int32)

    def knows(self, label: str) -> bool:
        return label in self._by_label

    def having(self, labels: Iterable[str]) -> np.ndarray:
        """For each tag, whether it has any of these labels."""
        passes = np.zeros(max(len(self.table), 1), bool)
        for label in labels:
            passes[self._by_label.get(label, [])] = True
        return passes

    def used_by(self, numbers: np.ndarray) -> tuple[list[Tag], np.ndarray]:
        """A table of only the tags that these items have, and the items' numbers in it."""
        used = np.bincount(numbers) > 0
        table = [self.table[number] for number in np.flatnonzero(used)]
        return table, (used.cumsum(dtype=np.int32) - 1)[numbers]
