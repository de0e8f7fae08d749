"""From ids to rows, in sorted runs that merge as they grow, so that no step sorts them all."""

from typing import NamedTuple

import numpy as np

from jaxhash.retrieval._cpu.grouping import last_at_most


class Run(NamedTuple):
    start: int
    stop: int
    order: np.ndarray | None  # none where the ids ascend, as default ones do


def extended(runs: tuple[Run, ...], ids: np.ndarray) -> tuple[Run, ...]:
    """The runs of `ids`, given those of their first rows."""
    older = list(runs)
    start = older[-1].stop if older else 0
    if start == len(ids):
        return runs
    if older and older[-1].order is None and _ascend(ids[start - 1 :]):
        return (*older[:-1], older[-1]._replace(stop=len(ids)))
    while older and older[-1].stop - older[-1].start <= len(ids) - start:
        start = older.pop().start
    if _ascend(ids[start:]):
        return (*older, Run(start, len(ids), None))
    return (*older, Run(start, len(ids), np.argsort(ids[start:], kind="stable").astype(np.int32)))


def latest_rows(runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last row that had each id, or −1. An id that was removed may have been added again."""
    rows = np.full(len(wanted), -1)
    for start, stop, order in runs:
        part = ids[start:stop]
        if order is not None:
            places = last_at_most(part, order, wanted)
        elif int(part[-1]) - int(part[0]) == len(part) - 1:  # consecutive
            places = np.clip(wanted, part[0], part[-1]) - part[0]
        else:
            places = np.searchsorted(part, wanted).clip(max=len(part) - 1)
        rows = np.where(part[places] == wanted, start + places, rows)
    return rows


def _ascend(ids: np.ndarray) -> bool:
    return bool((ids[1:] > ids[:-1]).all())
