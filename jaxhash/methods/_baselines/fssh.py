"""Fast scalable supervised hashing (Luo et al., 2018), in its two-step form.

It descends `‖S − V W (Y G)ᵀ‖² + mu ‖B − Y G‖² + nu ‖B − V W‖²`, and then regresses V on B. The
paper's θ is `nu`. S is that of SCDH, which is the paper's ±1 where each row has one label.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, sign
from jaxhash.base.compiling import jit
from jaxhash.methods._baselines.scdh import times_similarity
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Iterations, Option, Ridge
from jaxhash.methods.s2dhmlr import Hyperparameters, Problem, update_projection
from jaxhash.solvers import sylvester
from jaxhash.solvers.class_equations import inverse_times
from jaxhash.solvers.kernel import KernelMap

_PLAIN = Hyperparameters(lam=1e-6)  # the paper inverts Vᵀ V itself, which may be singular


def best_factor(labels: Array, other: Array, codes: Array, weight: float) -> Array:
    """The F that minimises `‖S − F otherᵀ‖² + weight ‖B − F‖²`.

    It is found as a change to B. That change vanishes where `other` lacks rank, as it does with
    more bits than classes, so a small weight magnifies no rounding.
    """
    gram = dot(other.T, other)
    pull = times_similarity(labels, other) - dot(codes, gram)
    return codes + inverse_times(sylvester.decompose(gram), pull.T, weight).T


@partial(jit, static_argnames="iterations")
def learn_factors(
    start: Array, problem: Problem, iterations: int, mu: float, nu: float
) -> tuple[Array, Array]:
    """`Y G` and `V W`, from `G = start` and `W = 0`. Each is a regression on `best_factor`."""
    features, labels = jnp.asarray(problem.features), jnp.asarray(problem.labels)

    def step(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        codes = sign(mu * factors[0] + nu * factors[1])
        moments = dot(labels.T, best_factor(labels, factors[1], codes, mu))
        from_labels = dot(labels, inverse_times(problem.label_spectrum, moments, 0.0))
        weights, _ = update_projection(problem, best_factor(labels, from_labels, codes, nu), _PLAIN)
        return from_labels, dot(features, weights)

    first = dot(labels, start)
    return lax.fori_loop(0, iterations, step, (first, jnp.zeros_like(first)))


@define_method("FSSH", version="1", kernel=True, paper={"lam": 1.0})
def fssh(
    key: Array,
    kernel_map: KernelMap,
    problem: Problem,
    bits: int,
    *,
    lam: Ridge = 0.01,
    mu: Annotated[
        float, Option("the weight of fitting codes to labels", (100, 1e6), positive=True)
    ] = 1e4,
    nu: Annotated[
        float, Option("the weight of fitting codes to features", (1e-3, 100), positive=True)
    ] = 0.01,
    iterations: Iterations = 5,
) -> Trained:
    start = jax.random.normal(key, (problem.labels.shape[1], bits), jnp.float32)
    from_labels, from_features = learn_factors(start, problem, iterations, mu, nu)
    codes = sign(mu * from_labels + nu * from_features)
    projection, intercept = update_projection(problem, codes, Hyperparameters(lam=lam))
    return Trained(KernelHash(kernel_map, projection, intercept), codes)
