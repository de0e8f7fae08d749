"""A matrix's strongest directions, without the decomposition of all the others."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot


def strongest_directions(
    rows: Float[Array, "items columns"], count: int
) -> tuple[Float[Array, "columns count"], Float[Array, " count"]]:
    """Leading eigenvectors of `rowsᵀ rows` and their values, ascending, by subspace iteration."""

    def improve(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(dot(rows.T, dot(rows, basis)))[0]

    start = np.random.default_rng(0).normal(size=(rows.shape[1], count))  # JAX's is slow to compile
    basis = lax.fori_loop(0, 2, improve, jnp.asarray(start, rows.dtype))
    projected = dot(rows, basis)
    strengths, rotation = jnp.linalg.eigh(dot(projected.T, projected))
    return dot(basis, rotation), strengths
