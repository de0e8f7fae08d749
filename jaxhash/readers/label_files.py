"""Labels or groups that come in a file of their own: an array, a line for each item, or a table."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.checks import check_same_rows
from jaxhash.base.errors import InputError, message
from jaxhash.base.memory import check_fits
from jaxhash.data.dataset import Dataset
from jaxhash.data.items import text_array
from jaxhash.data.labels import Labels
from jaxhash.readers.assemble import COLUMNS, as_rows, item_axes
from jaxhash.readers.entry import Entry
from jaxhash.readers.families import choose_labels, contents, group, names_of
from jaxhash.readers.formats import TABLES, Format, detect, opened, table_of
from jaxhash.readers.messages import OfFeatures, dimensions, naming
from jaxhash.readers.options import NONE, Options
from jaxhash.readers.stored_labels import as_text, blank_missing, tidy_labels, without_marker
from jaxhash.readers.tables import columns
from jaxhash.readers.tables.cell_labels import column_labels
from jaxhash.readers.tables.columns import is_label_name
from jaxhash.readers.tables.delimited import open_table
from jaxhash.readers.tables.numbers import is_number
from jaxhash.readers.tables.read import labels_of
from jaxhash.readers.tables.table import Table, read_lines
from jaxhash.readers.vector_files import unpacked_size

_FEWEST_DISTINCT = 10


def with_labels(
    dataset: Dataset, path: Path, options: Options, *, is_table: bool = False
) -> Dataset:
    """Add the labels in `path`. Features are transposed to match, if nothing says which way up."""
    is_upright = is_table or options.items or dataset.split or dataset.ids is not None
    notes = [*dataset.notes, f"labels from {path}"]
    with naming(f"labels file {path}"):
        if (kind := detect(path)) in TABLES:
            if kind is Format.TABLE:
                labels, ids = _read_label_text(path, options, dataset.features.shape, notes)
            else:
                labels, ids = _read_label_table(table_of(path, kind, options), options, notes)
            stored = labels.for_dataset()[0]
        else:
            stored, ids = blank_missing(_only_array(path, kind), options.unlabelled, notes), None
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


def with_column(dataset: Dataset, what: str, path: Path, encoding: str | None = None) -> Dataset:
    """Add the "groups" or the "ids" in `path`, which holds one array or one column, and no more."""
    with naming(f"{what} file {path}"):
        if (kind := detect(path)) is Format.TABLE:
            lines = "\n".join(x.strip() for x in read_lines(path, encoding)).rstrip().split("\n")
            if all(re.search("[,;\t]", re.sub('"[^"]*"', "", line)) for line in lines):
                raise InputError(f"it has several columns: keep only the {what}")
            cells = _unquoted(lines)
            found: list[Any] = [cells[int(_has_heading(cells, len(dataset.features))) :]]
        elif kind in TABLES:
            table = table_of(path, kind, Options(encoding=encoding))
            rows = table.rows(list(range(len(table.names))))
            found = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
        else:
            with opened(path, kind, what) as entries:
                found = [np.squeeze(entry.read()) for entry in entries[:2]]  # type: ignore[misc]
        if len(found) != 1:
            raise InputError(f"it should hold one array or column, with the {what}")
        values = text_array(found[0]) if isinstance(found[0], list) else np.asarray(found[0])
        if what == "ids":
            values = values if values.dtype == object else names_of(Entry.of(what, values))
            check_same_rows(len(dataset.features), "the items", len(values), "the ids")
    return replace(dataset, **{what: values}, notes=(*dataset.notes, f"{what} from {path}"))  # type: ignore[arg-type]


def _unquoted(lines: list[str]) -> list[str]:
    return [re.sub(r'^"([^"]*)"$', r"\1", line) for line in lines]


def _has_heading(cells: list[str], rows: int) -> bool:
    """Whether there is one line too many, and the first is like no other. pandas writes 0 there."""
    is_word = not is_number(cells[0]) and cells[0] not in cells[1:]
    return len(cells) == rows + 1 and (is_word or cells[0] == "0")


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


def _read_label_text(
    path: Path, options: Options, shape: tuple[int, ...], notes: list[str]
) -> tuple[Labels, np.ndarray | None]:
    """Give the labels, and the ids if the file has them. `shape` is that of the features."""
    check_fits(20 * unpacked_size(path), "the text", "save the labels as a .npy file")
    lines = [line.strip() for line in read_lines(path, options.encoding)]
    table = _as_table(path, options, lines)
    if table is None:
        return column_labels(_cells(lines, shape), "the file", options, notes), None
    return _read_label_table(table, options, notes)


def _read_label_table(
    table: Table, options: Options, notes: list[str]
) -> tuple[Labels, np.ndarray | None]:
    """Give the labels, and the ids if the table has them."""
    every = list(range(len(table.names)))
    named = table.labels or columns.named_labels(table, every)
    ids = _id_columns(table, [index for index in every if index not in named])
    rest = [index for index in every if index not in ids]
    if not (named or len(rest) == 1 or (rest and all(columns.is_binary(table, i) for i in rest))):
        raise InputError(f"keep one of {columns.titles(table, every)}, or name it 'label'")
    indices = table.labels or columns.settle_labels(table, named) or rest
    rows = list(table.rows(every))
    cells = [row.only(indices) for row in rows]
    labels = labels_of(table, indices, cells, options, notes)
    if not ids or options.ids == NONE:
        return labels, None
    return labels, as_text(np.array([row.cells[ids[0]] for row in rows]))


def _as_table(path: Path, options: Options, lines: list[str]) -> Table | None:
    """Give the table, unless the lines are better read as a class, or a list of them, each."""
    first = next((line for line in lines if line), "")
    if is_label_name(first.strip('"')) and not re.search("[,;\t]", first.rstrip(",;\t")):
        return None
    with suppress(InputError):
        table = open_table(path, options)
        every = list(range(len(table.names)))
        if len(every) > 1 and columns.named_labels(table, every):
            return table
        ids = columns.id_columns(table, every[:1])
        flags = all(columns.is_binary(table, index) for index in every[len(ids) :])
        keyed = bool(ids) and (table.delimiter != " " or "." in table.sample[0].cells[0])
        if len(every) > 1 and (flags or keyed or len(_never_repeating(table)) == 1):
            return table
    return None


def _id_columns(table: Table, among: list[int]) -> list[int]:
    return columns.id_columns(table, among) or [x for x in _never_repeating(table) if x in among]


def _never_repeating(table: Table) -> list[int]:
    """The columns that cannot hold classes, since they have another value in each of many rows."""
    if len(table.names) < 2 or len(table.sample) < _FEWEST_DISTINCT:
        return []
    return [x for x in range(len(table.names)) if len(set(table.column(x))) == len(table.sample)]


def _cells(lines: list[str], shape: tuple[int, ...]) -> list[str]:
    """Drop a heading and the blank lines at the end. Other blank lines are rows with no label."""
    while lines and not lines[-1]:
        lines.pop()
    cells = _unquoted(lines)
    if len(cells) < 2:
        return cells[0].replace(",", " ").split() if cells else cells
    first, *others = cells
    above_numbers = first[:1].isalpha() and all(is_number(cell) for cell in others if cell)
    if (above_numbers and not is_number(first)) or _has_heading(cells, shape[0]):
        return others
    if not is_label_name(first):
        return cells
    if len(others) == shape[0] or len(cells) not in shape:
        return others
    if first.casefold() in map(str.casefold, others):
        return cells
    if len(cells) != shape[0]:
        return others
    raise InputError(
        f"{first!r} on line 1 is either the only item of its class, or a heading above one label "
        "too few: put a heading such as 'label' above it, or add the missing label"
    )
