"""What a data file holds, once read."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxhash.base.errors import InputError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")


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


def without_queries(split: Split) -> Split:
    """The split with its queries taken out of the training rows and the database."""
    train, query, database = map(np.asarray, split)
    kept = Split(train[~np.isin(train, query)], query, database[~np.isin(database, query)])
    if (len(train) and not len(kept.train)) or (len(database) and not len(kept.database)):
        raise InputError("the split has nothing but its queries to train on or to search among")
    return kept


class FeatureSource(NamedTuple):
    """How features were computed from images. A model refuses features from another source.

    Attributes:
        network: the pretrained network's name, or the path of its weights.
        image_size: the side of the square to which each image was resized, in pixels.
        sha256: the checksum of the network's weights.

    >>> source = FeatureSource("timm/resnet18.a1_in1k", 160, sha256="80c49dee")
    >>> Dataset(np.zeros((1, 512)), None, feature_source=source).feature_source.image_size
    160
    """

    network: str
    image_size: int
    sha256: str


@dataclass(frozen=True)
class Dataset:
    """All the rows of a file, in order.

    Attributes:
        features: `(n, d)` numbers, possibly memory-mapped.
        labels: class ids `(n,)`, integers or strings, or a 0/1 matrix `(n, c)` in which a row
            may have no label. A matrix of more than 2²⁶ entries is a SciPy CSR array. None if
            the file has no labels.
        split: the file's own split, if it has one. Its queries are taken out of the other parts.
        ids: a name for each row (an id column, or an image's path), if the file has them. Rows
            with the same id are one group.
        classes: the names of a label matrix's columns, or of the ids 0, 1, ..., if known.
        notes: what the reader found and chose, a line each. Commands print these.
        feature_names: the name of each column of `features`, if the file names them all.
        feature_source: the network and image size, for features that jaxhash computed from images.
        image_root: for such features, the folder that the `ids` are relative to.
        groups: a number or a name for each row. A group stays on one side of every split.
        first_index: for an svmlight file, the number of the first column, 0 or 1. Such a file
            leaves out zeros, so a model takes it at the model's own width.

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
    feature_source: FeatureSource | None = None
    image_root: str | None = None
    groups: np.ndarray | None = None
    first_index: int | None = None

    def __post_init__(self) -> None:
        if self.split is not None:
            object.__setattr__(self, "split", without_queries(self.split))

    def select(self, rows: ArrayLike | slice) -> "Dataset":
        """Some of the rows, as a data set with no split.

        Args:
            rows: row numbers `(k,)`, a boolean mask `(n,)`, or a slice.

        Returns:
            A copy of those rows. If there were no ids, their row numbers become their ids.

        >>> from jaxhash import load_dataset
        >>> part = load_dataset("digits").select([5, 7])
        >>> part.features.shape, part.labels.tolist(), part.ids.tolist()
        ((2, 64), [5, 7], [5, 7])
        """
        return select_rows(self, rows, "features", "groups")


def select_rows(record: Record, rows: ArrayLike | slice, *arrays: str) -> Record:
    """Some rows of a dataclass that has `labels`, `ids`, a `split`, and these other `arrays`.

    The split is dropped. If there were no ids, the row numbers become the ids.
    """
    try:
        index = rows if isinstance(rows, slice) else np.asarray(rows)
        rows = np.atleast_1d(np.arange(len(getattr(record, arrays[0])))[index])
    except IndexError as error:
        raise InputError(f"these are not rows of the data set: {error}") from None
    columns = {name: getattr(record, name) for name in ("labels", "ids", *arrays)}
    selected = {name: column[rows] for name, column in columns.items() if column is not None}
    return replace(record, **{"ids": rows, **selected}, split=None)
