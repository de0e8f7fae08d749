"""Threads for the kernels. Numba's own may abort when several callers enter at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

from jaxhash.base.memory import cores

Result = TypeVar("Result")

_BYTES_A_THREAD = 3 << 20  # to compare: less work is done before another thread can start


@cache
def count() -> int:
    """One for each core, or as few as `NUMBA_NUM_THREADS` says."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(int(asked), cores()), 1) if asked.isdecimal() else cores()


def worth(compared: int) -> int:
    """The number of threads worth starting to compare this many bytes."""
    return max(min(compared // _BYTES_A_THREAD, count()), 1)


def beside_blas(threads: int) -> int:
    """The number to start just after a matrix product, in place of `threads`.

    BLAS's idle threads spin for a while, so Linux takes their cores for busy, and may put two of
    ours on one core. Twice as many spread over all the cores.
    """
    return 2 * threads if 1 < threads == cores() else threads


def share(work: Callable[[int, int], Result], start: int, stop: int, threads: int) -> list[Result]:
    """`work(low, high)` on even parts of a range. The caller does any that no thread began."""
    if min(threads, stop - start) <= 1:
        return [work(start, stop)]
    threads = min(threads, stop - start)
    parts = list(pairwise(start + (stop - start) * x // threads for x in range(threads + 1)))
    try:
        others = [_pool().submit(work, *part) for part in parts[1:]]
    except RuntimeError:  # the main thread has ended, and the pool with it
        return [work(start, stop)]
    results = [work(*parts[0])]
    for other, part in zip(others, parts[1:], strict=True):
        results.append(work(*part) if other.cancel() else other.result())
    return results


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(beside_blas(count()) - 1, 1), "jaxhash-search")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
