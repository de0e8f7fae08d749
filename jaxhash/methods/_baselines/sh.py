"""Spectral hashing (Weiss et al., 2009): the lowest frequencies along the principal directions."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, namespace
from jaxhash.base.compiling import jit
from jaxhash.base.scaling import as_field
from jaxhash.methods.contract import ROW_OPTIONS, Method, Trained, for_linear
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers.subspace import centre, principal_axes


class SpectralHash(NamedTuple):
    """`cos(ω (z − a))`, for a projection z whose least training value is a."""

    phase: LinearHash

    def __call__(self, features: Array) -> Array:
        phase = self.phase(features)
        return namespace(phase).cos(phase)


@partial(jit, static_argnames="bits")
def waves(features: Array, bits: int, normalize: bool) -> SpectralHash:
    """The `bits` lowest frequencies `ω = k π / range`, over all directions and k ≥ 1."""
    centred, mean = centre(features, normalize)
    directions = principal_axes(centred).vectors[:, :bits]
    projected = dot(centred, directions)
    lowest, extent = projected.min(0), jnp.ptp(projected, axis=0)
    frequencies = jnp.pi * jnp.arange(1, bits + 1) / jnp.maximum(extent, 1e-20)[:, None]
    chosen = lax.top_k(-frequencies.ravel(), bits)[1]
    omega, axis = frequencies.ravel()[chosen], chosen // bits
    phase = directions[:, axis] * omega, -lowest[axis] * omega
    return SpectralHash(LinearHash(as_field(normalize), mean, *phase))


def train(key: Array, data: TrainingSet, bits: int, *, normalize: bool) -> Trained:
    return Trained(waves(data.device_features, bits, normalize))


METHOD = Method("SH", train, SpectralHash, for_linear, ROW_OPTIONS, supervised=False)
