"""Related rows, such as one patient's scans: the groups that a user names, and exact repeats."""

import numpy as np
from numpy.typing import ArrayLike

from jaxhash.base.checks import as_array
from jaxhash.base.errors import InputError, message

_MISSING = ("", "nan", "NaN", "None", "<NA>", "NaT")
_BYTES_AT_ONCE = 1 << 24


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
    names = names.ravel()
    if names.dtype.kind not in "biu":
        names = np.array([str(name).strip() for name in names.tolist()], str)
        if (missing := np.flatnonzero(np.isin(names, _MISSING))).size:
            fault = "{groups} has no value for row {} (counted from 0): give it a group of its own"
            raise InputError(message(fault, missing[0]))
    _, first, places = np.unique(names, return_index=True, return_inverse=True)
    if len(first) == 1:
        raise InputError(message("{groups} puts all rows in one group, which cannot be split"))
    return first[places]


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


def count_repeats(features: np.ndarray, rows: np.ndarray, among: np.ndarray) -> int:
    """How many of the `rows` have an exact copy `among` those others.

    This is one pass in blocks, and a row is mostly read only as far as its first few bytes.
    """
    wanted, counts = np.unique(_as_bytes(features[rows]), return_counts=True)
    found, searched = np.zeros(len(wanted), bool), np.zeros(len(features), bool)
    searched[among] = True
    step = max(_BYTES_AT_ONCE // wanted.itemsize, 1)
    for start in range(0, len(features), step):
        block = _as_bytes(features[start : start + step])
        left, right = (np.searchsorted(wanted, block, side) for side in ("left", "right"))
        found[left[(left < right) & searched[start : start + step]]] = True
    return int(counts[found].sum())


def _as_bytes(rows: np.ndarray) -> np.ndarray:
    """Each row as one value."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
