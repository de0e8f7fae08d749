"""Iterative quantisation (Gong and Lazebnik, 2011): rotate PCA towards the cube's corners."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, sign, square_norm
from jaxhash.methods._baselines import pca_rr
from jaxhash.training.functions import LinearHash
from jaxhash.training.linear import centre, linear_hash
from jaxhash.training.method import ROW_OPTIONS, Method, Trained, count
from jaxhash.training.needs import for_linear
from jaxhash.training.training_set import TrainingSet


@partial(jax.jit, static_argnames="iterations")
def rotate(projected: Array, rotation: Array, iterations: int) -> tuple[Array, Array]:
    """Descend `‖B − V R‖²` by turns of sign and Procrustes. Gives R, and that error by turn."""

    def step(rotation: Array, turn: None) -> tuple[Array, Array]:
        rotated = dot(projected, rotation)
        codes = sign(rotated)
        left, _, right = jnp.linalg.svd(dot(projected.T, codes), full_matrices=False)
        return dot(left, right), square_norm(codes - rotated)

    return lax.scan(step, rotation, length=iterations)


def train(key: Array, data: TrainingSet, bits: int, *, iterations: int, normalize: bool) -> Trained:
    centred, mean = centre(data.device_features, normalize)
    directions, rotation = pca_rr.start(key, centred, bits)
    rotation, errors = rotate(dot(centred, directions), rotation, iterations)
    function = linear_hash(normalize, mean, dot(directions, rotation))
    return Trained(function, history={"objective": errors})


METHOD = Method(
    "PCA-ITQ",
    train,
    LinearHash,
    for_linear,
    {"iterations": count(50), **ROW_OPTIONS},
    supervised=False,
)
