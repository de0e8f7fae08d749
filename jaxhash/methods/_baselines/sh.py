"""Spectral hashing (Weiss et al., 2009): the lowest frequencies along the principal directions."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, namespace
from jaxhash.base.compiling import jit
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.solvers.subspace import centre, principal_axes


class SpectralHash(NamedTuple):
    """`cos(ω (z − a))`, for a projection z whose least training value is a."""

    phase: LinearHash

    def __call__(self, features: Array) -> Array:
        phase = self.phase(features)
        return namespace(phase).cos(phase)


@partial(jit, static_argnames="bits")
def _train(features: Array, bits: int) -> SpectralHash:
    """The `bits` lowest frequencies `ω = k π / range`, over all directions and k ≥ 1."""
    centred, mean = centre(features)
    directions = principal_axes(centred).vectors[:, :bits]
    projected = dot(centred, directions)
    lowest, extent = projected.min(0), jnp.ptp(projected, axis=0)
    frequencies = jnp.pi * jnp.arange(1, bits + 1) / jnp.maximum(extent, 1e-20)[:, None]
    chosen = lax.top_k(-frequencies.ravel(), bits)[1]
    omega, axis = frequencies.ravel()[chosen], chosen // bits
    return SpectralHash(LinearHash.of(directions[:, axis] * omega, mean, -lowest[axis] * omega))


@define_method("SH", version="1", linear=True, supervised=False)
def sh(key: Array, features: Array, labels: None, bits: int) -> SpectralHash:
    return _train(features, bits)
