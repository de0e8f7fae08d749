"""Labels that come in a file of their own."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from jaxhash.base.errors import (
    InputError,
    message,
)
from jaxhash.data.dataset import Dataset
from jaxhash.readers.assemble import COLUMNS, as_rows, item_axes
from jaxhash.readers.entry import Entry
from jaxhash.readers.families import choose_labels, contents, group
from jaxhash.readers.formats import TABLES, Format, detect, opened, table_of
from jaxhash.readers.labels import tidy_labels, without_marker
from jaxhash.readers.messages import OfFeatures, dimensions, naming
from jaxhash.readers.options import Options
from jaxhash.readers.tables.label_table import read_label_table, read_label_text


def with_labels(
    dataset: Dataset, path: Path, options: Options, *, is_table: bool = False
) -> Dataset:
    """Add the labels in `path`. Features are transposed to match, if nothing says which way up."""
    is_upright = is_table or options.items or dataset.split or dataset.ids is not None
    notes = [*dataset.notes, f"labels from {path}"]
    with naming(f"labels file {path}"):
        if (kind := detect(path)) in TABLES:
            if kind is Format.TABLE:
                labels, ids = read_label_text(path, options, dataset.features.shape, notes)
            else:
                labels, ids = read_label_table(table_of(path, kind, options), options, notes)
            stored = labels.for_dataset()[0]
        else:
            stored, ids = _only_array(path, kind), None
        feature_axis, label_axis = item_axes(
            [Entry.of("the features", dataset.features)],
            [Entry.of("the labels", stored)],
            "rows" if is_upright else None,
        )[0]
        if kind not in TABLES or label_axis == COLUMNS:
            labels = tidy_labels(as_rows(stored, label_axis), "it")
        values, classes = without_marker(labels, options.unlabelled, notes).for_dataset()
        if ids is not None and dataset.ids is not None:
            _check_same_order(ids, dataset.ids)
    if feature_axis == COLUMNS:
        notes.append(
            OfFeatures(
                f"each column of the features ({dimensions(dataset.features.shape)}) is an item"
            )
        )
    return replace(
        dataset,
        features=as_rows(dataset.features, feature_axis),
        labels=values,
        classes=classes,
        ids=ids if dataset.ids is None else dataset.ids,
        notes=tuple(notes),
    )


def _only_array(path: Path, kind: Format) -> np.ndarray | sparse.csr_array:
    with opened(path, kind, "labels") as entries:
        families = group(entries)
        family = families[0] if len(families) == 1 else choose_labels(families, None)
        if family is None or len(family.parts) > 1:
            raise InputError(f"it should hold one array of labels, not: {contents(families)}")
        if not family.first.size:
            raise InputError(f"{family.first} is empty")
        return family.first.read_as_stored()


def _check_same_order(ids: np.ndarray, expected: np.ndarray) -> None:
    if len(ids) == len(expected) and (wrong := np.flatnonzero(ids != expected)).size:
        raise InputError(
            message(
                "item {} is '{}' here and '{}' in the features: put both files in one order, or "
                "pass {ids:none} if they are",
                wrong[0] + 1,
                ids[wrong[0]],
                expected[wrong[0]],
            )
        )
