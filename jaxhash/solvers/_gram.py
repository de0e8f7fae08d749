"""The Gram matrix Vᵀ V of ill-conditioned features, accurate in float32.

Kernel features have a few directions so strong that rounding them swamps the weakest. We find
those in a sample of rows, and shrink them before multiplying.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, fold_blocks
from jaxhash.base.compiling import jit

_DIRECTIONS = 48
_SMALLEST_FACTOR = 1e-3  # below it, applying T would itself lose too many digits
_PANEL = 256


class Shrinkage(NamedTuple):
    """The symmetric matrix T that scales each of the orthonormal `directions` by its factor."""

    directions: Float[Array, "columns strong"]
    factors: Float[Array, " strong"]

    def apply(self, rows: Array) -> Array:
        """`rows @ T`."""
        return rows - dot(dot(rows, self.directions) * (1 - self.factors), self.directions.T)


@jit
def find_shrinkage(sample: Float[Array, "items columns"]) -> Shrinkage:
    """Level the sample's strongest directions, found by subspace iteration."""
    columns = sample.shape[1]
    # The weakest directions of so few rows may be strong among all, and must not set the level.
    strong = min(max(min(sample.shape) * 3 // 4, 1), _DIRECTIONS)
    basis = jax.random.normal(
        jax.random.key(0, impl="threefry2x32"), (columns, strong), sample.dtype
    )
    for _ in range(2):
        basis = jnp.linalg.qr(dot(sample.T, dot(sample, basis)))[0]
    projected = dot(sample, basis)
    strengths, rotation = jnp.linalg.eigh(dot(projected.T, projected))
    level = jnp.maximum(strengths[0], _SMALLEST_FACTOR**2 * strengths[-1])
    factors = jnp.sqrt(jnp.where(strengths > level, level / strengths, 1))
    return Shrinkage(dot(basis, rotation), factors)


@jit
def shrunk_gram(
    shrinkage: Shrinkage, features: Float[Array, "items columns"]
) -> Float[Array, "columns columns"]:
    """`T Vᵀ V T`, summed over blocks of rows. Only the lower triangle's panels are multiplied."""
    rows, columns = features.shape
    panels = list(pairwise([*range(0, columns, _PANEL), columns]))

    def add(sums: list[Array], start: Array, size: int) -> list[Array]:
        block = shrinkage.apply(lax.dynamic_slice_in_dim(features, start, size))
        flipped = lax.optimization_barrier(block.T)  # the CPU is faster on a real transpose
        return [
            total + dot(flipped[first:], block[:, first:last])
            for total, (first, last) in zip(sums, panels, strict=True)
        ]

    zeros = [jnp.zeros((columns - first, last - first), features.dtype) for first, last in panels]
    sums = fold_blocks(add, zeros, rows)
    lower = jnp.hstack([jnp.pad(total, ((columns - len(total), 0), (0, 0))) for total in sums])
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
