"""The eigendecomposition of a symmetric matrix, made safe on every device."""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

_SHIFTS = (0.0, 1e-3, 1.0)  # of the diagonal, in each attempt, relative to the matrix's norm


def eigh(matrix: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh`. Under `vmap`, a CPU takes one matrix at a time, and other devices all.

    On a CPU, jaxlib hands a batch of matrices to its thread pool, and waits. If every thread of
    the pool does so at once, as with one device for each core, they wait for ever.
    """
    return lax.platform_dependent(matrix, cpu=sequential_vmap(_plain), default=_until_solved)


def _plain(matrix: Array) -> tuple[Array, Array]:
    return tuple(jnp.linalg.eigh(matrix))


def _until_solved(matrix: Array) -> tuple[Array, Array]:
    """A GPU's solver can fail to converge on a matrix of low rank, and then gives NaN.

    So it tries again with more on the diagonal. That gives full rank and the same vectors, and the
    values lose no more than the usual rounding.
    """
    size, norm = len(matrix), jnp.abs(matrix).sum(1).max()
    shifts = jnp.array(_SHIFTS, matrix.dtype) * jnp.where(norm > 0, norm, 1)

    def is_unsolved(carry: tuple[Array, Array, Array]) -> Array:
        attempts, values, vectors = carry
        return (attempts < len(_SHIFTS)) & ~jnp.isfinite(values.sum() + vectors.sum())

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = shifts[carry[0]]
        values, vectors = _plain(matrix + shift * jnp.eye(size, dtype=matrix.dtype))
        return carry[0] + 1, values - shift, vectors

    start = jnp.int32(0), jnp.full(size, jnp.nan, matrix.dtype), jnp.zeros_like(matrix)
    return lax.while_loop(is_unsolved, attempt, start)[1:]
