"""Discrete latent factor hashing (Jiang and Li, 2019), for two views.

The views' codes U and V maximise the likelihood of S, which says which rows share a label, under
`sigmoid(scale · U Vᵀ / L)`. Each view then regresses its features on its own codes.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import Scalar, dot, random_codes, sign
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.methods._baselines.terms import regress, some_rows
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Iterations, Option
from jaxhash.solvers.subspace import centre


def update(codes: Array, sampled: Array, similar: Array, scale: Scalar) -> Array:
    """One view's codes, a bit at a time, against `sampled` rows of the other view's.

    Each bit maximises a quadratic lower bound of the likelihood, whose curvature is constant.
    """
    factor = scale / codes.shape[1]
    curvature = len(sampled) * factor**2 / 4

    def one_bit(products: Array, columns: tuple[Array, Array]) -> tuple[Array, Array]:
        old, theirs = columns
        gradient = factor * dot(similar - jax.nn.sigmoid(factor * products), theirs)
        new = sign(gradient + curvature * old)
        return products + jnp.outer(new - old, theirs), new

    return lax.scan(one_bit, dot(codes, sampled.T), (codes.T, sampled.T))[1].T


@partial(jit, static_argnames=("bits", "iterations"))
def learn_codes(
    key: Array, labels: LabelMatrix, scale: Scalar, bits: int, iterations: int
) -> tuple[Array, Array]:
    """U and V. Each iteration samples as many rows as there are bits."""
    items = len(labels)

    def iterate(codes: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        rows = some_rows(key, items, min(bits, items))
        similar = shared(labels, labels[rows]).astype(jnp.float32)
        first = update(codes[0], codes[1][rows], similar, scale)
        return (first, update(codes[1], first[rows], similar, scale)), None

    keys = jax.random.split(key, iterations + 2)
    first, second = (random_codes(each, jnp.arange(items), bits) for each in keys[:2])
    return lax.scan(iterate, (first, second), keys[2:])[0]


@jit
def _regress(features: Array, codes: Array, lam: Scalar) -> LinearHash:
    centred, mean = centre(features)
    return LinearHash.of(regress(centred, codes, lam), mean)


@define_method("DLFH", version="1", sparse_labels=True, linear=True, views=2)
def dlfh(
    key: Array,
    features: tuple[Array, Array],
    labels: LabelMatrix,
    bits: int,
    *,
    scale: Annotated[float, Option("the factor on the similarities", (2, 32), positive=True)] = 8.0,
    lam: Annotated[float, Option("λ, the ridge penalty", (1e-6, 10), positive=True)] = 1e-6,
    iterations: Iterations = 50,
) -> Trained:
    codes = learn_codes(key, labels, scale, bits, iterations)
    return Trained(tuple(map(partial(_regress, lam=lam), features, codes)), codes)
