"""Sums by group that come out the same on every run.

An accelerator adds up a scatter in whatever order its threads arrive, and floats round differently
in each order. Integers do not, so there the values are added as fixed-point numbers.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

_PASSES = 2  # each takes what the last rounded away. Two match float32 up to a million items.
_BITS = 29  # of all the items' sizes together, so that no int32 sum overflows
_LEAST_EXPONENT = -120  # of a unit, which must not vanish


def sum_by_group(
    values: Float[Array, " items *columns"], groups: Int[Array, " items"], count: int
) -> Float[Array, " count *columns"]:
    """The sum of each group's values. Items whose group is negative or too large are left out."""
    cpu, default = partial(_scatter, count), partial(_in_fixed_point, count)
    return lax.platform_dependent(values, groups, cpu=cpu, default=default)


def _scatter(count: int, values: Array, groups: Array) -> Array:
    zeros = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return zeros.at[groups].add(values, mode="drop", wrap_negative_indices=False)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_fixed_point(count: int, values: Array, groups: Array) -> Array:
    sums = jnp.zeros((), values.dtype)
    for _ in range(_PASSES):
        total = jnp.abs(values).sum(0, keepdims=True)
        exponent = jnp.maximum(jnp.frexp(total)[1] - _BITS, _LEAST_EXPONENT)
        unit = jnp.ldexp(1 + 0 * total, exponent)  # a NaN among the values stays one
        whole = jnp.round(values / unit)
        sums += unit * _scatter(count, whole.astype(jnp.int32), groups).astype(values.dtype)
        values = values - unit * whole
    return sums


@_in_fixed_point.defjvp
def _change(
    count: int, given: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The sum is linear. Reverse mode turns this scatter into a gather, which has no order."""
    return _in_fixed_point(count, *given), _scatter(count, changes[0], given[1])
