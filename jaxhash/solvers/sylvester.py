"""The Sylvester equation for positive semi-definite matrices, by eigendecomposition."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, dot
from jaxhash.base.compiling import jit

__all__ = ["Spectrum", "decompose", "solve"]


class Spectrum(NamedTuple):
    """A symmetric matrix as `vectors @ diag(values) @ vectors.T`.

    Attributes:
        values: the eigenvalues, `(size,)`.
        vectors: orthonormal `(size, size)`, with an eigenvector in each column. An empty array
            stands for the identity.

    >>> values, vectors = Spectrum(jnp.array([1.0, 2.0]), jnp.eye(2))
    >>> (vectors @ jnp.diag(values) @ vectors.T).tolist()
    [[1.0, 0.0], [0.0, 2.0]]
    """

    values: Float[Array, " size"]
    vectors: Float[Array, "size size"]

    @property
    def is_diagonal(self) -> bool:
        """Whether `vectors` is empty, which stands for the identity."""
        return self.vectors.size == 0


@jit
def decompose(matrix: Float[Array, "size size"]) -> Spectrum:
    """The eigendecomposition of a positive semi-definite matrix.

    Args:
        matrix: symmetric, `(size, size)`.

    Returns:
        Its `Spectrum`, in ascending order. Values that rounding made negative are zero.

    >>> decompose(jnp.array([[3.0, 0.0], [0.0, 1.0]])).values.tolist()
    [1.0, 3.0]
    """
    values, vectors = _eigh(matrix)
    return Spectrum(jnp.maximum(values, 0), vectors)


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh`, which under `vmap` takes one matrix at a time.

    On a CPU, jaxlib hands a batch of matrices to its thread pool, and waits. If every thread of
    the pool does so at once, as with one device for each core, they wait for ever.
    """
    return sequential_vmap(lambda one: jnp.linalg.eigh(one))(matrix)


# `sequential_vmap` has no reverse-mode derivative of its own.
_eigh.defjvp(partial(jax.jvp, jnp.linalg.eigh))


@jit
def solve(
    left: Spectrum, right: Spectrum, target: Float[Array, "rows columns"], lam: Scalar
) -> Float[Array, "rows columns"]:
    """Solve `A X + X B + λ X = C`, which is a division in the eigenbases of A and B.

    C must vanish where both A and B do, as it does in any normal equations. What rounding
    leaves there is dropped, since a small λ would magnify it.

    Args:
        left: A, `(rows, rows)`, from `decompose`.
        right: B, `(columns, columns)`, from `decompose`.
        target: C, `(rows, columns)`.
        lam: λ, which is not negative.

    Returns:
        X, `(rows, columns)`.

    >>> a, b = decompose(jnp.eye(2)), decompose(2 * jnp.eye(1))
    >>> solve(a, b, jnp.array([[4.0], [8.0]]), lam=1.0).tolist()
    [[1.0], [2.0]]
    """
    rotated = target if left.is_diagonal else dot(left.vectors.T, target)
    rotated = rotated if right.is_diagonal else dot(rotated, right.vectors)
    curvature = left.values[:, None] + right.values[None]
    noise = 4 * jnp.finfo(curvature.dtype).eps * curvature.max()
    solution = jnp.where(curvature > noise, rotated / (curvature + lam), 0)
    solution = solution if left.is_diagonal else dot(left.vectors, solution)
    return solution if right.is_diagonal else dot(solution, right.vectors.T)
