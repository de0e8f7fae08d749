"""What a data file holds, once read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Split(NamedTuple):
    """Row numbers, from 0. `train` and `database` may overlap; neither holds a query.

    Attributes:
        train: the rows to learn from.
        query: the rows to search with.
        database: the rows to search among.

    >>> split = Split(train=np.arange(1, 3), query=np.arange(1), database=np.arange(1, 4))
    >>> np.array(["a", "b", "c", "d"])[split.database].tolist()
    ['b', 'c', 'd']
    """

    train: np.ndarray
    query: np.ndarray
    database: np.ndarray


@dataclass(frozen=True)
class Dataset:
    """All the rows of a file, in order.

    Attributes:
        features: `(n, d)` numbers, possibly memory-mapped.
        labels: class ids `(n,)`, integers or strings, or a 0/1 matrix `(n, c)` in which a row
            may have no label. A matrix of more than 2²⁶ entries is a SciPy CSR array. None if
            the file has no labels.
        split: the file's own split, if it has one.
        ids: a name for each row (an id column, or an image's path), if the file has them.
        classes: the names of a label matrix's columns, or of the ids 0, 1, ..., if known.
        notes: what the reader found and chose, a line each. Commands print these.
        feature_names: the name of each column of `features`, if the file names them all.

    >>> from jaxhash import load_dataset
    >>> data = load_dataset("digits")
    >>> data.features.shape, data.labels[:3].tolist(), data.split
    ((1797, 64), [0, 1, 2], None)
    """

    features: np.ndarray
    labels: np.ndarray | sparse.csr_array | None
    split: Split | None = None
    ids: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    feature_names: tuple[str, ...] | None = None
