"""Centring and principal components, for the methods that work on the features directly."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot, scale_rows
from jaxhash.solvers import sylvester
from jaxhash.training.functions import LinearHash


@jax.jit
def centre(features: Array, normalize: bool) -> tuple[Array, Array]:
    """The centred rows, and their mean."""
    rows = scale_rows(features, normalize)
    mean = rows.mean(0)
    return rows - mean, mean


@jax.jit
def principal_axes(centred: Array) -> sylvester.Spectrum:
    """The spectrum of `Xᵀ X`, largest first."""
    values, vectors = sylvester.decompose(dot(centred.T, centred))
    return sylvester.Spectrum(values[::-1], vectors[:, ::-1])


def linear_hash(normalize: bool, mean: Array, projection: Array) -> LinearHash:
    """The hash function that thresholds projections at their training mean."""
    return LinearHash(jnp.asarray(normalize), mean, projection, jnp.zeros_like(projection[0]))
