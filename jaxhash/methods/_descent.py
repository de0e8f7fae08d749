"""The training budget and optimiser that refinement and the heads have in common."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxhash._arrays import Scalar

BATCH = 256


def default_steps(items: int) -> int:
    """Thirty passes over the rows, within bounds."""
    return min(max(30 * items // BATCH, 200), 1200)


def adam(
    steps: int, rate: Scalar, decay: Scalar, decayed: Any = None
) -> optax.GradientTransformation:
    """AdamW, with a rate that rises over 5% of the steps and then falls to zero."""

    def schedule(step: Array) -> Array:
        return rate * jnp.minimum(20 * (step + 1) / steps, 1) * (1 - step / steps)

    return optax.adamw(schedule, b2=0.99, weight_decay=decay, mask=decayed)
