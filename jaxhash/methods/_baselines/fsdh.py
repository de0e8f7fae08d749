"""Fast supervised discrete hashing (Gui et al., 2018): regress the codes on the labels."""

from jax import Array

from jaxhash.base.arrays import dot, sign
from jaxhash.methods._baselines import sdh
from jaxhash.methods.s2dhmlr import Problem


def update_codes(problem: Problem, codes: Array, pull: Array, label_lam: float) -> Array:
    """`W = ridge(Y, H)`, then `H = sgn(Y W + pull)`, where `pull` is `nu (V P + b)`."""
    values, vectors = problem.label_spectrum
    rotated = dot(vectors.T, dot(problem.labels.T, codes))
    weights = dot(vectors, rotated / (values[:, None] + label_lam))
    return sign(dot(problem.labels, weights) + pull)


METHOD = sdh.method("FSDH", update_codes)
