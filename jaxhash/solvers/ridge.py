"""Ridge regression from one factorisation that serves every target and every λ.

Kernel features have a few directions so strong that rounding them in `Vᵀ V` swamps the weakest. We
find those in a sample of rows, and shrink them before multiplying.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, dot, even_blocks, in_blocks
from jaxhash.base.blocks import total
from jaxhash.base.compiling import jit
from jaxhash.base.sharding import BY_ROW, SHARED, summed_over_shards
from jaxhash.solvers.eigen import eigh
from jaxhash.solvers.implicit import differentiable
from jaxhash.solvers.subspace import strongest_directions

__all__ = ["Factorisation", "factorise", "solve"]

_SAMPLE = 1024


class Factorisation(NamedTuple):
    """A basis B in which `Vᵀ V` is diagonal, so that `V B / sqrt(values)` is orthonormal.

    Differentiate it only through `solve`. The fields have no derivatives of their own.

    Attributes:
        basis: B, which is orthonormal but for a few shrunk directions: `Bᵀ B = I − A Aᵀ`.
        values: the diagonal of `Bᵀ Vᵀ V B`.
        coupling: A.
        kept: the diagonal of `I − Aᵀ A`.

    >>> factorise(jnp.array([[1.0], [2.0]])).values.round(4).tolist()
    [5.0]
    """

    basis: Float[Array, "columns columns"]
    values: Float[Array, " columns"]
    coupling: Float[Array, "columns strong"]
    kept: Float[Array, " strong"]


@partial(jit, static_argnames="mesh")
def factorise(
    features: Float[Array, "items columns"],
    *,
    sample: Float[Array, "few columns"] | None = None,
    mesh: Mesh | None = None,
) -> Factorisation:
    """Factorise `Vᵀ V`, keeping in float32 the small eigenvalues that a small λ depends on.

    Args:
        features: V.
        sample: rows like V's, in which to find its strongest directions. By default, about a
            thousand of its own.
        mesh: the devices, along an axis named "rows", among which the rows are divided.

    Returns:
        What `solve` needs, for any targets and any λ.

    >>> factorisation, moments = factorise(jnp.array([[1.0], [2.0]])), jnp.array([[12.0]])
    >>> [round(solve(factorisation, moments, lam).item(), 3) for lam in (1.0, 7.0)]
    [2.0, 1.0]
    """
    sample = features[:: max(1, len(features) // _SAMPLE)] if sample is None else sample
    shrinkage, fixed = find_shrinkage(lax.stop_gradient(sample)), lax.stop_gradient(features)
    gram = total(summed_over_shards(shrunk_gram, mesh, (SHARED, BY_ROW)), shrinkage, fixed)
    basis, *rest = diagonalise(shrinkage, gram)
    return Factorisation(_carrying_gram(basis, features), *rest)


@jax.custom_jvp
def _carrying_gram(basis: Array, features: Array) -> Array:
    """The basis, whose derivative is replaced by that of `Vᵀ V`, which is what `solve` needs."""
    return basis


@_carrying_gram.defjvp
def _gram_change(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    half = dot(given[1].T, changes[1]).astype(given[0].dtype)
    return _carrying_gram(*given), half + half.T


@jit
def solve(
    factorisation: Factorisation, moments: Float[Array, "columns targets"], lam: Scalar
) -> Float[Array, "columns targets"]:
    """The ridge regression `(Vᵀ V + λ I)⁻¹ Vᵀ H`.

    In the basis B the matrix is `diag(values + λ) − λ A Aᵀ`, which Woodbury's identity inverts.

    Args:
        factorisation: from `factorise`.
        moments: `Vᵀ H`, for the targets H.
        lam: λ, the ridge.

    Returns:
        A column of coefficients for each target.

    >>> features, targets = jnp.array([[1.0], [2.0]]), jnp.array([[2.0], [5.0]])
    >>> solve(factorise(features), features.T @ targets, lam=1.0).round(4).tolist()
    [[2.0]]
    """
    return differentiable(_invert, _left_side, _invert)((factorisation, lam), moments)


def _left_side(equation: tuple[Factorisation, Scalar], solution: Array) -> Array:
    """It has the derivative of `(Vᵀ V + λ I) X`, though not its value: see `_carrying_gram`."""
    factorisation, lam = equation
    return dot(factorisation.basis, solution) + lam * solution


def _invert(equation: tuple[Factorisation, Scalar], moments: Array) -> Array:
    (basis, values, coupling, kept), lam = equation
    diagonal = (values + lam)[:, None]
    plain = dot(basis.T, moments) / diagonal
    capacitance = jnp.diag(kept) + dot(coupling.T, coupling * (values[:, None] / diagonal))
    correction = dot(coupling, jnp.linalg.solve(capacitance, dot(coupling.T, plain)))
    return dot(basis, plain + lam / diagonal * correction)


_DIRECTIONS = 48
_SMALLEST_FACTOR = 1e-3  # below it, applying T would itself lose too many digits
_BLOCK = 512  # rows, on a CPU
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
    width = _PANEL * -(-columns // (_PANEL * _MOST_PANELS))
    panels = list(pairwise([*range(0, columns, width), columns]))

    def add(size: int, number: Array, sums: list[Array]) -> list[Array]:
        start = jnp.minimum(number * size, rows - size)
        new = (start + jnp.arange(size) >= number * size)[:, None]
        block = shrinkage.apply(jnp.where(new, lax.dynamic_slice_in_dim(features, start, size), 0))
        return [  # the CPU is faster on a real transpose
            total + dot(lax.optimization_barrier(block[:, first:last].T), block[:, :last])
            for total, (first, last) in zip(sums, panels, strict=True)
        ]

    def summed(most: int) -> list[Array]:
        count, size = even_blocks(rows, most)
        zeros = [jnp.zeros((last - first, last), features.dtype) for first, last in panels]
        return lax.fori_loop(0, count, partial(add, size), zeros)

    sums = in_blocks(summed, rows, columns, _BLOCK)
    lower = jnp.vstack([jnp.pad(x, ((0, 0), (0, columns - x.shape[1]))) for x in sums])
    return jnp.tril(lower) + jnp.tril(lower, -1).T


@jit
def diagonalise(shrinkage: Shrinkage, gram: Array) -> tuple[Array, Array, Array, Array]:
    """The fields of a `Factorisation`, from `shrunk_gram`."""
    values, vectors = eigh(gram)
    precision = jnp.finfo(gram.dtype)
    values = jnp.maximum(values, precision.eps * values[-1] + precision.eps**2)  # the rest is noise
    kept = shrinkage.factors**2
    coupling = dot(vectors.T, shrinkage.directions) * jnp.sqrt(1 - kept)
    return shrinkage.apply(vectors.T).T, values, coupling, kept
