"""Warm timings, taken in turn with their yardstick so that both meet the same machine."""

from collections.abc import Callable
from functools import cache
from statistics import median
from typing import Any, NamedTuple

import jax

from jaxhash.base.arrays import dot
from jaxhash.experiment.device_check import once

SIDE = 4096
MATMUL_FLOPS = 2 * SIDE**3


class Timing(NamedTuple):
    """Medians, in seconds but for the ratio."""

    seconds: float
    yardstick: float
    ratio: float
    compilation: float  # what the first call took beyond a warm one


def matmul() -> jax.Array:
    """The unit of time."""
    return _product(*_matrices())


def measure(
    work: Callable[[], Any], yardstick: Callable[[], Any] = matmul, repeats: int = 5
) -> Timing:
    first, _ = once(work), once(yardstick)
    pairs = [(once(work), once(yardstick)) for _ in range(repeats)]
    seconds, unit = (median(side) for side in zip(*pairs, strict=True))
    return Timing(seconds, unit, median(a / b for a, b in pairs), max(first - seconds, 0))


_product = jax.jit(dot)  # in full float32, as all our products are


@cache
def _matrices() -> tuple[jax.Array, ...]:
    return tuple(jax.random.normal(jax.random.key(0), (2, SIDE, SIDE)))
