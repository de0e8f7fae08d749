"""Collective matrix factorisation hashing (Ding et al., 2014), with one view.

In the paper's orientation, X is d × n and it descends
`lam ‖X − U V‖² + mu ‖V − P X‖² + gamma (‖U‖² + ‖V‖² + ‖P‖²)`.
The best V is `A X` for a small A, so the iterations need only the spectrum of `X Xᵀ`.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, square_norm
from jaxhash.base.compiling import jit
from jaxhash.solvers import sylvester
from jaxhash.training.functions import LinearHash
from jaxhash.training.linear import centre, linear_hash, principal_axes
from jaxhash.training.method import ROW_OPTIONS, Method, Trained, count, positive
from jaxhash.training.needs import for_linear
from jaxhash.training.training_set import TrainingSet


@partial(jit, static_argnames="iterations")
def factorise(
    start: Array, variances: Array, lam: float, mu: float, gamma: float, iterations: int
) -> tuple[Array, Array]:
    """From `V = start @ X`, in the basis where `X Xᵀ = diag(variances)`: P, and the objective."""
    spread = jnp.sqrt(variances)

    def solve(gram: Array, ridge: Array | float, target: Array) -> Array:
        values, vectors = sylvester.decompose(gram)
        return dot(vectors, dot(vectors.T, target) / (values[:, None] + ridge))

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        a = carry[0]
        u = solve(dot(a * variances, a.T), gamma / lam, a * variances).T
        p = a * variances / (variances + gamma / mu)
        a = solve(lam * dot(u.T, u), mu + gamma, lam * u.T + mu * p)
        objective = (
            lam * square_norm((jnp.eye(len(u)) - dot(u, a)) * spread)
            + mu * square_norm((a - p) * spread)
            + gamma * (square_norm(u) + square_norm(a * spread) + square_norm(p))
        )
        return (a, p), objective

    (_, projection), objectives = lax.scan(step, (start, start), length=iterations)
    return projection, objectives


def train(
    key: Array, data: TrainingSet, bits: int, *, normalize: bool, iterations: int, **weights: float
) -> Trained:
    centred, mean = centre(data.device_features, normalize)
    variances, axes = principal_axes(centred)
    start = jax.random.normal(key, (bits, len(variances)), axes.dtype) / len(variances) ** 0.5
    projection, objectives = factorise(start, variances, **weights, iterations=iterations)
    # X is centred, so the mean of V, which is the threshold, is zero.
    function = linear_hash(normalize, mean, dot(axes, projection.T))
    return Trained(function, history={"objective": objectives})


METHOD = Method(
    "MFH",
    train,
    LinearHash,
    for_linear,
    {
        "lam": positive(1.0, search=(0.1, 100)),
        "mu": positive(100.0, search=(0.1, 1000)),
        "gamma": positive(1e-3, search=(1e-4, 10)),
        "iterations": count(25),
        **ROW_OPTIONS,
    },
    supervised=False,
)
