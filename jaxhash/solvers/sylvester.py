"""The Sylvester equation for positive semi-definite matrices, by eigendecomposition."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, dot
from jaxhash.base.compiling import jit, usual_settings
from jaxhash.solvers.eigen import eigh
from jaxhash.solvers.implicit import differentiable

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

    Eigenvectors have no derivative of their own where their values are equal or nearly so. There,
    only derivatives that go on through `solve` are meaningful.

    Args:
        matrix: symmetric, `(size, size)`.

    Returns:
        Its `Spectrum`, in ascending order. Values that rounding made negative are zero.

    >>> decompose(jnp.array([[3.0, 0.0], [0.0, 1.0]])).values.tolist()
    [1.0, 3.0]
    """
    return Spectrum(*_eigh(matrix))


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = eigh(matrix)
    return jnp.maximum(values, 0), vectors


@_eigh.defjvp
@usual_settings
def _eigh_change(
    given: tuple[Array], changes: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The change of the values and vectors from which `times` recovers that of the matrix.

    Vectors with distinct values turn, as usual. Those with close values would have to turn
    without limit, so they lean towards each other instead, which changes the matrix as much.
    """
    values, vectors = _eigh(*given)
    inverse = 2 * vectors.T - dot(dot(vectors.T, vectors), vectors.T)  # also once they lean
    change = dot(dot(inverse, (changes[0] + changes[0].T) / 2), inverse.T)
    close, gaps = _closeness(values), values[None] - values[:, None]
    divisors = jnp.where(abs(gaps) > close, gaps, values[None] + values[:, None] + 2 * close)
    moves = jnp.where(jnp.eye(len(values), dtype=bool), 0, change / divisors)
    return (values, vectors), (jnp.diag(change), dot(vectors, moves))


def _closeness(values: Array) -> Array:
    """The gap below which eigenvalues count as equal. It is never zero."""
    precision = jnp.finfo(jnp.result_type(values, 1.0))
    return lax.stop_gradient(precision.eps**0.5 * values.max() + precision.tiny**0.25)


def times(spectrum: Spectrum, columns: Array) -> Array:
    """`matrix @ columns`. A shift that cancels lets vectors whose value is zero carry a change."""
    values, vectors = spectrum
    if spectrum.is_diagonal:
        return values[:, None] * columns
    shift = _closeness(values)
    return dot(vectors, (values + shift)[:, None] * dot(vectors.T, columns)) - shift * columns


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
    solver = differentiable(_divide, _left_side, partial(_divide, any_target=True))
    return solver((left, right, lam), target)


_Equation = tuple[Spectrum, Spectrum, Scalar]


def _left_side(equation: _Equation, solution: Array) -> Array:
    left, right, lam = equation
    return times(left, solution) + times(right, solution.T).T + lam * solution


def _divide(equation: _Equation, target: Array, any_target: bool = False) -> Array:
    """With `any_target`, C need not vanish where A and B do, unless λ is lost in rounding too."""
    left, right, lam = equation
    rotated = target if left.is_diagonal else dot(left.vectors.T, target)
    rotated = rotated if right.is_diagonal else dot(rotated, right.vectors)
    curvature = left.values[:, None] + right.values[None]
    noise = 4 * jnp.finfo(curvature.dtype).eps * curvature.max()
    kept = (curvature + lam if any_target else curvature) > noise
    solution = jnp.where(kept, rotated / (curvature + lam), 0)
    solution = solution if left.is_diagonal else dot(left.vectors, solution)
    return solution if right.is_diagonal else dot(solution, right.vectors.T)
