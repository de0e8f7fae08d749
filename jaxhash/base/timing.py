"""How long work takes."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import jax


def once(work: Callable[[], Any]) -> float:
    """Seconds, until the devices have finished."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def median_seconds(work: Callable[[], Any], calls: int = 3) -> float:
    """The median time of several calls. The caller should run the work once first."""
    return median(once(work) for _ in range(calls))
