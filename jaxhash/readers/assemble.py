"""From the named arrays of a file, in any format, to a dataset."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.errors import InputError, message
from jaxhash.base.memory import check_fits
from jaxhash.data.dataset import Dataset
from jaxhash.readers.entry import Entry
from jaxhash.readers.families import (
    Family,
    candidates,
    choose_features,
    choose_labels,
    class_names,
    group,
    index_entries,
    item_ids,
    unused_notes,
)
from jaxhash.readers.keys import WHOLE
from jaxhash.readers.messages import PICKLED, USE_NPY, EmptyError, OfFeatures, Source, listing
from jaxhash.readers.options import NONE, Options
from jaxhash.readers.stored_labels import blank_missing, tidy_labels, without_marker
from jaxhash.readers.stored_split import EVERY_PART, VALIDATION, split_of_indices, split_of_parts

ROWS, COLUMNS = 0, -1
_ORDERS: dict[int, list[tuple[str, ...]]] = {
    2: [("X", "y"), ("y", "X")],
    4: [
        ("X_train", "y_train", "X_test", "y_test"),  # Keras
        ("X_train", "X_test", "y_train", "y_test"),  # train_test_split
    ],
}


def assemble(entries: Iterable[Entry], options: Options, *, matlab: bool = False) -> Dataset:
    """Choose, orient and join the arrays.

    MATLAB counts from 1, and may have items on either axis.
    """
    renamed: list[str] = []
    entries = _named_by_position(list(entries), options, renamed)
    families = group(entries)
    if not families:
        raise InputError("it holds no arrays")
    taken = [] if options.labels else candidates(families, options.groups or NONE, "groups")
    label_family = choose_labels([x for x in families if x not in taken], options.labels)
    feature_family = choose_features(families, options.features, label_family, options.codes)
    parts = _parts(feature_family, label_family, options)
    feature_entries = [feature_family.parts[part] for part in parts]
    label_entries = [label_family.parts[part] for part in parts] if label_family else []

    notes: list[str] = [OfFeatures(f"features from {listing(feature_entries)}")]
    feature_axis, label_axis = _axes(feature_entries, label_entries, options, matlab, notes)
    _check_features(feature_entries, options.codes)
    features = _by_part(parts, (entry.read() for entry in feature_entries), feature_axis)
    labels = _by_part(parts, (entry.read_as_stored() for entry in label_entries), label_axis)
    if all(_database_is_train(arrays) for arrays in (features, labels) if arrays):
        del features["database"]
        labels.pop("database", None)
        notes.append("the database is the training set")

    counts = {part: len(array) for part, array in features.items()}
    indices = index_entries(families) if parts == [WHOLE] else {}
    split = split_of_parts(counts, notes) or split_of_indices(
        indices, sum(counts.values()), int(matlab), notes
    )
    values, classes = None, None
    if labels:
        notes.insert(1, Source(f"labels from {listing(label_entries)}"))
        joined = blank_missing(_join(labels), options.unlabelled, notes)
        stored = tidy_labels(joined, label_entries[0].key)
        stored = stored.named(class_names(families, stored, matlab))
        stored = without_marker(stored, options.unlabelled, notes)
        if not stored.names:  # they may fit now
            stored = stored.named(class_names(families, stored, matlab))
        values, classes = stored.for_dataset()
    ids, id_entries = item_ids(families, options.ids, counts, notes)
    groups, group_entries = item_ids(families, options.groups or NONE, counts, notes, "groups")
    used = [*feature_entries, *label_entries, *id_entries, *group_entries]
    used += indices.values() if split else []
    notes += unused_notes(families, used, feature_entries[0], has_classes=classes is not None)
    return Dataset(_join(features), values, split, ids, classes, (*renamed, *notes), groups=groups)


def _parts(features: Family, labels: Family | None, options: Options) -> list[str]:
    """Name the parts to read, in order: the stored split if it is complete, else the whole."""
    parts = [part for part in EVERY_PART if part in features.parts]
    labelled = labels.parts if labels else features.parts
    named = options.features, options.labels
    if any((features.parts[x].key, labelled[x].key) == named for x in parts if x in labelled):
        parts = [part for part in parts if part in labelled]  # the others may be named otherwise
    parts = [part for part in parts if part in labelled or part != VALIDATION]
    complete = len(parts) > 1 and all(part in labelled for part in parts)
    if WHOLE in features.parts and not complete:
        parts = [WHOLE]
    parts = parts or list(features.parts)
    for part in parts:
        if part not in labelled:
            raise InputError(
                message(
                    "{} has no labels among {}: name others with {labels}, or pass {labels:none}",
                    features.parts[part].key,
                    listing(labelled.values()),
                )
            )
    return parts


def _axes(
    features: list[Entry], labels: list[Entry], options: Options, matlab: bool, notes: list[str]
) -> tuple[int, int]:
    fitting = item_axes(features, labels, options.items)
    if len({feature_axis for feature_axis, _ in fitting}) > 1 and len(features[0].shape) > 1:
        if matlab and labels:
            raise InputError(
                message(
                    "the items of {} could be its rows or its columns: pass {items:rows} or "
                    "{items:columns}",
                    features[0],
                )
            )
        if matlab or labels:
            notes.append(
                message("took each row as an item; if each column is one, pass {items:columns}")
            )
    elif fitting[0][0] == COLUMNS:
        notes.append(f"each column of {features[0].key} is an item")
    return fitting[0]


def _check_features(entries: list[Entry], codes: bool) -> None:
    for entry in entries:
        if entry.dtype.hasobject:
            raise InputError(f"{entry.key} {PICKLED}")
        if entry.dtype.kind not in ("biufSU" if codes else "biuf"):
            raise InputError(f"{entry.key} holds {entry.dtype} values, not real numbers")
        if not entry.size:
            raise EmptyError(f"{entry} is empty")
        if len(entry.shape) == 1 and not (codes and entry.dtype.kind in "iuSU"):
            raise InputError(f"{entry} is a vector, and features need a row for each item")
    if len(entries) > 1:  # the parts, and the copy that joins them
        size = sum(entry.size * (2 if entry.copies else 1) for entry in entries)
        check_fits(size, f"joining {listing(entries)}", USE_NPY)


def _by_part(parts: list[str], arrays: Iterable[Any], axis: int) -> dict[str, Any]:
    return {part: as_rows(array, axis) for part, array in zip(parts, arrays, strict=False)}


def _database_is_train(arrays: dict[str, Any]) -> bool:
    if "train" not in arrays or "database" not in arrays:
        return False
    train, database = arrays["train"], arrays["database"]
    if sparse.issparse(train) or sparse.issparse(database):
        return train.shape == database.shape and not (train != database).sum()
    return np.array_equal(train, database)


def _join(arrays: dict[str, Any]) -> Any:
    first, *others = arrays.values()
    if len({array.dtype.kind in "biuf" for array in arrays.values()}) > 1:
        raise InputError("some parts of the split are labelled with numbers, and others are not")
    if any(sparse.issparse(array) for array in arrays.values()):
        return sparse.vstack([sparse.csr_array(x, dtype=float) for x in arrays.values()], "csr")
    joined = np.concatenate([first, *others]) if others else first
    if joined.dtype.isnative or isinstance(joined, np.memmap):
        return joined
    return joined.astype(joined.dtype.newbyteorder("="))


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


def _named_by_position(entries: list[Entry], options: Options, notes: list[str]) -> list[Entry]:
    """Name the arrays of `np.savez(file, X, y)`, which NumPy calls arr_0, arr_1, ...

    Two or four are named by the one order that fits them. Any others are left alone.
    """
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
