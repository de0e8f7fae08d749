"""A matrix's strongest directions, without the decomposition of all the others."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot


def strongest_directions(
    rows: Float[Array, "items columns"], count: int
) -> tuple[Float[Array, "columns count"], Float[Array, " count"]]:
    """Leading eigenvectors of `rowsᵀ rows` and their values, ascending, by subspace iteration."""

    def improve(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(dot(rows.T, dot(rows, basis)))[0]

    key = jax.random.key(0, impl="threefry2x32")
    basis = lax.fori_loop(0, 2, improve, jax.random.normal(key, (rows.shape[1], count), rows.dtype))
    projected = dot(rows, basis)
    strengths, rotation = jnp.linalg.eigh(dot(projected.T, projected))
    return dot(basis, rotation), strengths
