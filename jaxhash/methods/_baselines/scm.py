"""Semantic correlation maximisation (Zhang and Li, 2014), for two views X and T, a bit at a time.

Each bit is the strongest pair of canonical directions of `C = L Xᵀ S T`, less what the earlier bits
explain. S is twice the cosine between label rows, less 1, and centring the views removes the 1.
"""

from functools import partial
from typing import Annotated

import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, sign
from jaxhash.base.compiling import jit
from jaxhash.methods._baselines.terms import unit_labels
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.options import Option
from jaxhash.solvers.subspace import centre, whitening


@partial(jit, static_argnames="bits")
def _train(
    features: tuple[Array, Array], labels: Array, bits: int, lam: float
) -> tuple[LinearHash, ...]:
    centred, means = zip(*map(centre, features), strict=True)
    bases = [whitening(rows, lam) for rows in centred]
    views = list(map(dot, centred, bases))
    unit = unit_labels(labels)
    weights = jnp.concatenate([jnp.full(labels.shape[1], 2.0 * bits), -jnp.ones(bits)])

    def one_bit(factors: list[Array], column: Array) -> tuple[list[Array], list[Array]]:
        # C is `factors[0] diag(weights) factors[1]ᵀ`, with a column for each class and each bit.
        (first, upper), (second, other) = map(jnp.linalg.qr, factors)
        left, _, right = jnp.linalg.svd(dot(upper * weights, other.T), full_matrices=False)
        directions = [dot(first, left[:, 0]), dot(second, right[0])]
        moments = [dot(sign(dot(x, w)), x) for x, w in zip(views, directions, strict=True)]
        return [x.at[:, column].set(y) for x, y in zip(factors, moments, strict=True)], directions

    start = [jnp.pad(dot(rows.T, unit), ((0, 0), (0, bits))) for rows in views]
    directions = lax.scan(one_bit, start, labels.shape[1] + jnp.arange(bits))[1]
    projections = (dot(basis, x.T) for basis, x in zip(bases, directions, strict=True))
    return tuple(map(LinearHash.of, projections, means))


@define_method("SCM", version="1", linear=True, views=2)
def scm(
    key: Array,
    features: tuple[Array, Array],
    labels: Array,
    bits: int,
    *,
    lam: Annotated[float, Option("λ, the ridge penalty", (1e-6, 10), positive=True)] = 1e-6,
) -> tuple[LinearHash, ...]:
    return _train(features, labels, bits, lam)
