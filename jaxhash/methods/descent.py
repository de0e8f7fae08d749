"""The budget, batches and optimiser that refinement and the heads have in common."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxhash.base.arrays import Scalar

BATCH = 256
_NOISE_ROWS = 4096


def default_steps(items: int) -> int:
    """Thirty passes over the rows, within bounds."""
    return min(max(30 * items // BATCH, 200), 1200)


def floats_drawn(steps: int | None) -> int:
    """The memory of the batches' row numbers, which only many steps make large."""
    return 4 * BATCH * (steps or 0)


def regularisation(units: int, items: int) -> float:
    """The strength of noise and weight decay, from 0 to 1. It grows as rows per unit fall."""
    return min(10 * units / items, 1)


class Draws(NamedTuple):
    """The random numbers of a descent.

    Noise comes from a table, since new random numbers would cost as much as the rest of a step.
    """

    rows: Int[Array, "steps batch"]  # each batch's row numbers
    noise: Int[Array, "steps batch"]  # and the rows of the table that are added to them
    table: Float[Array, "noise_rows columns"]  # standard normal


def draw(key: Array, shape: tuple[int, ...], steps: int, dtype: Any = jnp.float32) -> Draws:
    """For a descent on rows of this `(items, columns)` shape."""
    items, columns = shape
    table_key, draw_key = jax.random.split(key)
    limits = jnp.array([[items], [_NOISE_ROWS]])
    numbers = jax.random.randint(draw_key, (steps, 2, BATCH), 0, limits)
    table = jax.random.normal(table_key, (_NOISE_ROWS, columns), dtype)
    return Draws(numbers[:, 0], numbers[:, 1], table)


def draw_on_host(generator: np.random.Generator, shape: tuple[int, ...], steps: int) -> Draws:
    """The same from NumPy, since JAX's random numbers take a second to compile."""
    table = generator.standard_normal((_NOISE_ROWS, shape[1]), np.float32)
    limits = shape[0], _NOISE_ROWS
    rows, noise = (generator.integers(x, size=(steps, BATCH), dtype=np.int32) for x in limits)
    return Draws._make([rows, noise, table])


def with_noise(rows: Array, noise: Scalar, table: Array) -> Callable[[Array, Array], Array]:
    """What gives a batch of the centred `rows`, with `noise` relative to their spread."""
    table = table * noise * jnp.sqrt(jnp.mean(rows**2))
    return lambda numbers, noise_rows: rows[numbers] + table[noise_rows]


def adam(
    steps: Array | int, rate: Scalar, decay: Scalar, decayed: Any = None
) -> optax.GradientTransformation:
    """AdamW, with a rate that rises over 5% of the steps and then falls to zero."""

    def schedule(step: Array) -> Array:
        return rate * jnp.minimum(20 * (step + 1) / steps, 1) * (1 - step / steps)

    return optax.adamw(schedule, b2=0.99, weight_decay=decay, mask=decayed)


def with_shares(
    optimiser: optax.GradientTransformation, shares: Any
) -> optax.GradientTransformation:
    """The optimiser, with each unknown's step scaled by its share of the rate."""
    return optax.chain(
        optimiser, optax.stateless(lambda change, _: jax.tree.map(jnp.multiply, shares, change))
    )


def take_step(
    loss: Callable[..., Array], optimiser: optax.GradientTransformation, carry: Any, batch: Any
) -> tuple[Any, Array]:
    """The unknowns and the optimiser's state after one step, and the loss before it."""
    unknowns, state = carry
    value, gradient = jax.value_and_grad(loss)(unknowns, *batch)
    change, state = optimiser.update(gradient, state, unknowns)
    return (optax.apply_updates(unknowns, change), state), value


def descend(
    loss: Callable[..., Array], start: Any, optimiser: optax.GradientTransformation, batches: Any
) -> tuple[Any, Array]:
    """Take a step on `loss(unknowns, *batch)` for each batch. Gives the unknowns and the losses."""
    step = partial(take_step, loss, optimiser)
    (unknowns, _), losses = jax.lax.scan(step, (start, optimiser.init(start)), batches)
    return unknowns, losses
