"""What a data file holds, once read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """Row numbers. `train` and `database` may overlap; neither holds a query."""

    train: np.ndarray
    query: np.ndarray
    database: np.ndarray


@dataclass(frozen=True)
class Dataset:
    """All the rows of a file, in order.

    Attributes:
        features: `(n, d)` numbers, possibly memory-mapped.
        labels: class ids `(n,)`, integers or strings, or a 0/1 matrix `(n, c)` in which a row
            may have no label. None if the file has no labels.
        split: the file's own split, if it has one.
        ids: a name for each row (an id column, or an image's path), if the file has them.
        classes: the names of a label matrix's columns, or of the ids 0, 1, ..., if known.
        notes: what the reader found and chose, a line each. Commands print these.
    """

    features: np.ndarray
    labels: np.ndarray | None
    split: Split | None = None
    ids: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
