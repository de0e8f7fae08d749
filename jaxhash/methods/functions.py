"""The hash functions that methods share. A code is the sign of `function(features)`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot
from jaxhash.base.compiling import jit, usual_settings
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.scaling import Normalize, Scaling, as_field, scale_rows, unit_rows
from jaxhash.solvers.kernel import KernelMap

ARRAY_TYPES = (Array, np.ndarray, np.generic, int, float)  # what a hash function may hold
_PROBE_ROWS = 3


class HashFunction(Protocol):
    """A NamedTuple of arrays, or of such tuples. Its field names are the model file's keys."""

    def __call__(self, features: Float[Array, "items features"]) -> Float[Array, "items bits"]: ...


class KernelHash(NamedTuple):
    """`v(x) P + b`, for the kernel features v. Calling it on rows gives these values.

    Attributes:
        kernel: the map v.
        projection: P.
        intercept: b.

    >>> from jaxhash.solvers import kernel
    >>> function = KernelHash(kernel.init(jnp.eye(2)), jnp.array([[1.0], [-1.0]]), jnp.zeros(1))
    >>> (function(jnp.eye(2)) >= 0).tolist()
    [[True], [False]]
    """

    kernel: KernelMap
    projection: Float[Array, "anchors bits"]
    intercept: Float[Array, " bits"]

    def __call__(self, features: Array) -> Array:
        return self.from_kernel(self.kernel(features))

    @usual_settings
    def from_kernel(self, values: Float[Array, "items anchors"]) -> Float[Array, "items bits"]:
        """The function's values, from kernel features that are already computed.

        Args:
            values: v(x) for each row.

        Returns:
            `values P + b`.

        >>> from jaxhash.solvers import kernel
        >>> function = KernelHash(kernel.init(jnp.eye(2)), jnp.ones((2, 1)), jnp.ones(1))
        >>> function.from_kernel(jnp.eye(2)).tolist()
        [[2.0], [2.0]]
        """
        return dot(values, self.projection) + self.intercept


class LinearHash(NamedTuple):
    """`(x − mean) P + b`. Calling it on rows gives these values.

    Attributes:
        normalize: how the rows are scaled first. `fit` fills this in.
        mean: the point from which the rows are measured.
        projection: P.
        intercept: b.

    >>> (LinearHash.of(jnp.array([[1.0], [-1.0]]))(jnp.eye(2)) >= 0).tolist()
    [[True], [False]]
    """

    normalize: Normalize
    mean: Float[Array, " features"]
    projection: Float[Array, "features bits"]
    intercept: Float[Array, " bits"]

    @classmethod
    def of(
        cls, projection: ArrayLike, mean: ArrayLike = 0.0, intercept: ArrayLike = 0.0
    ) -> "LinearHash":
        """From a projection `(features, bits)`, a mean `(features,)` and an intercept `(bits,)`."""
        matrix = jnp.asarray(projection)
        mean, intercept = (
            jnp.broadcast_to(jnp.asarray(x, matrix.dtype).squeeze(), (size,))
            for x, size in ((mean, matrix.shape[0]), (intercept, matrix.shape[-1]))
        )
        return cls(jnp.array(False), mean, matrix, intercept)

    @usual_settings
    def __call__(self, features: Array) -> Array:
        centred = scale_rows(features, self.normalize) - self.mean
        return dot(centred, self.projection) + self.intercept


def linear_hash(normalize: bool | Normalize, mean: Array, projection: Array) -> LinearHash:
    """The hash function that thresholds projections at their training mean."""
    return LinearHash(as_field(normalize), mean, projection, jnp.zeros_like(projection[0]))


class Head(NamedTuple):
    """`relu(hidden(x)) P + b`: one hidden layer. Calling it on rows gives these values.

    Attributes:
        hidden: the first layer.
        projection: P.
        intercept: b.

    >>> head = Head(LinearHash.of(jnp.eye(2)), jnp.ones((2, 1)), jnp.zeros(1))
    >>> head(jnp.array([[2.0, -5.0]])).tolist()
    [[2.0]]
    """

    hidden: LinearHash
    projection: Float[Array, "hidden bits"]
    intercept: Float[Array, " bits"]

    @usual_settings
    def __call__(self, features: Array) -> Array:
        return dot(self.hidden(features).clip(min=0), self.projection) + self.intercept


class Scaled(NamedTuple):
    """A user's own hash function, which was trained on scaled rows and so must be given them."""

    normalize: Normalize
    mean: Float[Array, " features"]  # of the scaled training rows, about which a collection centres
    function: HashFunction

    @usual_settings
    def __call__(self, features: Array) -> Array:
        return self.function(scale_rows(features, self.normalize))


def with_scaling(
    function: Any, normalize: bool | Normalize, mean: Callable[[], Array]
) -> HashFunction:
    """A function of scaled rows, made to take raw ones. Ours scale them in their first layer."""
    if not is_all_ours(function):
        return Scaled(as_field(normalize), mean(), function)
    if not isinstance(function, LinearHash | KernelMap):  # whose first field is the first layer
        return function._make([with_scaling(function[0], normalize, mean), *function[1:]])
    unit = np.logical_or(unit_rows(function.normalize), unit_rows(normalize))
    is_standardised = isinstance(normalize, Scaling)
    both: Any = replace(cast(Scaling, normalize), unit_rows=unit) if is_standardised else unit
    return function._replace(normalize=as_field(both))


def is_all_ours(function: object) -> bool:
    """Whether no part of a function is of a user's own type."""

    def is_foreign(part: object) -> bool:
        return callable(part) and not type(part).__module__.startswith("jaxhash.")

    return not any(map(is_foreign, jax.tree.leaves(function, is_foreign)))


def checked_function(function: Any, width: int, bits: int, method: str) -> HashFunction:
    """What a method returned, with JAX arrays, if it maps rows of this `width` to so many bits."""
    if not (isinstance(function, tuple) and hasattr(function, "_fields") and callable(function)):
        raise InputError(
            f"{method} must return a hash function: a LinearHash, a KernelHash, a Head, or a "
            f"NamedTuple of arrays with a __call__. It returned {type(function).__name__}"
        )

    def as_array(path: Any, leaf: Any) -> Array:
        where = f"{method} returned a {type(function).__name__} whose {keystr(path).lstrip('.')}"
        if not isinstance(leaf, ARRAY_TYPES) or np.asarray(leaf).dtype.kind not in "biufV":
            raise InputError(f"{where} is {type(leaf).__name__}, but a model can save only arrays")
        if not np.isfinite(np.asarray(leaf, np.float32)).all():
            cause = "a setting, or the scale of the features, may be too extreme for float32"
            raise NumericalError(f"{where} is not finite: it holds NaN or infinity, so {cause}")
        return jnp.asarray(leaf)

    function = jax.tree.map_with_path(as_array, function)
    rows = jax.ShapeDtypeStruct((_PROBE_ROWS, width), jnp.float32)
    try:
        shape = getattr(jax.eval_shape(values_of, function, rows), "shape", None)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the hash function of {method} fails on rows of shape {rows.shape} under jax.jit, "
            f"where all its fields are arrays: {str(error).splitlines()[0]}"
        ) from error
    if shape != (_PROBE_ROWS, bits):
        raise InputError(
            f"the hash function of {method} must give a row of {bits} bits for each item, but for "
            f"{_PROBE_ROWS} items its result has the shape {shape}"
        )
    return function


@jit
def values_of(function: HashFunction, rows: Array) -> Array:
    """`function(rows)` as one program, which all functions of the same shape share."""
    return function(rows)
