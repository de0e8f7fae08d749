"""Discrete cyclic coordinate descent (Shen et al., 2015)."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, sign
from jaxhash.base.compiling import jit

__all__ = ["solve"]


@partial(jit, static_argnames="sweeps")
def solve(
    codes: Float[Array, "items bits"],
    weights: Float[Array, "bits classes"],
    target: Float[Array, "items bits"],
    sweeps: int = 3,
) -> Float[Array, "items bits"]:
    """Descend `‖H W‖² − 2 tr(Hᵀ M)` over H in ±1, one bit of all items at a time.

    Bit l becomes `sgn(m_l − H′ W′ w_l)`, where H′ and W′ leave that bit out.

    Args:
        codes: H to start from, ±1 `(items, bits)`.
        weights: W, `(bits, classes)`.
        target: M, `(items, bits)`.
        sweeps: the passes over all the bits. It is static.

    Returns:
        The new H, ±1 `(items, bits)`, whose objective is no higher.

    >>> solve(jnp.ones((1, 2)), jnp.eye(2), target=jnp.array([[3.0, -3.0]])).tolist()
    [[1.0, -1.0]]
    """
    bits, classes = weights.shape
    descend = _through_classes if bits > 8 * classes else _through_bits
    return descend(codes.T, weights, target.T, sweeps * bits).T


def _through_bits(codes: Array, weights: Array, target: Array, updates: int) -> Array:
    """Each update reads all the other bits."""
    coupling = dot(weights, weights.T) * (1 - jnp.eye(len(weights), dtype=weights.dtype))

    def update(index: Array, codes: Array) -> Array:
        bit = index % len(weights)
        return codes.at[bit].set(sign(target[bit] - dot(coupling[bit], codes)))

    return lax.fori_loop(0, updates, update, codes)


def _through_classes(codes: Array, weights: Array, target: Array, updates: int) -> Array:
    """The same updates from a running H W, which is cheaper when the code is long."""

    def update(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        codes, decoded = carry
        bit = index % len(weights)
        row, old = weights[bit], codes[bit]
        new = sign(target[bit] - dot(row, decoded) + dot(row, row) * old)
        return codes.at[bit].set(new), decoded + row[:, None] * (new - old)

    return lax.fori_loop(0, updates, update, (codes, dot(weights.T, codes)))[0]
