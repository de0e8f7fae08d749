"""What is done to a row before a hash function sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhash.base.arrays import namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scaling:
    """Standardised columns, `clip((x − centre) / spread, ±limit)`, and then perhaps unit rows."""

    centre: Float[Array, " features"]
    spread: Float[Array, " features"]
    limit: Float[Array, ""]
    unit_rows: Bool[Array, ""]


Normalize = Bool[Array, ""] | Scaling
"""What a hash function keeps: whether rows are scaled to unit length, or a whole `Scaling`."""


def as_field(normalize: Any) -> Normalize:
    return jax.tree.map(jnp.asarray, normalize)


def unit_rows(normalize: Any) -> Any:
    """Whether rows end at unit length."""
    return normalize.unit_rows if isinstance(normalize, Scaling) else normalize


def scale_rows(rows: Any, normalize: Any) -> Any:
    """Rows as floats, scaled as `normalize` says. A row of zeros is not scaled to unit length."""
    xp = namespace(rows, unit_rows(normalize))
    rows = rows.astype(jnp.promote_types(rows.dtype, jnp.float32))
    if isinstance(normalize, Scaling):
        rows = (rows - normalize.centre[None]) / normalize.spread[None]
        rows = xp.clip(rows, -normalize.limit, normalize.limit)
    peak = xp.abs(rows).max(1, keepdims=True)
    bounded = rows / xp.where(peak > 0, peak, 1)  # so that no square overflows or vanishes
    length = xp.sqrt(xp.sum(bounded * bounded, axis=1, keepdims=True))
    return xp.where(unit_rows(normalize), bounded / xp.maximum(length, 1), rows)
