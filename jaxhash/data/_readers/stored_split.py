"""A file's own split, from arrays for each part or from row numbers."""

from collections.abc import Mapping

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data._dataset import Split
from jaxhash.data._readers.entry import Entry
from jaxhash.data._readers.messages import listing

ORDER = ("train", "database", "query")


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
    """Read row numbers or masks. They count from `first`, unless their values show otherwise."""
    rows = {part: _whole_numbers(entry) for part, entry in entries.items() if entry.size}
    if "query" not in rows:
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
    query = rows.pop("query")
    for part, values in rows.items():
        if (shared := np.isin(values, query)).any():
            rows[part] = values[~shared]
            notes.append(f"left {shared.sum():,} queries out of {entries[part].key}")
    database = rows.get("database", np.setdiff1d(np.arange(count), query))
    split = Split(rows.get("train", database), query, database)
    if not all(len(part) for part in split):
        raise InputError(f"the split in {keys} leaves no queries, or nothing but queries")
    return split


def _whole_numbers(entry: Entry) -> np.ndarray:
    values = entry.read().ravel()
    if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values % 1 == 0)).all():
        raise InputError(f"{entry.key} should hold row numbers, but not all are whole numbers")
    return values.astype(np.int64)
