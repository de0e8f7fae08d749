"""The Sylvester equation for positive semi-definite matrices, by eigendecomposition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, dot

__all__ = ["Spectrum", "decompose", "solve"]


class Spectrum(NamedTuple):
    """A symmetric matrix as `vectors @ diag(values) @ vectors.T`."""

    values: Float[Array, " size"]
    vectors: Float[Array, "size size"]


@jax.jit
def decompose(matrix: Float[Array, "size size"]) -> Spectrum:
    """The eigendecomposition of a positive semi-definite matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return Spectrum(jnp.maximum(values, 0), vectors)


@jax.jit
def solve(
    left: Spectrum, right: Spectrum, target: Float[Array, "rows columns"], lam: Scalar
) -> Float[Array, "rows columns"]:
    """Solve `A X + X B + λ X = C`, which is a division in the eigenbases of A and B.

    C must vanish where both A and B do, as it does in any normal equations. What rounding
    leaves there is dropped, since a small λ would magnify it.

    >>> a, b = decompose(jnp.eye(2)), decompose(2 * jnp.eye(1))
    >>> solve(a, b, jnp.array([[4.0], [8.0]]), lam=1.0).tolist()
    [[1.0], [2.0]]
    """
    rotated = dot(dot(left.vectors.T, target), right.vectors)
    curvature = left.values[:, None] + right.values
    noise = 4 * jnp.finfo(curvature.dtype).eps * curvature.max()
    solution = jnp.where(curvature > noise, rotated / (curvature + lam), 0)
    return dot(dot(left.vectors, solution), right.vectors.T)
