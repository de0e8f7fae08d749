"""PCA and a random rotation (Gong and Lazebnik, 2011)."""

from functools import partial

import jax
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.compiling import jit
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.solvers.subspace import centre, principal_axes


@partial(jit, static_argnames="bits")
def start(key: Array, centred: Array, bits: int) -> tuple[Array, Array]:
    """The top directions, and a rotation. With more bits than features, it is a wide one."""
    directions = principal_axes(centred).vectors[:, :bits]
    return directions, jax.random.orthogonal(key, bits, dtype=centred.dtype)[: directions.shape[1]]


@define_method("PCA-RR", version="1", name="pca-rr", linear=True, supervised=False)
def pca_rr(key: Array, features: Array, labels: None, bits: int) -> LinearHash:
    centred, mean = centre(features)
    return LinearHash.of(dot(*start(key, centred, bits)), mean)
