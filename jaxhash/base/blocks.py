"""Matrices with a row for each item, held whole or computed a block at a time.

The solvers reach such matrices through `by_row` and `total`. On arrays these are plain calls, which
`jit` compiles. On `Blocks` they are loops on the host, which must run under `streaming()`, where
JAX's own loops are Python's too.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp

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


@contextmanager
def streaming(wanted: bool = True) -> Iterator[None]:
    """The context in which the solvers may be given `Blocks`."""
    with jax.disable_jit() if wanted else nullcontext():
        yield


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


def first_rows(matrix: Any) -> Any:
    """A part that has the matrix's type: all of an array, and the first of `Blocks`."""
    return matrix.block(0) if is_blocked(matrix) else matrix


def is_blocked(leaf: object) -> bool:
    """Whether it is computed a block at a time."""
    return isinstance(leaf, Blocks)
