"""Discrete cyclic coordinate descent (Shen et al., 2015)."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, even_blocks, padded, sign
from jaxhash.base.compiling import jit

__all__ = ["solve"]

_GROUP = 32  # bits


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
    if len(weights) <= 2 * _GROUP:
        return _descend(codes.T, dot(weights, weights.T), target.T, sweeps).T
    return _descend_by_groups(codes.T, weights, target.T, sweeps).T


def _descend(codes: Array, gram: Array, target: Array, sweeps: int) -> Array:
    """The updates themselves, from `W Wᵀ`. Each reads all the other bits, which are rows here."""
    coupling = gram * (1 - jnp.eye(len(gram), dtype=gram.dtype))

    def update(index: Array, codes: Array) -> Array:
        bit = index % len(gram)
        return codes.at[bit].set(sign(target[bit] - dot(coupling[bit], codes)))

    return lax.fori_loop(0, sweeps * len(gram), update, codes)


def _descend_by_groups(codes: Array, weights: Array, target: Array, sweeps: int) -> Array:
    """The same updates, in a time that is linear in the bits.

    While one group of bits is updated, the others only shift its target. That shift comes from a
    running `Wᵀ H`, which is no larger than the classes. With more classes than bits, H stands in.
    """
    bits, classes = weights.shape
    count, size = even_blocks(bits, _GROUP)
    left = right = weights  # any factors of W Wᵀ = left rightᵀ
    if classes > bits:
        left, right = dot(weights, weights.T), jnp.eye(bits, dtype=weights.dtype)

    def grouped(rows: Array) -> Array:  # a bit that is only padding has no weights, so no effect
        return padded(rows, count * size).reshape(count, size, -1)

    def update(running: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
        old, left, right, target = group
        gram = dot(left, right.T)
        new = _descend(old, gram, target - dot(left, running) + dot(gram, old), sweeps=1)
        return running + dot(right.T, new - old), new

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.scan(update, carry[0], (carry[1], *fixed))

    fixed = grouped(left), grouped(right), grouped(target)
    groups = lax.fori_loop(0, sweeps, sweep, (dot(right.T, codes), grouped(codes)))[1]
    return groups.reshape(count * size, -1)[:bits]
