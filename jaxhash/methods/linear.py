"""Centring, principal components and ITQ's rotation for the linear methods."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, sign, square_norm
from jaxhash.base.compiling import jit
from jaxhash.base.scaling import Normalize, as_field, scale_rows
from jaxhash.methods.functions import LinearHash
from jaxhash.solvers import sylvester


@jit
def centre(features: Array, normalize: bool) -> tuple[Array, Array]:
    """The centred rows, and their mean."""
    rows = scale_rows(features, normalize)
    mean = rows.mean(0)
    return rows - mean, mean


@jit
def principal_axes(centred: Array) -> sylvester.Spectrum:
    """The spectrum of `Xᵀ X`, largest first."""
    values, vectors = sylvester.decompose(dot(centred.T, centred))
    return sylvester.Spectrum(values[::-1], vectors[:, ::-1])


@partial(jit, static_argnames="iterations")
def rotate(projected: Array, rotation: Array, iterations: int) -> tuple[Array, Array]:
    """Descend `‖B − V R‖²` by turns of sign and Procrustes. Gives R, and that error by turn."""

    def step(rotation: Array, turn: None) -> tuple[Array, Array]:
        rotated = dot(projected, rotation)
        codes = sign(rotated)
        left, _, right = jnp.linalg.svd(dot(projected.T, codes), full_matrices=False)
        return dot(left, right), square_norm(codes - rotated)

    return lax.scan(step, rotation, length=iterations)


def linear_hash(normalize: bool | Normalize, mean: Array, projection: Array) -> LinearHash:
    """The hash function that thresholds projections at their training mean."""
    return LinearHash(as_field(normalize), mean, projection, jnp.zeros_like(projection[0]))
