"""Matrices with a row for each item, held whole or computed a block at a time.

Training touches such matrices only through `by_row`, `total` and `centred_product`. On arrays these
are plain calls, which `jit` compiles. On `Blocks` they are loops on the host, so the same code
streams. It must then run under `streaming()`, where `lax.scan` and `lax.cond` are Python's own.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.progress import tracked

BLOCK_ROWS = 16_384


@jax.tree_util.register_static
class Blocks:
    """A matrix whose block `number` is `make(number)`. Only the latest block is remembered."""

    def __init__(self, make: Callable[[int], Any], rows: int) -> None:
        self._make, self._rows = make, rows
        self._latest: dict[int, Any] = {}
        self.count = -(-rows // BLOCK_ROWS)

    def __len__(self) -> int:
        return self._rows

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rows, *self.block(0).shape[1:]

    @property
    def dtype(self) -> Any:
        return self.block(0).dtype

    def block(self, number: int) -> Any:
        if number not in self._latest:
            self._latest.clear()
            with jax.disable_jit(False):  # waiting keeps the host from queueing blocks ahead
                self._latest[number] = jax.block_until_ready(self._make(number))
        return self._latest[number]


def split(source: Any, convert: Callable[[Any], Any]) -> Any:
    """`convert` of each block of rows of something on the host, such as a memory-mapped file."""

    def make(number: int) -> Any:
        return jax.device_put(convert(source[number * BLOCK_ROWS : (number + 1) * BLOCK_ROWS]))

    return Blocks(make, len(source))


def streaming(wanted: bool) -> AbstractContextManager[Any]:
    """The context in which jitted functions may be given `Blocks`."""
    return jax.disable_jit() if wanted else nullcontext()


def by_row(function: Callable[..., Any], *arguments: Any, **sizes: Any) -> Any:
    """`function(*arguments, **sizes)`, each row of which depends on that row of the matrices."""
    blocked = [leaf for leaf in jax.tree.leaves(arguments, is_blocked) if is_blocked(leaf)]
    if not blocked:
        return function(*arguments, **sizes)
    program = jax.jit(function, static_argnames=tuple(sizes))

    def make(number: int) -> Any:
        def part(leaf: Any) -> Any:
            return leaf.block(number) if is_blocked(leaf) else leaf

        return program(*jax.tree.map(part, arguments, is_leaf=is_blocked), **sizes)

    return Blocks(make, len(blocked[0]))


def total(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which is a sum over the rows, or a tuple of such sums."""
    terms = by_row(function, *arguments)
    if not is_blocked(terms):
        return terms
    sums = terms.block(0)
    for number in tracked(range(1, terms.count), "reading the rows", "blocks"):
        sums = jax.tree.map(jnp.add, sums, terms.block(number))
    return sums


def centred_product(left: Any, right: Any, items: Array) -> tuple[Array, Array]:
    """`leftᵀ (right − b)` and b, the mean of `right`'s rows, in one pass. Padding is zero."""
    if not is_blocked(left):
        mean = right.sum(0) / items.astype(right.dtype)
        return dot(left.T, right - mean), mean
    product, left_sum, right_sum = total(_product_and_sums, left, right)
    mean = right_sum / items.astype(right_sum.dtype)
    return product - jnp.outer(left_sum, mean), mean


def remembered(codes: Any) -> Any:
    """±1 codes whose blocks are each computed once, and then kept at a bit for each entry."""
    if not is_blocked(codes):
        return codes
    packed: dict[int, tuple[Array, int]] = {}
    rows, count = len(codes), codes.count

    def make(number: int) -> Array:
        nonlocal codes
        if number not in packed:
            block = codes.block(number)
            packed[number] = jnp.packbits(block > 0, axis=1), block.shape[1]
            codes = None if len(packed) == count else codes  # this frees all earlier iterations too
        block, bits = packed[number]
        return 2 * jnp.unpackbits(block, axis=1, count=bits).astype(jnp.float32) - 1

    return Blocks(make, rows)


def held(matrix: Any) -> Array:
    """The rows that are in memory: all of an array, and none of `Blocks`."""
    return jnp.zeros((0, *matrix.shape[1:]), matrix.dtype) if is_blocked(matrix) else matrix


def first_rows(matrix: Any) -> Any:
    """A part that has the matrix's type: all of an array, and the first of `Blocks`."""
    return matrix.block(0) if is_blocked(matrix) else matrix


def is_blocked(leaf: object) -> bool:
    """Whether it is computed a block at a time."""
    return isinstance(leaf, Blocks)


def _product_and_sums(left: Array, right: Array) -> tuple[Array, Array, Array]:
    return dot(left.T, right), left.sum(0), right.sum(0)
