"""The hash functions that several methods share. A code is the sign of `function(features)`."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot
from jaxhash.base.compiling import usual_promotion
from jaxhash.base.scaling import Normalize, as_field, scale_rows
from jaxhash.solvers.kernel import KernelMap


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

    @usual_promotion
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
    """`(x − mean) P + b`, for x at unit length if `normalize`."""

    normalize: Normalize
    mean: Float[Array, " features"]
    projection: Float[Array, "features bits"]
    intercept: Float[Array, " bits"]

    @usual_promotion
    def __call__(self, features: Array) -> Array:
        centred = scale_rows(features, self.normalize) - self.mean
        return dot(centred, self.projection) + self.intercept


def linear_hash(normalize: bool | Normalize, mean: Array, projection: Array) -> LinearHash:
    """The hash function that thresholds projections at their training mean."""
    return LinearHash(as_field(normalize), mean, projection, jnp.zeros_like(projection[0]))
