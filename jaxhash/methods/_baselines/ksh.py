"""Supervised hashing with kernels (Liu et al., 2012).

On a sample of the rows, it fits `L S ≈ H Hᵀ` a bit at a time, where S is 1 for a shared label and
otherwise −1. It works on whitened kernel features, where the paper's generalised eigenproblem is a
plain one and gradient steps are well conditioned.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxhash.base.arrays import dot, sign
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import shared
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Option
from jaxhash.methods.s2dhmlr import Problem
from jaxhash.solvers.eigen import eigh
from jaxhash.solvers.kernel import KernelMap
from jaxhash.solvers.subspace import whitening


def _improve(direction: Array, rows: Array, residual: Array, steps: int) -> Array:
    """Nesterov's steps on `−φᵀ R φ`, with the smooth signs `φ = tanh(rows @ direction / 2)`."""
    optimiser = optax.sgd(0.02 * jnp.linalg.norm(direction), momentum=0.9, nesterov=True)

    def step(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        smooth = jnp.tanh(dot(rows, carry[0]) / 2)
        gradient = -dot(dot(residual, smooth) * (1 - smooth**2), rows)
        change, state = optimiser.update(gradient / (jnp.linalg.norm(gradient) + 1e-30), carry[1])
        return carry[0] + change, state

    return lax.fori_loop(0, steps, step, (direction, optimiser.init(direction)))[0]


@partial(jit, static_argnames="bits")
def learn_projection(
    features: Array, labels: Array, bits: int, lam: float, steps: int
) -> tuple[Array, Array]:
    """The projection, and the mean of `(S − H Hᵀ / L)²` after each bit."""
    basis = whitening(features, lam)
    rows = dot(features, basis)

    def one_bit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        residual, projected = carry  # R, and `rowsᵀ R rows`
        top = eigh(projected)[1][:, -1]
        top *= lax.rsqrt(jnp.mean(dot(rows, top) ** 2) + 1e-12)
        candidates = jnp.stack([top, _improve(top, rows, residual, steps)])
        signs = sign(dot(candidates, rows.T))
        best = jnp.argmax(jnp.sum(dot(signs, residual) * signs, axis=1))
        bit, moments = signs[best], dot(signs[best], rows)
        carry = residual - jnp.outer(bit, bit), projected - jnp.outer(moments, moments)
        return carry, (candidates[best], jnp.mean(carry[0] ** 2) / bits**2)

    residual = jnp.where(shared(labels, labels), bits, -bits).astype(rows.dtype)
    start = residual, dot(rows.T, dot(residual, rows))
    directions, errors = lax.scan(one_bit, start, length=bits)[1]
    return dot(basis, directions.T), errors


@define_method("KSH", version="1", kernel=True, paper={"lam": 0.0})
def ksh(
    key: Array,
    kernel_map: KernelMap,
    problem: Problem,
    bits: int,
    *,
    lam: Annotated[float, Option("λ, the ridge penalty", (0.01, 100))] = 1.0,
    sample: Annotated[int, Option("the training rows whose pairs are fitted")] = 2000,
    steps: Annotated[int, Option("the gradient steps for each bit")] = 50,
) -> Trained:
    rows = jax.random.permutation(key, len(problem.rows))[:sample]
    features, labels = (jnp.asarray(x)[rows] for x in (problem.features, problem.labels))
    projection, errors = learn_projection(features, labels, bits, lam, steps)
    function = KernelHash(kernel_map, projection, jnp.zeros_like(projection[0]))
    return Trained(function, history={"objective": errors})
