"""Reading a table's rows into a dataset."""

import math
from array import array
from pathlib import Path

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.data._dataset import Dataset, Split
from jaxhash.data._readers.entry import Entry
from jaxhash.data._readers.keys import PARTS
from jaxhash.data._readers.labels import StoredLabels, as_text, tidy_labels
from jaxhash.data._readers.messages import IMAGE_SUFFIXES, RUN_FEATURES, USE_NPY
from jaxhash.data._readers.options import Options
from jaxhash.data._readers.stored_split import ORDER, split_of_indices
from jaxhash.data._readers.tables.cell_labels import column_labels, label_flags
from jaxhash.data._readers.tables.code_column import code_column
from jaxhash.data._readers.tables.columns import Columns, choose_columns, titles
from jaxhash.data._readers.tables.layout import Row, Table, open_table
from jaxhash.data._readers.tables.numbers import decimal_mark, to_numbers

_BLOCK_ROWS = 4096


def read_table(path: Path, options: Options) -> Dataset:
    """Read a CSV, TSV or space-separated file."""
    if options.items == "columns":
        raise InputError("a table must have an item in each row, so --items columns cannot apply")
    table = open_table(path, options)
    _refuse_image_list(table, options)
    word = code_column(table, options) if options.codes else None
    columns = choose_columns(table, options, word)
    sample = ((row.line, row.cells[index]) for row in table.sample for index in columns.features)
    decimal = options.decimal or decimal_mark(sample if word is None else (), table.delimiter)
    notes = table.notes + _notes(table, columns, decimal)
    if word is None:
        features, rest = _read_rows(table, columns, decimal)
    else:
        others = columns.labels + columns.ids + columns.split
        rest = [Row(row.line, [row.cells[i] for i in others]) for row in table.rows()]
        features = np.array([[row.cells[word].strip()] for row in table.rows()])
    if word is None and _ends_with_totals(features, rest[-1]):
        notes.append(f"skipped the totals on line {rest.pop().line}")
        features = features[:-1]

    labels, classes = None, None
    if columns.labels:
        label_rows = [Row(line, cells[: len(columns.labels)]) for line, cells in rest]
        stored = labels_of(table, columns.labels, label_rows, options, notes)
        labels, classes = stored.without(options.unlabelled, notes).for_dataset()
    ids = (
        as_text(np.array([row.cells[len(columns.labels)] for row in rest])) if columns.ids else None
    )
    split = _split(rest) if columns.split else None
    names = tuple(table.names[index] for index in columns.features)
    named = all(names) and len(names) == features.shape[1] and word is None
    return Dataset(features, labels, split, ids, classes, tuple(notes), names if named else None)


def labels_of(
    table: Table, indices: list[int], rows: list[Row], options: Options, notes: list[str]
) -> StoredLabels:
    """Convert the label columns, whose cells alone are in `rows`."""
    if len(indices) == 1:
        cells = [row.cells[0] for row in rows]
        return column_labels(cells, titles(table, indices), options.label_separator, notes)
    names = [table.title(index) for index in indices]
    matrix = np.array([label_flags(cells, line, names) for line, cells in rows], np.uint8)
    classes = tuple(names) if any(table.names) else None
    return tidy_labels(matrix, titles(table, indices))._replace(classes=classes)


def _read_rows(table: Table, columns: Columns, decimal: str) -> tuple[np.ndarray, list[Row]]:
    """Give the features, and the cells of the labels, ids and split, in that order."""
    others = columns.labels + columns.ids + columns.split
    row_size = 8 * len(columns.features) + 16 * len(others) + 250
    line_size = np.mean([len(",".join(row.cells)) + 1 for row in table.sample])
    count = table.path.stat().st_size / line_size
    check_fits(count * row_size, f"a table of about {count:,.0f} rows", USE_NPY)

    values, rest = array("d"), []
    for row in table.rows():
        numbers = to_numbers([row.cells[index] for index in columns.features], decimal)
        if not math.isfinite(sum(numbers)):
            _check_cells(table, row, dict(zip(columns.features, numbers, strict=True)), decimal)
        values.extend(numbers)
        rest.append(Row(row.line, [row.cells[index] for index in others]))
        if len(rest) % _BLOCK_ROWS == 0:  # the estimate is too low for a gzipped file
            check_fits(len(rest) * row_size / 4, f"reading on from line {row.line:,}", USE_NPY)
    return np.frombuffer(values).reshape(len(rest), -1), rest


def _check_cells(table: Table, row: Row, numbers: dict[int, float], decimal: str) -> None:
    for index, number in numbers.items():
        if not math.isfinite(number):
            cell = row.cells[index].strip()
            cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            if set(cell) & {".", ","} - {decimal}:
                cause += f" with --decimal {decimal!r}"
            raise InputError(
                f"line {row.line}, column {table.title(index)}: {cause}: mend it, or leave the "
                "column out with --features"
            )


def _ends_with_totals(features: np.ndarray, last: Row) -> bool:
    """Whether the last row adds up the others, and has no label or id of its own."""
    text = "".join(last.cells).strip().lower()
    unnamed = not text or "total" in text or "sum" in text
    if len(features) < 4 or not unnamed or not features[-1].any():
        return False
    return np.allclose(features[:-1].sum(axis=0), features[-1], rtol=1e-3)


def _split(rows: list[Row]) -> Split | None:
    for line, cells in rows:
        if cells[-1].strip().lower() not in PARTS:
            raise InputError(f"line {line}: the split {cells[-1]!r} is not train, test or database")
    parts = np.array([PARTS[row.cells[-1].strip().lower()] for row in rows])
    masks = {part: Entry.of(part, parts == part) for part in ORDER if part in parts}
    return split_of_indices(masks, len(parts), 0, []) if len(masks) > 1 else None


def _refuse_image_list(table: Table, options: Options) -> None:
    first, *others = table.sample[0].cells
    if (
        first.lower().endswith(IMAGE_SUFFIXES)
        and all(cell in ("0", "1") or (len(others) == 1 and cell.isdecimal()) for cell in others)
        and not any(table.names)
        and options.features is None
    ):
        raise InputError(f"it is a list of images: {RUN_FEATURES}")


def _notes(table: Table, columns: Columns, decimal: str) -> list[str]:
    roles = {role: indices for role, indices in columns._asdict().items() if indices}
    notes = [f"{role} from {titles(table, indices)}" for role, indices in roles.items()]
    if unused := sorted(set(range(len(table.names))).difference(*columns)):
        notes.append(f"not used: {titles(table, unused)}")
    return [*notes, "numbers have decimal commas"] if decimal == "," else notes
