"""A file's own split, from arrays for each part or from row numbers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data.dataset import Dataset, Split
from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import listing

ORDER = ("train", "database", "query")
VALIDATION = "validation"
EVERY_PART = (*ORDER, VALIDATION)


def validation_note(count: int) -> str:
    """Say what becomes of validation rows, which is the same in every format."""
    return f"left out {count:,} validation rows: they are not trained on, searched or queries"


def without_validation(dataset: Dataset) -> Dataset:
    """Drop the validation rows where there is no split to keep them out of."""
    if dataset.split is None or len(dataset.split.query):
        return dataset
    rows = dataset.split.train
    kept = dataset.select(rows)
    return replace(kept, ids=rows.astype(str)) if dataset.ids is None else kept


def split_of_parts(counts: Mapping[str, int]) -> Split | None:
    """Give the split of parts that were concatenated in this order, if it has queries."""
    if "query" not in counts or len(counts) == 1:
        return None
    ends = np.cumsum(list(counts.values()))
    rows = dict(zip(counts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    train = rows["train" if "train" in rows else "database"]
    return Split(train, rows["query"], rows.get("database", train))


def split_of_indices(
    entries: Mapping[str, Entry], count: int, first: int, notes: list[str]
) -> Split | None:
    """Read row numbers or masks. They count from `first`, unless their values show otherwise.

    Validation rows without a full split give one with no queries, for `without_validation`.
    """
    rows = {part: _whole_numbers(entry) for part, entry in entries.items() if entry.size}
    if "query" not in rows and (VALIDATION not in rows or len(rows) == 1):
        return None
    keys = listing(entry.key for entry in entries.values())
    if all(len(values) == count and np.isin(values, (0, 1)).all() for values in rows.values()):
        rows = {part: np.flatnonzero(mask) for part, mask in rows.items()}
        notes.append(f"split from the masks {keys}")
    else:
        every = np.concatenate(list(rows.values()))
        first = 0 if every.min() == 0 else 1 if every.max() == count else first
        if every.min() < first or every.max() >= count + first:
            raise InputError(
                f"{keys} run from {every.min()} to {every.max()}, but there are {count:,} rows"
            )
        rows = {part: values - first for part, values in rows.items()}
        notes.append(f"split from {keys}, counting from {first}")
    query, validation = (rows.pop(part, np.arange(0)) for part in ("query", VALIDATION))
    validation = np.setdiff1d(validation, np.concatenate([query, *rows.values()]))
    others = np.setdiff1d(np.arange(count), validation)
    if len(validation):
        notes.append(validation_note(len(validation)))
    if not len(query) or (len(validation) and np.isin(others, query).all()):
        return Split(others, query[:0], others) if len(validation) else None
    for part, values in rows.items():
        if (shared := np.isin(values, query)).any():
            rows[part] = values[~shared]
            notes.append(f"left {shared.sum():,} queries out of {entries[part].key}")
    database = rows.get("database", np.setdiff1d(others, query))
    split = Split(rows.get("train", database), query, database)
    if not all(len(part) for part in split):
        raise InputError(f"the split in {keys} leaves no queries, or nothing but queries")
    return split


def _whole_numbers(entry: Entry) -> np.ndarray:
    values = entry.read().ravel()
    if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values % 1 == 0)).all():
        raise InputError(f"{entry.key} should hold row numbers, but not all are whole numbers")
    return values.astype(np.int64)
