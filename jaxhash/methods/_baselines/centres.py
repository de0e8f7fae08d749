"""A code for each class, towards which CSQ and OrthoHash draw its items."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.linalg import hadamard

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import FEW_CLASSES

_DRAWS = 32


def hash_centres(key: Array, classes: int, bits: int) -> Float[Array, "classes bits"]:
    """The rows of a Hadamard matrix, then their negatives, and then balanced random codes.

    Among few classes, the draw whose two nearest centres are furthest apart is taken.
    """
    rows = jnp.asarray(hadamard(bits) if bits.bit_count() == 1 else jnp.zeros((0, bits)), "f4")
    fixed = jnp.vstack([rows, -rows])[:classes]
    balanced = jnp.tile(jnp.where(jnp.arange(bits) < bits // 2, -1, 1), (classes - len(fixed), 1))

    def draw(key: Array) -> Array:
        return jnp.vstack([fixed, jax.random.permutation(key, balanced, axis=1, independent=True)])

    if classes > FEW_CLASSES or classes == len(fixed):
        return draw(key)
    draws = jax.vmap(draw)(jax.random.split(key, _DRAWS))
    return draws[jnp.argmin(jnp.triu(dot(draws, draws.mT) + bits, 1).max((1, 2)))]
