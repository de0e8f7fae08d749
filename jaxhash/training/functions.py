"""The hash functions that several methods share. A code is the sign of `function(features)`."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float

from jaxhash.base.arrays import dot, scale_rows
from jaxhash.solvers import kernel
from jaxhash.solvers.kernel import KernelMap


class HashFunction(Protocol):
    """A NamedTuple of arrays, or of such tuples. Its field names are the model file's keys."""

    def __call__(self, features: Float[Array, "items features"]) -> Float[Array, "items bits"]: ...


class KernelHash(NamedTuple):
    """`v(x) P + b`, for the kernel features v."""

    kernel: KernelMap
    projection: Float[Array, "anchors bits"]
    intercept: Float[Array, " bits"]

    def __call__(self, features: Array) -> Array:
        return self.from_kernel(kernel.apply(self.kernel, features))

    def from_kernel(self, values: Array) -> Array:
        """The same, from kernel features that are already computed."""
        return dot(values, self.projection) + self.intercept


class LinearHash(NamedTuple):
    """`(x − mean) P + b`, for x at unit length if `normalize`."""

    normalize: Bool[Array, ""]
    mean: Float[Array, " features"]
    projection: Float[Array, "features bits"]
    intercept: Float[Array, " bits"]

    def __call__(self, features: Array) -> Array:
        centred = scale_rows(features, self.normalize) - self.mean
        return dot(centred, self.projection) + self.intercept
