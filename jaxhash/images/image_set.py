"""The images of a source, with their labels and split, before any is decoded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Self

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data import Dataset, Split

PARTS = ("train", "test", "database")


@dataclass(frozen=True)
class ImageSet:
    """A row for each image.

    Attributes:
        root: what the ids are relative to.
        ids: each image's path, with forward slashes.
        labels: positions in `classes` `(n,)`, a 0/1 matrix `(n, c)`, or None.
        classes: the names of the classes.
        split: the source's own split, if it has one.
        pixels: RGB images `(n, height, width, 3)`, for a source that has no file for each.
        notes: what the reader found and chose, a line each.
    """

    root: Path
    ids: Sequence[str]
    labels: np.ndarray | None = None
    classes: tuple[str, ...] = ()
    split: Split | None = None
    pixels: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def image(self, row: int) -> Path | np.ndarray:
        """The file or the pixels of a row."""
        return self.root / self.ids[row] if self.pixels is None else self.pixels[row]

    def noting(self, note: str) -> Self:
        """The same, with one more note."""
        return replace(self, notes=(*self.notes, note))

    def divided(self, parts: Mapping[str, Sequence[int]]) -> Self:
        """The same, split into `PARTS`. Either of train and database stands in for the other."""
        train = parts.get("train", parts.get("database"))
        if train is None or "test" not in parts:
            return self.noting("no split: that needs test, and train or database")
        query = np.array(parts["test"], np.int64)
        others = [np.array(rows, np.int64) for rows in (train, parts.get("database", train))]
        train_rows, database_rows = (rows[~np.isin(rows, query)] for rows in others)
        result = replace(self, split=_checked(Split(train_rows, query, database_rows)))
        if leaked := int(np.isin(query, np.concatenate(others)).sum()):
            return result.noting(f"test images left out of train and database: {leaked:,}")
        return result

    def keeping(self, kept: np.ndarray) -> Self:
        """Only the rows where `kept` is true, with the split renumbered."""
        if kept.all():
            return self
        renumbered = np.cumsum(kept) - 1
        return replace(
            self,
            ids=list(compress(self.ids, kept)),
            labels=None if self.labels is None else self.labels[kept],
            split=self.split and _checked(Split(*(renumbered[r[kept[r]]] for r in self.split))),
            pixels=None if self.pixels is None else self.pixels[kept],
        )

    def with_features(self, features: np.ndarray) -> Dataset:
        ids, classes = np.array(self.ids), self.classes or None
        return Dataset(features, self.labels, self.split, ids, classes, image_root=str(self.root))

    def describe(self) -> list[str]:
        """What was found, a line for each fact."""
        lines = [f"images: {len(self.ids):,} in {self.root}"]
        if self.labels is None:
            lines.append("labels: none")
        else:
            names = ", ".join(self.classes[:10]) + (", ..." if len(self.classes) > 10 else "")
            lines.append(f"classes: {len(self.classes):,} ({names})")
            if self.labels.ndim == 2 and (unlabelled := int((~self.labels.any(axis=1)).sum())):
                lines.append(f"rows with no label: {unlabelled:,}")
        if self.split:
            sizes = (f"{len(rows):,} {name}" for name, rows in self.split._asdict().items())
            lines.append(f"split: {', '.join(sizes)}")
        return [*lines, *self.notes]


def is_file(path: Path) -> bool:
    """Whether `path` is a file. One from a list may be too long, or in another user's folder."""
    try:
        return path.is_file()
    except OSError:
        return False


def numbered(names: Sequence[str] | np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """A class id for each name, and the classes in order."""
    classes, labels = np.unique(names, return_inverse=True)
    return labels, tuple(map(str, classes))


def _checked(split: Split) -> Split:
    for name, rows in split._asdict().items():
        if not len(rows):
            raise InputError(f"no image is left in the split's {name} part")
    return split
