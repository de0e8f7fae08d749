"""Naming the arrays of `np.savez(file, X, y)`, which NumPy calls arr_0, arr_1, ..."""

from dataclasses import replace

from jaxhash.base.errors import (
    InputError,
)
from jaxhash.readers.entry import Entry
from jaxhash.readers.labels import tidy_labels
from jaxhash.readers.messages import listing
from jaxhash.readers.options import NONE, Options

_ORDERS: dict[int, list[tuple[str, ...]]] = {
    2: [("X", "y"), ("y", "X")],
    4: [
        ("X_train", "y_train", "X_test", "y_test"),  # Keras
        ("X_train", "X_test", "y_train", "y_test"),  # train_test_split
    ],
}


def named_by_position(entries: list[Entry], options: Options, notes: list[str]) -> list[Entry]:
    """Name two or four unnamed arrays by the one order that fits them. Leave any others alone."""
    keys = [entry.key for entry in entries]
    chosen = (
        options.features is not None or options.labels not in (None, NONE) or options.ids in keys
    )
    if chosen or keys != [f"arr_{number}" for number in range(len(keys))]:
        return entries
    orders = [
        order
        for order in _ORDERS.get(len(entries), [])
        if _fits(dict(zip(order, entries, strict=True)), options.codes)
    ]
    if len(orders) > 1 and len(entries) == 4:
        raise InputError(
            f"the order of {listing(entries)} is unclear: save them with names, as in "
            "np.savez(file, X_train=..., y_train=..., X_test=..., y_test=...)"
        )
    if not orders:
        return entries
    notes.append(f"read {listing(keys)} as {listing(orders[0])}")
    return [replace(entry, key=key) for key, entry in zip(orders[0], entries, strict=True)]


def _fits(arrays: dict[str, Entry], codes: bool) -> bool:
    features, labels = ([x for key, x in arrays.items() if key[0] == role] for role in "Xy")
    for x, y in zip(features, labels, strict=True):
        if not x.shape or x.shape[:1] != y.shape[:1]:
            return False
        if not (len(x.shape) > 1 or (codes and x.dtype.kind in "iuSU")):
            return False
        alike = len(y.shape) == 2 and (x.shape, x.dtype) == (y.shape, y.dtype)
        if len(y.shape) > 2 or (alike and _could_be_labels(x)):  # as two sets of codes would be
            return False
    if any(len({entry.shape[1:] for entry in side}) > 1 for side in (features, labels)):
        return False
    return all(map(_could_be_labels, labels))


def _could_be_labels(entry: Entry) -> bool:
    try:
        tidy_labels(entry.read(), entry.key)
    except InputError:
        return False
    return True
