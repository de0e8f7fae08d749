"""Ridge regression from one factorisation that serves every target and every λ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, dot
from jaxhash.solvers.gram import diagonalise, find_shrinkage, shrunk_gram

__all__ = ["Factorisation", "factorise", "solve"]

_SAMPLE = 1024


class Factorisation(NamedTuple):
    """A basis B in which `Vᵀ V` is diagonal, so that `V B / sqrt(values)` is orthonormal.

    B is orthonormal but for a few shrunk directions: `Bᵀ B = I − A Aᵀ`, where A is `coupling`
    and `I − Aᵀ A = diag(kept)`.
    """

    basis: Float[Array, "columns columns"]
    values: Float[Array, " columns"]
    coupling: Float[Array, "columns strong"]
    kept: Float[Array, " strong"]


@jax.jit
def factorise(features: Float[Array, "items columns"]) -> Factorisation:
    """Factorise `Vᵀ V`, keeping in float32 the small eigenvalues that a small λ depends on."""
    shrinkage = find_shrinkage(features[:: max(1, len(features) // _SAMPLE)])
    return Factorisation(*diagonalise(shrinkage, shrunk_gram(shrinkage, features)))


@jax.jit
def solve(
    factorisation: Factorisation, moments: Float[Array, "columns targets"], lam: Scalar
) -> Float[Array, "columns targets"]:
    """`(Vᵀ V + λ I)⁻¹ moments`, where `moments` is `Vᵀ H` for targets H.

    In the basis B the matrix is `diag(values + λ) − λ A Aᵀ`, which Woodbury's identity inverts.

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
