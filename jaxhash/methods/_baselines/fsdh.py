"""Fast supervised discrete hashing (Gui et al., 2018): regress the codes on the labels."""

import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import sign
from jaxhash.base.label_matrix import sum_by_class, sum_by_row
from jaxhash.methods._baselines import sdh
from jaxhash.methods.s2dhmlr import Problem
from jaxhash.solvers import class_equations, sylvester

_CG_STEPS = 50  # among many classes; no large shift helps the conditioning here


def update_codes(problem: Problem, codes: Array, pull: Array, label_lam: float) -> Array:
    """`W = ridge(Y, H)`, then `H = sgn(Y W + pull)`, where `pull` is `nu (V P + b)`."""
    nothing = sylvester.Spectrum(jnp.zeros(codes.shape[1]), jnp.eye(codes.shape[1]))
    labels, moments = problem.labels, sum_by_class(problem.labels, codes).T
    equation = nothing, problem.label_spectrum, moments, label_lam
    weights = class_equations.solve(*equation, labels, iterations=_CG_STEPS)
    return sign(sum_by_row(labels, weights.T) + pull)


fsdh = sdh.method("FSDH", update_codes)
