"""Which axis of the features, and of the labels, counts the items."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.errors import (
    InputError,
)
from jaxhash.base.memory import check_fits
from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import listing

ROWS, COLUMNS = 0, -1


def item_axes(
    features: Sequence[Entry], labels: Sequence[Entry], items: str | None
) -> list[tuple[int, int]]:
    """List each (features' axis, labels' axis) under which all the parts agree, rows first."""
    allowed = {"rows": [ROWS], "columns": [COLUMNS], None: [ROWS, COLUMNS]}[items]
    fitting = [
        (feature_axis, label_axis)
        for feature_axis, label_axis in itertools.product(allowed, [ROWS, COLUMNS])
        if _same_width(features, feature_axis)
        and _same_width(labels, label_axis)
        and all(
            part.shape[feature_axis] == its_labels.shape[label_axis]
            for part, its_labels in zip(features, labels, strict=False)
        )
    ]
    if not fitting:
        raise InputError(
            f"the sizes of {listing([*features, *labels])} do not agree: every item needs "
            "the same number of features" + (", and one label or row of labels" if labels else "")
        )
    return fitting


def as_rows(array: Any, axis: int) -> Any:
    """Give a matrix with an item in each row, flattening images. It may be sparse."""
    if sparse.issparse(array):
        return array.T.tocsr() if axis == COLUMNS else array
    if axis == COLUMNS:
        array = np.moveaxis(array, -1, 0)
    if array.ndim > 2 and not array.flags.c_contiguous:
        check_fits(array.nbytes, "flattening the images", "save them with an item in each row")
    return array if array.ndim == 2 else array.reshape(len(array), math.prod(array.shape[1:]))


def _same_width(entries: Sequence[Entry], axis: int) -> bool:
    rest = slice(1, None) if axis == ROWS else slice(-1)
    return len({math.prod(entry.shape[rest]) for entry in entries}) <= 1
