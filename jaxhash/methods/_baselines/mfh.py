"""Collective matrix factorisation hashing (Ding et al., 2014).

In the paper's orientation, each view's X is d × n. With all views sharing V, it descends the sum of
`lam ‖X − U V‖² / views + mu ‖V − P X‖² + gamma (‖U‖² + ‖P‖²)`, plus `gamma ‖V‖²`.
The best V is `A X`, for the stacked views and a small A, so the iterations need only `X Xᵀ`.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhash.base.arrays import dot, sign, square_norm
from jaxhash.base.compiling import jit
from jaxhash.base.per_view import by_view, each_view
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Iterations, Option
from jaxhash.solvers import sylvester
from jaxhash.solvers.subspace import centre, principal_axes


@partial(jit, static_argnames=("iterations", "widths"))
def factorise(
    start: Array,
    covariance: Array,
    lam: float,
    mu: float,
    gamma: float,
    iterations: int,
    widths: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """From `V = start @ X`: A, the views' P side by side, and the objective by iteration.

    The `covariance` is `X Xᵀ`, in a basis where each view's own block is diagonal.
    """
    variances, lam = jnp.diag(covariance), lam / len(widths)
    owners = jnp.repeat(jnp.eye(len(widths), dtype=start.dtype), np.array(widths), axis=1)

    def solve(gram: Array, ridge: Array | float, target: Array) -> Array:
        values, vectors = sylvester.decompose(gram)
        return dot(vectors, dot(vectors.T, target) / (values[:, None] + ridge))

    def inner(first: Array, second: Array) -> Array:
        """Of `first @ X` and `second @ X`."""
        return jnp.sum(dot(first, covariance) * second)

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        moments = dot(carry[0], covariance)
        u = solve(dot(moments, carry[0].T), gamma / lam, moments).T
        p = moments / (variances + gamma / mu)
        a = solve(lam * dot(u.T, u), len(widths) * mu + gamma, lam * u.T + mu * p)
        lost = variances.sum() - 2 * inner(a, u.T) + inner(a, dot(dot(u.T, u), a))
        misfit = sum(inner(a - p * own, a - p * own) for own in owners)
        sizes = square_norm(u) + inner(a, a) + square_norm(p)
        return (a, p), lam * lost + mu * misfit + gamma * sizes

    (a, p), objectives = lax.scan(step, (start, start), length=iterations)
    return a, p, objectives


@define_method("MFH", version="1", linear=True, views=None, supervised=False)
def mfh(
    key: Array,
    features: tuple[Array, ...],
    labels: None,
    bits: int,
    *,
    lam: Annotated[float, Option("the weight of reconstruction", (0.1, 100), positive=True)] = 1.0,
    mu: Annotated[
        float, Option("the weight of fitting the factors", (0.1, 1000), positive=True)
    ] = 100.0,
    gamma: Annotated[float, Option("the ridge on all unknowns", (1e-4, 10), positive=True)] = 1e-3,
    iterations: Iterations = 25,
) -> Trained:
    centred, means = zip(*map(centre, features), strict=True)
    variances, axes = zip(*map(principal_axes, centred), strict=True)
    widths, covariance = tuple(map(len, axes)), jnp.diag(jnp.concatenate(variances))
    rows = jnp.hstack(list(map(dot, centred, axes))) if len(widths) > 1 else None
    if rows is not None:
        covariance = dot(rows.T, rows)
    start = jax.random.normal(key, (bits, sum(widths)), covariance.dtype) / sum(widths) ** 0.5
    a, p, objectives = factorise(start, covariance, lam, mu, gamma, iterations, widths)
    # X is centred, so the mean of V, which is the threshold, is zero.
    projections = (dot(x, y.T) for x, y in zip(axes, each_view(by_view(p, widths)), strict=True))
    codes = None if rows is None else sign(dot(rows, a.T))
    return Trained(tuple(map(LinearHash.of, projections, means)), codes, {"objective": objectives})
