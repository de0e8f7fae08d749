"""Array operations that the whole package shares."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhash.base.devices import entries_at_once

Scalar = float | Array
Key = int | Array  # a seed, or one JAX random key
Tree = TypeVar("Tree")

BLOCK = 1024
"""Rows that a CPU handles at once, so that temporaries stay in cache however large the data."""


def namespace(*arrays: Any) -> Any:
    """NumPy if all these arrays are NumPy's, or else `jax.numpy`. Hash functions run on both."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """A matrix product in full float32, which GPUs and TPUs do not use by default."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        one_row = left.shape[:-1] == (1,) and right.ndim == 2  # this wakes none of BLAS's threads
        return cast(Array, np.vecdot(left, right.T)[None] if one_row else left @ right)
    return jnp.matmul(left, right, precision="highest")


def sign(values: Array) -> Array:
    """The sign, with sgn(0) = +1."""
    return jnp.where(values >= 0, 1, -1).astype(values.dtype)


def pack_signs(values: np.ndarray) -> np.ndarray:
    """The packed codes of real values on the host, with sgn(0) = +1 and the first bit lowest."""
    return np.packbits(values >= 0, axis=1, bitorder="little")


def unpack_bits(codes: np.ndarray, bits: int) -> np.ndarray:
    """Packed codes on the host, as a uint8 0 or 1 for each bit."""
    return np.unpackbits(codes, axis=1, count=bits, bitorder="little")


def unpack_signs(codes: np.ndarray, bits: int) -> np.ndarray:
    """The same as float32 ±1."""
    return 2 * unpack_bits(codes, bits).astype(np.float32) - 1


def are_equal(first: Any, second: Any) -> bool:
    """Whether two trees hold the same arrays."""
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def square_norm(values: Array) -> Array:
    """The squared Frobenius norm."""
    return jnp.sum(jnp.square(values))


def threefry(key: Any) -> Array:
    """A key of JAX's default kind, from a seed or any key. Others draw differently under `vmap`."""
    typed = jax.dtypes.issubdtype(getattr(key, "dtype", np.int32), jax.dtypes.prng_key)
    if not typed and np.ndim(key) == 0:
        return jax.random.key(jnp.uint32(key), impl="threefry2x32")
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    for word in words[2:]:
        key = jax.random.fold_in(key, word)
    return key


def random_codes(key: Array, rows: Array, bits: int, dtype: Any = jnp.float32) -> Array:
    """±1 codes that depend on each row's number alone, however the rows are divided up.

    A negative number marks padding, which gets zeros.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(threefry(key), rows)
    words = jax.vmap(lambda key: jax.random.bits(key, (-(-bits // 32),), jnp.uint32))(keys)
    ones = (words[:, :, None] >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
    codes = 2 * ones.reshape(len(rows), -1)[:, :bits].astype(dtype) - 1
    return jnp.where(rows[:, None] >= 0, codes, 0)


def padded_size(rows: int) -> int:
    """The next of 64, 96, 128, 192, …, 3,072, and then of the multiples of 1,024.

    A program is compiled for each shape, so rows are padded to one of these few sizes.
    """
    step = min(1 << max((rows - 1).bit_length() - 2, 0), BLOCK)
    return max(-(-rows // step) * step, 64)


def shared_size(rows: int, larger: int) -> int:
    """The `larger` number of rows, if padding to it costs less than to compile for these would."""
    return larger if rows <= larger <= max(1.3 * rows, 2000) else rows


def trimmed_size(rows: int) -> int:
    """The largest of those sizes that the rows fill, or all of the rows if they fill none."""
    step = min(1 << max(rows.bit_length() - 2, 0), BLOCK)
    return rows // step * step if rows >= 64 else rows


def padded(array: Any, size: int, fill: int = 0) -> Any:
    """The array with rows of `fill` added, up to `size` rows."""
    widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return namespace(array).pad(array, widths, constant_values=fill)


def to_usual_size(rows: Any) -> Any:
    """Row numbers, of which some come twice, to fill a `padded_size`."""
    return rows[np.arange(padded_size(len(rows))) % len(rows)]


def each(function: Callable[[Any], Any], items: Any, width: int | None = None) -> Any:
    """`function` of each item: in turn on a CPU, where one item's work then stays in cache.

    An accelerator pays for every step of a loop, so it takes all at once, or as many as fit if
    each needs `width` entries.
    """
    most = width and max(entries_at_once() // width, 1)
    wide = partial(lax.map, function, batch_size=most) if most else jax.vmap(function)
    return lax.platform_dependent(items, cpu=partial(lax.map, function), default=wide)


def in_blocks(work: Callable[[int], Tree], rows: int, width: int, cached: int = BLOCK) -> Tree:
    """`work(size)`, with the size of block that suits the device, for rows of `width` entries.

    A CPU takes so many rows as stay `cached`, and an accelerator as many as its memory allows.
    """
    if rows <= cached:
        return work(cached)
    wide = max(entries_at_once() // width, cached)
    return lax.platform_dependent(cpu=partial(work, cached), default=partial(work, wide))


def fold_blocks(
    function: Callable[[Tree, Any, int], Tree], initial: Tree, rows: int, width: int
) -> Tree:
    """Pass a value through `function(value, start, size)` for each block of `rows` rows."""

    def fold(size: int) -> Tree:
        (whole, rest), value = divmod(rows, size), initial
        if whole:
            value = lax.fori_loop(0, whole, lambda i, value: function(value, i * size, size), value)
        return function(value, whole * size, rest) if rest else value

    return in_blocks(fold, rows, width)


def even_blocks(rows: int, most: int) -> tuple[int, int]:
    """The number and the size of equal blocks that cover the rows, if the last overlaps a little.

    One shape means one loop body to compile, where `fold_blocks` has two.
    """
    count = -(-rows // most)
    return count, -(-rows // max(count, 1))


def map_blocks(
    function: Callable[[Any], Array], rows: Any, width: int, cached: int = BLOCK
) -> Array:
    """`function(rows)` for a row-wise function, with no temporary larger than a block.

    `rows` may be a tuple of arrays. Each row needs `width` entries while it is worked on.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    if jax.export.is_symbolic_dim(total):
        return function(rows)

    def mapped(most: int) -> Array:
        count, size = even_blocks(total, most)
        if count <= 1:
            return function(rows)

        def write(number: Array, result: Array) -> Array:  # a slice past the end is moved back
            block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * size, size), rows)
            return lax.dynamic_update_slice_in_dim(result, function(block), number * size, 0)

        shape = jax.eval_shape(function, rows)
        return lax.fori_loop(0, count, write, lax.empty(shape.shape, shape.dtype))

    return in_blocks(mapped, total, width, cached)
