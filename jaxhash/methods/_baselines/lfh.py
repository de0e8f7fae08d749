"""Latent factor hashing (Zhang et al., 2014).

Real factors U maximise the likelihood of S, which says which rows share a label, under
`sigmoid(U Uᵀ / 2)` and a normal prior of variance β. The features are then regressed on them.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import shared
from jaxhash.methods._baselines.terms import regress, some_rows
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Columns, Iterations, Option
from jaxhash.solvers import sylvester
from jaxhash.solvers.subspace import centre, principal_axes


def update(factors: Array, labels: Array, sampled: Array, beta: float) -> Array:
    """Move the other rows to the top of a quadratic lower bound, given the `sampled` rows."""
    fixed, similar = factors[sampled], shared(labels, labels[sampled])
    gradient = dot(similar - jax.nn.sigmoid(dot(factors, fixed.T) / 2), fixed) - factors / beta
    values, vectors = sylvester.decompose(dot(fixed.T, fixed) / 8)
    move = dot(dot(gradient, vectors) / (values + 1 / beta), vectors.T)
    return factors + move.at[sampled].set(0)


@partial(jit, static_argnames=("bits", "columns", "iterations"))
def _train(
    key: Array,
    features: Array,
    labels: Array,
    bits: int,
    columns: int,
    iterations: int,
    beta: float,
    lam: float,
) -> tuple[LinearHash, Array]:
    (items, width), keys = features.shape, jax.random.split(key, iterations + 1)

    def iterate(factors: Array, key: Array) -> tuple[Array, None]:
        sampled = some_rows(key, items, min(columns, -(-items // 2)))
        return update(factors, labels, sampled, beta), None

    centred, mean = centre(features)
    axes = principal_axes(centred).vectors[:, :bits]
    # Bits beyond the features start from random directions.
    others = jax.random.normal(keys[0], (width, bits - axes.shape[1]), axes.dtype) / width**0.5
    factors = lax.scan(iterate, dot(centred, jnp.hstack([axes, others])), keys[1:])[0]
    projection = regress(centred, factors, lam * items / width)
    return LinearHash.of(projection, mean), factors


@define_method("LFH", version="2", linear=True, paper={"lam": 1.0, "prior": 30.0, "columns": None})
def lfh(
    key: Array,
    features: Array,
    labels: Array,
    bits: int,
    *,
    lam: Annotated[
        float, Option("the ridge, in rows per feature", (1e-4, 10), positive=True)
    ] = 0.01,
    prior: Annotated[
        float, Option("β L, for the prior's variance β", (30, 30_000), positive=True)
    ] = 3000.0,
    columns: Columns = 64,
    iterations: Iterations = 50,
) -> Trained:
    return Trained(
        *_train(key, features, labels, bits, columns or bits, iterations, prior / bits, lam)
    )
