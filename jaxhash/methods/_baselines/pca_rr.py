"""PCA and a random rotation (Gong and Lazebnik, 2011)."""

from functools import partial

import jax
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.compiling import jit
from jaxhash.methods.contract import ROW_OPTIONS, Method, Trained, for_linear
from jaxhash.methods.functions import LinearHash, linear_hash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers.subspace import centre, principal_axes


@partial(jit, static_argnames="bits")
def start(key: Array, centred: Array, bits: int) -> tuple[Array, Array]:
    """The top directions, and a rotation. With more bits than features, it is a wide one."""
    directions = principal_axes(centred).vectors[:, :bits]
    return directions, jax.random.orthogonal(key, bits, dtype=centred.dtype)[: directions.shape[1]]


def train(key: Array, data: TrainingSet, bits: int, *, normalize: bool) -> Trained:
    centred, mean = centre(data.device_features, normalize)
    return Trained(linear_hash(normalize, mean, dot(*start(key, centred, bits))))


METHOD = Method("PCA-RR", train, LinearHash, for_linear, ROW_OPTIONS, supervised=False)
