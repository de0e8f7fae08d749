"""Strongly constrained discrete hashing (Chen et al., 2020).

It descends `‖L S − B Zᵀ‖² + alpha ‖B − Z‖² + nu (‖B − V P − b‖² + lam ‖P‖²)`, where Z is real,
with balanced and uncorrelated columns. The paper's λ is `nu`, and its β is `nu · lam`.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import dot, sign
from jaxhash.methods._baselines.sdh import alternate
from jaxhash.methods._baselines.terms import unit_labels
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Iterations, Option, Ridge
from jaxhash.methods.s2dhmlr import Problem
from jaxhash.solvers.kernel import KernelMap


def times_similarity(labels: Array, matrix: Array) -> Array:
    """`S @ matrix` without forming S, which is twice the cosine between label rows, less 1."""
    unit = unit_labels(labels)
    return 2 * dot(unit, dot(unit.T, matrix)) - matrix.sum(0)


def nearest_uncorrelated(key: Array, target: Array) -> Array:
    """The Z nearest to `target` with `Zᵀ 1 = 0` and `Zᵀ Z = n I`, as far as n rows allow.

    That is the centred target's polar factor, completed at random where it lacks rank.
    """
    left, strengths, right = jnp.linalg.svd(target - target.mean(0), full_matrices=False)
    random = jax.random.normal(key, left.shape, left.dtype)
    left = jnp.where(strengths > 1e-5 * strengths[0], left, random)
    basis, triangle = jnp.linalg.qr(jnp.hstack([jnp.ones_like(left[:, :1]), left]))
    basis = (basis * sign(jnp.diag(triangle)))[:, 1:]
    return len(target) ** 0.5 * dot(basis, right[: basis.shape[1]])


def _update_codes(problem: Problem, codes: Array, pull: Array, own: tuple[Array, Array]) -> Array:
    """Z, and then B. Each iteration has its `own` key, beside alpha."""
    (key, alpha), bits, labels = own, codes.shape[1], jnp.asarray(problem.labels)
    real = nearest_uncorrelated(key, bits * times_similarity(labels, codes) + alpha * codes)
    return sign(bits * times_similarity(labels, real) + alpha * real + pull)


@define_method("SCDH", version="1", kernel=True)
def scdh(
    key: Array,
    kernel_map: KernelMap,
    problem: Problem,
    bits: int,
    *,
    lam: Ridge = 0.1,
    alpha: Annotated[float, Option("the weight of the codes' relaxation", (0.01, 1e4))] = 0.1,
    nu: Annotated[float, Option("the weight of fitting codes to features", (0.1, 1e4))] = 10.0,
    iterations: Iterations = 10,
) -> Trained:
    keys = jax.random.split(key, iterations + 1)
    given = keys[0], problem, bits, lam, nu, (keys[1:], np.full(iterations, alpha, np.float32))
    codes, projection, intercept, _ = alternate(_update_codes, *given)
    return Trained(KernelHash(kernel_map, projection, intercept), codes)
