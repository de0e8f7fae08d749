"""From ids to rows, in runs that merge as they grow, so that no step sorts them all."""

from typing import NamedTuple

import numpy as np

from jaxhash.store import grouping

_NONE = np.empty(0, np.int32)
_DENSE = 2  # ids that span at most so many times their number get a table


class Run(NamedTuple):
    """Rows from `start` to `stop`. Ids that are consecutive and in order need neither array."""

    start: int
    stop: int
    least: int
    table: np.ndarray = _NONE  # for dense ids: the row of `least + i`, or −1
    order: np.ndarray = _NONE  # for others: the rows by id


def extended(runs: tuple[Run, ...], ids: np.ndarray) -> tuple[Run, ...]:
    """The runs of `ids`, given those of their first rows."""
    older = list(runs)
    start = older[-1].stop if older else 0
    if start == len(ids):
        return runs
    if older and _is_plain(older[-1]) and _are_consecutive(ids[start - 1 :]):
        return (*older[:-1], older[-1]._replace(stop=len(ids)))
    while older and older[-1].stop - older[-1].start <= len(ids) - start:
        start = older.pop().start
    return (*older, _run(ids[start:], start))


def latest_rows(runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last row that had each id, or −1. An id that was removed may have been added again."""
    rows = np.full(len(wanted), -1)
    for run in runs:
        grouping.locate(ids, *run, wanted, rows, np.empty(0, np.uint64))
    return rows


def mark_rows(runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray, mask: np.ndarray) -> None:
    """Set the bits of those rows, and perhaps of removed rows that had the same ids."""
    for run in runs:
        grouping.locate(ids, *run, wanted, np.empty(0, np.int64), mask)


def _run(ids: np.ndarray, start: int) -> Run:
    run = Run(start, start + len(ids), int(ids.min()))
    if _are_consecutive(ids):
        return run
    if (span := int(ids.max()) - run.least + 1) > _DENSE * len(ids):
        return run._replace(order=(start + np.argsort(ids, kind="stable")).astype(np.int32))
    table = np.full(span, -1, np.int32)
    np.maximum.at(table, ids - run.least, np.arange(run.start, run.stop, dtype=np.int32))
    return run._replace(table=table)


def _is_plain(run: Run) -> bool:
    return not len(run.table) and not len(run.order)


def _are_consecutive(ids: np.ndarray) -> bool:
    return int(ids[-1]) - int(ids[0]) == len(ids) - 1 and bool((ids[1:] > ids[:-1]).all())
