"""Group duplicate codes. Learned codes repeat, so searching only distinct ones is much faster."""

from dataclasses import dataclass

import numpy as np

from jaxhash.retrieval.cpu import kernels, scan
from jaxhash.retrieval.cpu.simd import LANES
from jaxhash.store import grouping

_SAMPLE = 1 << 14
_LEAST_COPIES = 2  # of a code, on average: with fewer, the lists are not worth their memory
_SPARE_GROUPS = 3  # times k, since a group's rows may be removed or filtered out
_SORTING_COST = 64  # of a result, in rows scanned


@dataclass(frozen=True)
class Repeats:
    """Each distinct code of some whole blocks once, in order of first appearance, with its rows."""

    planes: np.ndarray
    every: np.ndarray  # the distinct codes' `live`
    starts: np.ndarray
    rows: np.ndarray

    @property
    def blocks(self) -> int:
        return len(self.rows) // LANES

    def nearest(
        self, planes: np.ndarray, live: np.ndarray, queries: np.ndarray, k: int, whole: bool
    ) -> np.ndarray:
        """As `scan.nearest`. `whole` says that every row is live, so that k groups are enough."""
        keys, left = np.empty((len(queries), k), np.int64), np.arange(len(queries))
        own_code, near_codes = (1, 0), (k if whole else _SPARE_GROUPS * k, None)
        for count, radius in (own_code, near_codes):
            near = scan.nearest(self.planes, self.every, queries[left], count, radius=radius)
            found = np.empty((len(left), k), np.int64)
            certain = grouping.expand(near, self.starts, self.rows, live, found)
            if radius is None:
                certain |= near[:, -1] == kernels.MISSING  # there are no other groups
            keys[left], left = found, left[~certain]
            if not len(left):
                break
        else:
            keys[left] = scan.nearest(planes, live[: self.blocks], queries[left], k)
        if len(live) == self.blocks:
            return np.sort(keys, axis=1)
        return scan.merged([keys, scan.nearest(planes, live, queries, k, self.blocks)], k)

    def within(
        self, planes: np.ndarray, live: np.ndarray, query: np.ndarray, radius: int
    ) -> np.ndarray:
        """As `kernels.within`, whose scan gives a large ball in order sooner than a sort would."""
        near = kernels.within(self.planes, self.every, 0, query, radius)
        most = len(self.rows) // _SORTING_COST
        few, keys = grouping.members(near, self.starts, self.rows, live, most)
        if not few:
            return kernels.within(planes, live, 0, query, radius)
        later = kernels.within(planes, live, self.blocks, query, radius)
        return np.sort(np.concatenate([keys, later]))


def find_repeats(planes: np.ndarray) -> Repeats | None:
    """The repeats in whole blocks, if they have enough."""
    size = LANES * len(planes)
    if not _may_repeat(planes):
        return None
    groups = np.empty(size, np.int32)
    distinct = np.empty((size // _LEAST_COPIES, planes.shape[1]), np.uint8)
    if (found := grouping.number_codes(planes, groups, distinct)) < 0:
        return None
    starts, rows = np.zeros(found + 1, np.int32), np.empty(size, np.int32)
    grouping.list_rows(groups, starts, rows)
    return Repeats(scan.as_planes(distinct[:found]), scan.all_live(found), starts, rows)


def _may_repeat(planes: np.ndarray) -> bool:
    """Check a sample for duplicates.

    With two copies of each code, s of n rows hold about s² / 2n repeats, and half as many are
    required.
    """
    size = LANES * len(planes)
    if size <= 2 * _SAMPLE:
        return True
    rows = np.unique(np.random.default_rng(0).integers(size, size=_SAMPLE))
    sample = np.ascontiguousarray(planes[rows // LANES, :, rows % LANES])
    repeats = len(rows) - len(np.unique(sample.view(f"V{planes.shape[1]}")))
    return repeats >= len(rows) ** 2 / (4 * size)
