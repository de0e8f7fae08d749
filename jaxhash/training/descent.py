"""The budget, batches and optimiser that refinement and the heads have in common."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxhash.base.arrays import Scalar

BATCH = 256
_NOISE_ROWS = 4096


def default_steps(items: int) -> int:
    """Thirty passes over the rows, within bounds."""
    return min(max(30 * items // BATCH, 200), 1200)


def floats_drawn(steps: int | None) -> int:
    """The memory of the batches' row numbers, which only many steps make large."""
    return 4 * BATCH * (steps or 0)


def scarcity(units: int, items: int) -> float:
    """From 0 to 1, how much a layer of so many units needs regularising on so many rows."""
    return min(10 * units / items, 1)


def noisy_batches(
    key: Array, rows: Array, noise: Scalar, steps: int
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """A draw for each step, and what turns one into row numbers and those rows with noise.

    The noise is relative to the spread of the centred `rows`. It comes from a table, since new
    random numbers would cost as much as the rest of a step.
    """
    table_key, draw_key = jax.random.split(key)
    table = jax.random.normal(table_key, (_NOISE_ROWS, rows.shape[1]), rows.dtype)
    table *= noise * jnp.sqrt(jnp.mean(rows**2))
    limits = jnp.array([[len(rows)], [_NOISE_ROWS]])
    draws = jax.random.randint(draw_key, (steps, 2, BATCH), 0, limits)
    return draws, lambda draw: (draw[0], rows[draw[0]] + table[draw[1]])


def adam(
    steps: int, rate: Scalar, decay: Scalar, decayed: Any = None
) -> optax.GradientTransformation:
    """AdamW, with a rate that rises over 5% of the steps and then falls to zero."""

    def schedule(step: Array) -> Array:
        return rate * jnp.minimum(20 * (step + 1) / steps, 1) * (1 - step / steps)

    return optax.adamw(schedule, b2=0.99, weight_decay=decay, mask=decayed)
