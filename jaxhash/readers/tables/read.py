"""Reading a table's rows into a dataset."""

import math
from array import array
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxhash.base.errors import Caution, InputError, Keyword, message
from jaxhash.base.memory import check_fits
from jaxhash.data.dataset import Dataset
from jaxhash.data.items import text_array
from jaxhash.data.labels import Labels
from jaxhash.readers.keys import PARTS
from jaxhash.readers.messages import (
    EMBED_TEXT,
    IMAGE_SUFFIXES,
    RUN_FEATURES,
    USE_NPY,
    OfFeatures,
    Source,
    Unread,
)
from jaxhash.readers.options import NONE, Options
from jaxhash.readers.stored_labels import tidy_labels, without_marker
from jaxhash.readers.stored_split import EVERY_PART, split_of_column
from jaxhash.readers.tables.cell_labels import column_labels, label_flags
from jaxhash.readers.tables.columns import (
    ColumnRoles,
    choose_columns,
    holds_vectors,
    is_prose,
    titles,
    whole_column,
)
from jaxhash.readers.tables.numbers import decimal_mark, elements, to_numbers
from jaxhash.readers.tables.table import Table, TableRow

_BLOCK_ROWS = 4096
_FEW_FEATURES = 32  # columns, which are too few to be an embedding


def read_table(table: Table, options: Options) -> Dataset:
    """Choose among the columns, and read them."""
    if options.items == "columns":
        raise InputError(
            message("a table must have an item in each row, so {items:columns} cannot apply")
        )
    _refuse_image_list(table, options)
    whole = whole_column(table, options)
    columns = choose_columns(table, options, whole)
    others = columns.labels + columns.ids + columns.groups + columns.split
    notes = table.notes + _notes(table, columns)
    vectors = any(holds_vectors(table, index) for index in columns.features)
    if not (vectors or options.features or options.codes) and len(columns.features) < _FEW_FEATURES:
        notes += _lost_text(table, columns)
    if whole is not None and not vectors:  # a code, as one word
        rows = list(table.rows([whole, *others]))
        features = np.array([[row.cells[0].strip()] for row in rows])
        if (empty := np.flatnonzero(features == "")).size:
            raise InputError(
                f"line {rows[empty[0]].line}, {titles(table, [whole])}: the code is empty"
            )
        rest = [TableRow(line, cells[1:]) for line, cells in rows]
    else:
        features, rest = _read_features(
            table, columns.features, others, _decimal(table, columns, options, notes)
        )
        if options.codes:
            features = _exact_words(table, columns.features, features)
        if table.delimiter and not vectors and _ends_with_totals(features, rest[-1]):
            notes.append(f"skipped the totals on line {rest.pop().line}")
            features = features[:-1]

    labels, classes = None, None
    if columns.labels:
        label_rows = [TableRow(line, cells[: len(columns.labels)]) for line, cells in rest]
        stored = labels_of(table, columns.labels, label_rows, options, notes)
        if options.marker_is_open and stored.has_likely_marker and not stored.listed:
            labels = stored.values() if stored.labelled.all() else stored
        else:
            labels, classes = without_marker(stored, options.unlabelled, notes).for_dataset()
    ids, groups = (
        text_array([row.cells[others.index(found[0])].strip() for row in rest]) if found else None
        for found in (columns.ids, columns.groups)
    )
    split, parts = None, _parts(rest) if columns.split else []
    if options.shard_parts is None:
        split = split_of_column(parts, notes)
    else:
        options.shard_parts.extend(parts)
    names = tuple(table.names[index] for index in columns.features)
    named = all(names) and whole is None and not vectors
    titled = names if named else None
    return Dataset(features, labels, split, ids, classes, tuple(notes), titled, groups=groups)


def labels_of(
    table: Table, indices: list[int], rows: list[TableRow], options: Options, notes: list[str]
) -> Labels:
    """Convert the label columns, whose cells alone are in `rows`."""
    if len(indices) == 1:
        cells = [row.cells[0] for row in rows]
        separator = options.label_separator or (NONE if indices[0] in table.nominal else None)
        return column_labels(
            cells, titles(table, indices), replace(options, label_separator=separator), notes
        )
    names = [table.title(index) for index in indices]
    matrix = np.array([label_flags(cells, line, names) for line, cells in rows], np.uint8)
    classes = tuple(names) if any(table.names) else None
    return tidy_labels(matrix, titles(table, indices)).named(classes)


def _decimal(table: Table, columns: ColumnRoles, options: Options, notes: list[str]) -> str:
    if table.delimiter is None:
        return "."
    sample = ((row.line, row.cells[index]) for row in table.sample for index in columns.features)
    decimal = options.decimal or decimal_mark(sample, table.delimiter)
    if decimal == ",":
        notes.append("numbers have decimal commas")
    return decimal


def _ends_with_totals(features: np.ndarray, last: TableRow) -> bool:
    """Whether the last row adds up the others, and has no label or id of its own."""
    text = "".join(last.cells).strip().lower()
    unnamed = not text or "total" in text or "sum" in text
    if len(features) < 4 or not unnamed or not features[-1].any():
        return False
    return np.allclose(features[:-1].sum(axis=0), features[-1], rtol=1e-3)


def _parts(rows: list[TableRow]) -> list[str]:
    """The part of the split that each row's last cell names."""
    parts = [PARTS.get(row.cells[-1].strip().lower(), "") for row in rows]
    for (line, cells), part in zip(rows, parts, strict=True):
        if part not in EVERY_PART:
            raise InputError(
                f"line {line}: the split {cells[-1]!r} is not train, validation, test or database"
            )
    return parts


def _refuse_image_list(table: Table, options: Options) -> None:
    first, *others = table.sample[0].cells
    if (
        first.lower().endswith(IMAGE_SUFFIXES)
        and all(cell in ("0", "1") or (len(others) == 1 and cell.isdecimal()) for cell in others)
        and not any(table.names)
        and options.features is None
    ):
        raise InputError(f"it is a list of images: {RUN_FEATURES}")


def _notes(table: Table, columns: ColumnRoles) -> list[str]:
    notes: list[str] = [
        (OfFeatures if role == "features" else Source)(f"{role} from {titles(table, indices)}")
        for role, indices in columns._asdict().items()
        if indices
    ]
    if unused := sorted(set(range(len(table.names))).difference(*columns)):
        notes.append(Unread(f"not used: {titles(table, unused)}"))
    return notes


def _lost_text(table: Table, columns: ColumnRoles) -> list[str]:
    """A warning if sentences stand beside the features, since they are probably the real items."""
    others = set(range(len(table.names))).difference(columns.features, columns.labels)
    if not (prose := [index for index in sorted(others) if is_prose(table, index)]):
        return []
    warning = (
        f"warning: the text in {titles(table, prose)} is not among the features, which are only "
        f"{titles(table, columns.features)}: {EMBED_TEXT}. If these are right, name them with "
    )
    return [Caution(warning, Keyword("features"))]


def _read_features(
    table: Table, features: list[int], others: list[int], decimal: str
) -> tuple[np.ndarray, list[TableRow]]:
    """Give the features, and each row's cells in the `others`."""
    if (stored := table.numbers(features)) is not None:
        return stored, list(table.rows(others))
    widths = {i: len(elements(table.column(i)[0])) for i in features if holds_vectors(table, i)}
    owners = [index for index in features for _ in range(widths.get(index, 1))]
    row_size = 8 * len(owners) + 16 * len(others) + 250
    check_fits(table.count * row_size, f"a table of about {table.count:,.0f} rows", USE_NPY)

    values, rest = array("d"), []
    for line, row in table.rows(features + others):
        cells = row[: len(features)]
        if widths:
            cells = _spread(table, line, dict(zip(features, cells, strict=True)), widths, decimal)
        numbers = to_numbers(cells, decimal)
        if not math.isfinite(sum(numbers)):
            for index, cell, number in zip(owners, cells, numbers, strict=True):
                if not math.isfinite(number):
                    raise _bad_cell(table, line, index, _cause(cell.strip(), decimal))
        values.extend(numbers)
        rest.append(TableRow(line, row[len(features) :]))
        if len(rest) % _BLOCK_ROWS == 0 and len(rest) > table.count:  # the first rows were long
            check_fits(len(rest) * row_size, f"reading on from line {line:,}", USE_NPY)
    return np.frombuffer(values).reshape(len(rest), len(owners)), rest


def _exact_words(table: Table, features: list[int], rounded: np.ndarray) -> np.ndarray:
    """Read codes of several 64-bit integers again, if float64 has rounded them."""
    if rounded.dtype.kind == "f" and np.abs(rounded).max(initial=0) >= 2.0**53:
        with suppress(ValueError, OverflowError):
            rows = [
                [int(x) for c in row.cells for x in elements(c)] for row in table.rows(features)
            ]
            return np.array(rows, np.int64 if rounded.min() < 0 else np.uint64)
    return rounded


def _spread(
    table: Table, line: int, cells: dict[int, str], widths: dict[int, int], decimal: str
) -> list[str]:
    """Give each element of the vectors a cell of its own."""
    spread = []
    for index, cell in cells.items():
        if index not in widths:
            spread.append(cell)
            continue
        if "..." in cell or "…" in cell:
            raise InputError(
                f"line {line}, column {table.title(index)}: the vector was printed with '...' in "
                "place of most of its values: save it again as a list (.tolist()), or as Parquet"
            )
        values = elements(cell.replace(",", ".") if decimal == "," and ";" in cell else cell)
        if len(values) != widths[index] or not values:
            cause = f"the vector has {len(values):,} values, and the first has {widths[index]:,}"
            raise _bad_cell(table, line, index, cause if values else "the cell is empty")
        spread += [value.replace(".", ",") for value in values] if decimal == "," else values
    return spread


def _cause(cell: str, decimal: str) -> str:
    cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    return (
        message("{} with {}", cause, Keyword("decimal", decimal))
        if set(cell) & {".", ","} - {decimal}
        else cause
    )


def _bad_cell(table: Table, line: int, index: int, cause: str) -> InputError:
    return InputError(
        message(
            "line {}, column {}: {}: fix it, or leave the column out with {features}",
            line,
            table.title(index),
            cause,
        )
    )
