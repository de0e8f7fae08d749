"""Supervised discrete hashing (Shen et al., 2015): regress the labels on the codes.

It descends `‖Y − H W‖² + label_lam ‖W‖² + nu (‖H − V P − b‖² + lam ‖P‖²)`.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhash.base.arrays import dot, random_codes
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import sum_by_class, sum_by_row
from jaxhash.base.per_view import each_view
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.method import Method, Trained
from jaxhash.methods.options import Iterations, Option, Ridge
from jaxhash.methods.s2dhmlr import Hyperparameters, Problem, update_projection
from jaxhash.solvers import dcc, sylvester
from jaxhash.solvers.class_equations import inverse_times
from jaxhash.solvers.kernel import KernelMap

_SWEEPS = 10
_PAPER = {"sigma": 0.4}  # on rows of unit length

CodeUpdate = Callable[[Problem, Array, Array, Any], Array]


def update_codes(problem: Problem, codes: Array, pull: Array, label_lam: float) -> Array:
    """`W = ridge(H, Y)`, then DCC on `Y Wᵀ + pull`, where `pull` is `nu (V P + b)`."""
    gram, moments = sylvester.decompose(dot(codes.T, codes)), sum_by_class(problem.labels, codes)
    weights = inverse_times(gram, moments.T, label_lam)
    return dcc.solve(codes, weights, sum_by_row(problem.labels, weights.T) + pull, _SWEEPS)


@partial(jit, static_argnames=("update", "bits"))
def alternate(
    update: CodeUpdate,
    key: Array,
    problem: Problem,
    bits: int,
    lam: float,
    nu: float,
    schedule: Any,
) -> tuple[Array, Array, Array, Array]:
    """Alternate P and `update`, from random codes. Gives H, P, b and the bits flipped.

    The `schedule` has the last argument of `update` for each iteration.
    """
    (features,) = each_view(problem.features)
    regress = partial(update_projection, problem, hyper=Hyperparameters(lam=lam))

    def step(codes: Array, own: Any) -> tuple[Array, Array]:
        projection, intercept = regress(codes)
        pull = nu * (dot(features, projection) + intercept)
        new = update(problem, codes, pull, own) * problem.present
        return new, jnp.sum(new != codes)

    codes, flipped = lax.scan(step, random_codes(key, problem.rows, bits), schedule)
    projection, intercept = regress(codes)
    return codes, projection, intercept, flipped


def method(title: str, update: CodeUpdate) -> Method:
    """SDH, or a variant that differs in the update of the codes."""

    @define_method(
        title,
        version="1",
        name=title.lower(),
        sparse_labels=True,
        mesh=True,
        kernel=True,
        paper=_PAPER,
    )
    def train(
        key: Array,
        kernel_map: KernelMap,
        problem: Problem,
        bits: int,
        *,
        lam: Ridge = 0.01,
        nu: Annotated[float, Option("the weight of fitting codes to features", (1e-6, 1))] = 1e-5,
        label_lam: Annotated[float, Option("the ridge on W", (0.01, 1e4), positive=True)] = 1.0,
        iterations: Iterations = 5,
    ) -> Trained:
        ridges = np.full(iterations, label_lam, np.float32)
        codes, projection, intercept, flipped = alternate(
            update, key, problem, bits, lam, nu, ridges
        )
        return Trained(KernelHash(kernel_map, projection, intercept), codes, {"flipped": flipped})

    return train


sdh = method("SDH", update_codes)
