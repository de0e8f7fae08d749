"""Data frames among a call's arguments. One is read as the same table in a file would be."""

import pkgutil
from collections.abc import Sequence
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.data.dataset import Dataset


def column_names(features: Any) -> tuple[str, ...] | None:
    """Those of a `Dataset`, or of a data frame if they are all text."""
    if isinstance(features, Dataset):
        return features.feature_names
    columns = getattr(features, "column_names", None) or getattr(features, "columns", None)
    if columns is None or not all(isinstance(name, str) for name in columns):
        return None
    return tuple(columns)


def is_frame(value: Any) -> bool:
    """Whether it is a table of pandas, Polars, Arrow or the like, with a name for each column."""
    names = None if isinstance(value, Dataset) else column_names(value)
    return bool(names) and len(set(names or ())) == len(names or ())


def from_frame(
    features: Any, labels: Any = None, *others: Any, columns: Sequence[int] | None = None
) -> Any:
    """A frame as a `Dataset`, and other features as they are. `columns` may say which they are.

    The frame's own labels are read only if no `labels` are given. Those and the `others` are
    paired with its rows by position.
    """
    check_same_order(features, labels, *others)
    if not is_frame(features) or not len(features):
        return features
    read = pkgutil.resolve_name("jaxhash.readers.tables.frames:read_frame")  # of a higher layer
    return read(features, labels is None, columns)


def check_same_order(*columns: Any) -> None:
    """Refuse pandas objects that have one index in two orders. Either may be the one to follow."""
    indexes = [x.index for x in columns if hasattr(getattr(x, "index", None), "equals")]
    for index in indexes[1:]:
        is_other_order = len(index) == len(indexes[0]) and not index.equals(indexes[0])
        if is_other_order and index.isin(indexes[0]).all():
            raise InputError(
                "two of the arguments have the same index in different orders: pair their rows by "
                "the index, as in labels.loc[features.index], or by position, as in "
                "labels.to_numpy()"
            )
