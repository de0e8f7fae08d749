"""Related rows, which every split that we draw keeps on one side.

They are the groups that a user names, such as one patient's scans, rows with one id, and copies.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxhash.base.checks import as_array
from jaxhash.base.errors import InputError, message
from jaxhash.base.per_view import by_view, each_view
from jaxhash.data.dataset import Dataset
from jaxhash.data.items import MISSING
from jaxhash.data.labels import Labels

_MISSING = (*MISSING, "None", "<NA>", "NaT")  # the last are Python's and pandas' own, as text
_VALUES_AT_ONCE = 1 << 18
_FEWEST_GROUPS = 3  # for training, validation and the test
_COMMON = 20, 0.02  # rows, and their share: from both on, a view's row is a usual value and no copy


def as_groups(value: ArrayLike | None, rows: int) -> np.ndarray | None:
    """Number each group by its first row, so that no split depends on what the groups are called.

    >>> as_groups(["b", "b", "a", "b"], 4).tolist()
    [0, 0, 2, 0]
    """
    if value is None:
        return None
    names = as_array(value, "groups")
    if names.shape not in ((rows,), (rows, 1)):
        fault = "{groups} must have one value for each of the {:,} rows, but has the shape {}"
        raise InputError(message(fault, rows, names.shape))
    if not (groups := numbered_groups(names.ravel())).any():
        raise InputError(message("{groups} puts all rows in one group, which cannot be split"))
    return groups


def numbered_groups(names: np.ndarray) -> np.ndarray:
    if names.dtype.kind not in "biu":
        names = np.array([str(name).strip() for name in names.tolist()], str)
        if (missing := np.flatnonzero(np.isin(names, _MISSING))).size:
            fault = "{groups} has no value for row {} (counted from 0): give it a group of its own"
            raise InputError(message(fault, missing[0]))
    return _first_of_its_kind(names)


def related(rows: np.ndarray, others: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Whether each of the `rows` is one of the `others`, or shares a group with one."""
    return np.isin(rows, others) if groups is None else np.isin(groups[rows], groups[others])


def first_rows(shuffled: np.ndarray, count: int, groups: np.ndarray | None) -> np.ndarray:
    """The first `count` of the rows, in order. With groups, `count` is rounded up to whole ones."""
    if groups is None:
        return np.sort(shuffled[:count])
    # One fixed row stands for each group, so that a large group is no likelier to come first.
    rows = np.sort(shuffled)
    names, first, sizes = np.unique(groups[rows], return_index=True, return_counts=True)
    order = np.argsort(shuffled)[first] + len(rows) * (2 * sizes > len(rows))  # a majority is last
    order = np.argsort(order)
    taken = order[: np.searchsorted(np.cumsum(sizes[order]), count) + 1]
    return rows[np.isin(groups[rows], names[taken])]


def hold_out(
    judges: np.ndarray, count: int, groups: np.ndarray | None, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` of the `judges`, in whole groups, and those of all `rows` that are left."""
    held, everyone = first_rows(judges, count, groups) if count else judges[:0], np.arange(rows)
    if 2 * len(held) > len(judges):  # the groups are too few
        held = held[:0]
    return held, everyone[~related(everyone, held, groups)]


def related_rows(
    features: np.ndarray, widths: Sequence[int] = (), groups: np.ndarray | None = None
) -> np.ndarray | None:
    """Join the `groups` with the copies, in any view. None means that no two rows are related.

    Copies do not count if they leave too few groups to split, as a handful of distinct rows do.

    >>> related_rows(np.array([[1.0], [2.0], [1.0], [3.0], [4.0]]), (), np.array([0, 1, 2, 3, 3]))
    array([0, 1, 0, 3, 3])
    """
    views = [row_digests(view) for view in each_view(by_view(features, widths))]
    if len(views) > 1:  # items with no caption, say, would all be joined through their empty rows
        views = [row_digests(features), *map(_without_common, views)]
    return joined(groups, *views)


def given_groups(dataset: Dataset, labels: Labels) -> np.ndarray | None:
    """Its groups, joined with its repeated ids, unless those only spell out the classes."""
    groups = as_groups(dataset.groups, len(labels))
    if dataset.ids is None or len(dataset.ids) != len(labels):
        return groups
    names, first = np.asarray(dataset.ids).tolist(), dict[object, int]()
    if len(set(names)) == len(names):
        return groups
    ids = np.array(
        [i if str(x) in _MISSING else first.setdefault(x, i) for i, x in enumerate(names)]
    )
    pairs = np.unique(np.column_stack([labels.first, ids])[labels.labelled], axis=0)
    is_class = labels.most == 1 and len(pairs) == np.count_nonzero(labels.sizes)
    return groups if is_class else joined(groups, ids)


def joined(groups: np.ndarray | None, *keys: np.ndarray) -> np.ndarray | None:
    """The groups that arise if rows with the same value in any of the `keys` are related too."""
    rows, firsts = np.arange(len(keys[0])), [_first_of_its_kind(key) for key in keys]
    if all((first == rows).all() for first in firsts):
        return groups
    from scipy.sparse.csgraph import connected_components  # slow to import

    firsts += [] if groups is None else [_first_of_its_kind(groups)]
    links = np.ones(len(firsts) * len(rows), bool), (np.tile(rows, len(firsts)), np.hstack(firsts))
    count, parts = connected_components(sparse.coo_array(links, (len(rows),) * 2), directed=False)
    return _first_of_its_kind(parts) if count >= _FEWEST_GROUPS else groups


def _first_of_its_kind(values: np.ndarray) -> np.ndarray:
    _, first, places = np.unique(values, return_index=True, return_inverse=True)
    return first[places]


def _without_common(digests: np.ndarray) -> np.ndarray:
    first = _first_of_its_kind(digests)
    is_common = np.bincount(first)[first] > max(_COMMON[0], _COMMON[1] * len(first))
    return np.where(is_common, np.arange(len(first)), first)


def row_digests(features: Any) -> np.ndarray:
    """A 64-bit number for each row, which is the same for rows that are equal in float32."""
    count, width = features.shape
    factors = np.random.default_rng(0).integers(2**64, size=width, dtype=np.uint64) | np.uint64(1)
    digests, step = np.empty(count, np.uint64), max(_VALUES_AT_ONCE // max(width, 1), 1)
    for start in range(0, count, step):
        block = np.asarray(features[start : start + step], np.float32) + 0  # which makes −0 zero
        digests[start : start + step] = np.einsum("ij,j", block.view(np.uint32), factors)
    return digests


def own_rows(queries: np.ndarray, database: np.ndarray) -> np.ndarray | None:
    """Each query's own row in the database, by their digests, if every query is one of its items.

    >>> own_rows(np.array([7, 5]), np.array([5, 6, 7])), own_rows(np.array([7, 8]), np.array([7]))
    (array([2, 0]), None)
    """
    if np.array_equal(queries, database):
        return np.arange(len(queries))
    if not np.isin(queries, database).all():
        return None
    order = np.argsort(database, kind="stable")
    return order[np.searchsorted(database, queries, sorter=order)]
