"""The Gram matrix Vᵀ V of ill-conditioned features, accurate in float32.

Kernel features have a few directions so strong that rounding them swamps the weakest. We find
those in a sample of rows, and shrink them before multiplying.
"""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, even_blocks
from jaxhash.base.compiling import jit
from jaxhash.solvers.subspace import strongest_directions

_DIRECTIONS = 48
_SMALLEST_FACTOR = 1e-3  # below it, applying T would itself lose too many digits
_BLOCK = 512  # rows
_PANEL, _MOST_PANELS = 192, 6


class Shrinkage(NamedTuple):
    """The symmetric matrix T that scales each of the orthonormal `directions` by its factor."""

    directions: Float[Array, "columns strong"]
    factors: Float[Array, " strong"]

    def apply(self, rows: Array) -> Array:
        """`rows @ T`."""
        return rows - dot(dot(rows, self.directions) * (1 - self.factors), self.directions.T)


@jit
def find_shrinkage(sample: Float[Array, "items columns"]) -> Shrinkage:
    """Find the factors that shrink the sample's strongest directions to one level."""
    # The weakest directions of so few rows may be strong among all, and must not set the level.
    strong = min(max(min(sample.shape) * 3 // 4, 1), _DIRECTIONS)
    directions, strengths = strongest_directions(sample, strong)
    level = jnp.maximum(strengths[0], _SMALLEST_FACTOR**2 * strengths[-1])
    factors = jnp.sqrt(jnp.where(strengths > level, level / strengths, 1))
    return Shrinkage(directions, factors)


@jit
def shrunk_gram(
    shrinkage: Shrinkage, features: Float[Array, "items columns"]
) -> Float[Array, "columns columns"]:
    """`T Vᵀ V T`, summed over blocks of rows. Only the lower triangle's panels are multiplied."""
    rows, columns = features.shape
    count, size = even_blocks(rows, _BLOCK)
    width = _PANEL * -(-columns // (_PANEL * _MOST_PANELS))
    panels = list(pairwise([*range(0, columns, width), columns]))

    def add(number: Array, sums: list[Array]) -> list[Array]:
        start = jnp.minimum(number * size, rows - size)
        new = (start + jnp.arange(size) >= number * size)[:, None]
        block = shrinkage.apply(jnp.where(new, lax.dynamic_slice_in_dim(features, start, size), 0))
        return [  # the CPU is faster on a real transpose
            total + dot(lax.optimization_barrier(block[:, first:last].T), block[:, :last])
            for total, (first, last) in zip(sums, panels, strict=True)
        ]

    zeros = [jnp.zeros((last - first, last), features.dtype) for first, last in panels]
    sums = lax.fori_loop(0, count, add, zeros)
    lower = jnp.vstack([jnp.pad(x, ((0, 0), (0, columns - x.shape[1]))) for x in sums])
    return jnp.tril(lower) + jnp.tril(lower, -1).T


@jit
def diagonalise(shrinkage: Shrinkage, gram: Array) -> tuple[Array, Array, Array, Array]:
    """The fields of a `ridge.Factorisation`, from `shrunk_gram`."""
    values, vectors = jnp.linalg.eigh(gram)
    precision = jnp.finfo(gram.dtype)
    values = jnp.maximum(values, precision.eps * values[-1] + precision.eps**2)  # the rest is noise
    kept = shrinkage.factors**2
    coupling = dot(vectors.T, shrinkage.directions) * jnp.sqrt(1 - kept)
    return shrinkage.apply(vectors.T).T, values, coupling, kept
