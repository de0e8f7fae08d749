"""A file's own split, from arrays for each part or from row numbers."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data.dataset import Split
from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import listing

VALIDATION = "validation"
EVERY_PART = ("train", "database", "query", VALIDATION)  # in the order in which they are joined


def split_of_rows(rows: Mapping[str, np.ndarray], notes: list[str]) -> Split | None:
    """From each part's rows. Either of the training rows and the database stands in for the other.

    Validation rows are in no part of the split, or are the queries if there are no others.
    """
    train = rows.get("train", rows.get("database"))
    if train is None or not rows.keys() & {"query", VALIDATION}:
        return None
    if count := len(rows.get(VALIDATION, ())):
        use = "are not trained on, searched or queries" if "query" in rows else "are the queries"
        notes.append(f"the {count:,} validation rows {use}")
    return Split(train, rows.get("query", rows.get(VALIDATION, train)), rows.get("database", train))


def split_of_parts(counts: Mapping[str, int], notes: list[str]) -> Split | None:
    """Give the split of parts that were concatenated in this order."""
    ends = np.cumsum(list(counts.values()))
    rows = dict(zip(counts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    return split_of_rows(rows, notes)


def split_of_column(parts: Sequence[str], notes: list[str]) -> Split | None:
    """From the part that each row is in."""
    column = np.array(parts)
    return split_of_rows({x: np.flatnonzero(column == x) for x in set(parts)}, notes)


def split_of_indices(
    entries: Mapping[str, Entry], count: int, first: int, notes: list[str]
) -> Split | None:
    """Read row numbers or masks. They count from `first`, unless their values show otherwise."""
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
    for part, values in rows.items():
        if shared := np.isin(values, query).sum():  # `Dataset` takes them out
            notes.append(f"left {shared:,} queries out of {entries[part].key}")
    rows.setdefault("database", np.setdiff1d(np.arange(count), np.append(query, validation)))
    rows |= {"query": query, VALIDATION: validation}
    split = split_of_rows({part: x for part, x in rows.items() if len(x)}, notes)
    if split is None and len(query) and not len(validation):
        raise InputError(f"the split in {keys} leaves nothing but queries")
    return split


def _whole_numbers(entry: Entry) -> np.ndarray:
    values = entry.read().ravel()
    if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values % 1 == 0)).all():
        raise InputError(f"{entry.key} should hold row numbers, but not all are whole numbers")
    return values.astype(np.int64)
