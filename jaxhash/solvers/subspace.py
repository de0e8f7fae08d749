"""Centring, principal components, whitening, the strongest directions, and ITQ's rotation."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, sign, square_norm
from jaxhash.base.compiling import jit
from jaxhash.base.scaling import scale_rows
from jaxhash.solvers import sylvester
from jaxhash.solvers.eigen import eigh


@jit
def centre(features: Array, normalize: bool = False) -> tuple[Array, Array]:
    """The centred rows, and their mean."""
    rows = scale_rows(features, normalize)
    mean = rows.mean(0)
    return rows - mean, mean


@jit
def principal_axes(centred: Array) -> sylvester.Spectrum:
    """The spectrum of `Xᵀ X`, largest first."""
    values, vectors = sylvester.decompose(dot(centred.T, centred))
    return sylvester.Spectrum(values[::-1], vectors[:, ::-1])


def whitening(rows: Array, lam: float) -> Array:
    """A basis A with `Aᵀ (Xᵀ X + λ I) A = I`, but with zeros where X holds only rounding.

    It comes from X itself, since forming `Xᵀ X` would lose half the digits.
    """
    _, strengths, axes = jnp.linalg.svd(jnp.linalg.qr(rows, mode="r"), full_matrices=False)
    is_real = strengths > 100 * jnp.finfo(rows.dtype).eps * strengths[0]
    return axes.T * jnp.where(is_real, lax.rsqrt(strengths**2 + lam), 0)


@partial(jit, static_argnames="iterations")
def rotate(projected: Array, rotation: Array, iterations: int) -> tuple[Array, Array]:
    """Descend `‖B − V R‖²` by turns of sign and Procrustes. Gives R, and that error by turn."""

    def step(rotation: Array, turn: None) -> tuple[Array, Array]:
        rotated = dot(projected, rotation)
        codes = sign(rotated)
        left, _, right = jnp.linalg.svd(dot(projected.T, codes), full_matrices=False)
        return dot(left, right), square_norm(codes - rotated)

    return lax.scan(step, rotation, length=iterations)


def strongest_directions(
    rows: Float[Array, "items columns"], count: int
) -> tuple[Float[Array, "columns count"], Float[Array, " count"]]:
    """Leading eigenvectors of `rowsᵀ rows` and their values, ascending, by subspace iteration."""

    def improve(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(dot(rows.T, dot(rows, basis)))[0]

    start = np.random.default_rng(0).normal(size=(rows.shape[1], count))  # JAX's is slow to compile
    basis = lax.fori_loop(0, 2, improve, jnp.asarray(start, rows.dtype))
    projected = dot(rows, basis)
    strengths, rotation = eigh(dot(projected.T, projected))
    return dot(basis, rotation), strengths
