"""The terms and steps that several of the compared methods have in common."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import Scalar, dot, sign
from jaxhash.solvers import ridge


def pair_losses(products: Array, similar: Array) -> Array:
    """`softplus(θ) − s θ`: each pair's negative log-likelihood, under `sigmoid(θ)`."""
    return jax.nn.softplus(products) - similar * products


def distance_to_signs(outputs: Array) -> Array:
    """The mean of `(u − sgn u)²`."""
    return jnp.mean((outputs - sign(outputs)) ** 2)


def unit_labels(labels: Array) -> Array:
    """Rows whose inner products are the cosines between the items' labels."""
    return labels * lax.rsqrt(jnp.maximum(labels.sum(1, keepdims=True), 1))


def some_rows(key: Array, items: int, count: int) -> Array:
    """So many different row numbers, at random."""
    return lax.top_k(jax.random.uniform(key, (items,)), count)[1]


def regress(centred: Array, targets: Array, lam: Scalar) -> Array:
    """The coefficients of a ridge regression."""
    return ridge.solve(ridge.factorise(centred), dot(centred.T, targets), lam)
