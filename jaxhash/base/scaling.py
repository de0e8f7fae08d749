"""What is done to a row before a hash function sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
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


Flags = tuple[tuple[Any, bool], ...]  # each one's path in a hash function, and its value


def without_flags(function: Any) -> tuple[Any, Flags]:
    """A hash function with None for each known boolean of a `Normalize`, and those booleans."""
    flags = []

    def take(path: Any, leaf: Any) -> Any:
        is_named = path and getattr(path[-1], "name", None) in ("normalize", "unit_rows")
        is_known = isinstance(leaf, np.ndarray | Array) and not isinstance(leaf, jax.core.Tracer)
        if not (is_named and is_known and leaf.shape == () and leaf.dtype == bool):
            return leaf
        flags.append((path, bool(leaf)))
        return None

    rest = jax.tree.map_with_path(take, function)
    return rest if flags else function, tuple(flags)


def with_flags(function: Any, flags: Flags) -> Any:
    """The inverse of `without_flags`."""
    arrays = {path: np.array(value) for path, value in flags}
    return jax.tree.map_with_path(arrays.get, function, is_leaf=lambda leaf: leaf is None)


def unit_rows(normalize: Any) -> Any:
    """Whether rows end at unit length."""
    return normalize.unit_rows if isinstance(normalize, Scaling) else normalize


def scale_rows(rows: Any, normalize: Any) -> Any:
    """Rows as floats, scaled as `normalize` says. A row of zeros is not scaled to unit length."""
    xp = namespace(rows, unit_rows(normalize))
    rows = rows if rows.dtype == np.float32 else rows.astype(jnp.promote_types(rows.dtype, "f4"))
    if isinstance(normalize, Scaling):
        rows = (rows - normalize.centre[None]) / normalize.spread[None]
        rows = xp.clip(rows, -normalize.limit, normalize.limit)
    if xp is np:  # in few steps, for a single query. No square overflows or vanishes in float64.
        if not unit_rows(normalize):
            return rows.copy()
        wide = rows.astype(np.float64)
        wide /= np.sqrt(np.maximum(np.vecdot(wide, wide)[:, None], 1e-300))
        return wide.astype(rows.dtype)
    peak = stop_gradient(jnp.abs(rows).max(1, keepdims=True))  # it cancels
    bounded = rows / jnp.where(peak > 0, peak, 1)  # so that no square overflows or vanishes
    squares = jnp.sum(bounded * bounded, axis=1, keepdims=True)
    length = jnp.sqrt(jnp.where(squares > 0, squares, 1))  # the root has no derivative at zero
    length = length + stop_gradient(jnp.maximum(1 - length, 0))  # only rounding leaves it below 1
    return jnp.where(unit_rows(normalize), bounded / length, rows)
