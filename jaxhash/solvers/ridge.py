"""Ridge regression from one factorisation that serves every target and every λ."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, dot
from jaxhash.base.blocks import total
from jaxhash.base.compiling import jit
from jaxhash.base.sharding import BY_ROW, SHARED, summed_over_shards
from jaxhash.solvers._gram import diagonalise, find_shrinkage, shrunk_gram

__all__ = ["Factorisation", "factorise", "solve"]

_SAMPLE = 1024


class Factorisation(NamedTuple):
    """A basis B in which `Vᵀ V` is diagonal, so that `V B / sqrt(values)` is orthonormal.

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
    shrinkage = find_shrinkage(sample)
    gram = total(summed_over_shards(shrunk_gram, mesh, (SHARED, BY_ROW)), shrinkage, features)
    return Factorisation(*diagonalise(shrinkage, gram))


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
    basis, values, coupling, kept = factorisation
    diagonal = (values + lam)[:, None]
    plain = dot(basis.T, moments) / diagonal
    capacitance = jnp.diag(kept) + dot(coupling.T, coupling * (values[:, None] / diagonal))
    correction = dot(coupling, jnp.linalg.solve(capacitance, dot(coupling.T, plain)))
    return dot(basis, plain + lam / diagonal * correction)
