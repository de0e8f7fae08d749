"""A linear metric that also works for classes that training never saw.

Class codewords say nothing about new classes, but the way items vary within a class carries over.
So rows are whitened by their within-class scatter, shrunk towards the identity. The directions of
most variance are kept, and ITQ rotates them. Descent on pairs then adjusts that projection.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhash.base.arrays import Scalar, dot, padded
from jaxhash.base.blocks import total
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelMatrix, label_counts, shared, sum_by_class
from jaxhash.base.scaling import Normalize, as_field, scale_rows
from jaxhash.methods._s2d.losses import pair_loss
from jaxhash.methods.descent import adam, descend, draw, with_noise
from jaxhash.methods.functions import LinearHash, linear_hash
from jaxhash.solvers import sylvester
from jaxhash.solvers.subspace import rotate

MOST_AXES = 512  # wider rows are first reduced to this many principal components
_ROTATIONS = 30
ROTATED_ROWS = 8192
_BLEND = 0.5  # the most that two other classes add to a row, which makes a class never seen
_SHARPNESS = 8.0
_GAIN = 1.5  # of the tanh that stands in for the sign


class Scatter(NamedTuple):
    """Covariances, along the principal `axes` of the rows."""

    normalize: Normalize
    mean: Float[Array, " features"]
    means: Float[Array, "classes features"]  # about that mean
    axes: Float[Array, "features axes"]
    within: Float[Array, "axes axes"]  # about each row's class mean
    overall: Float[Array, "2 axes axes"]  # of the labelled rows, and of all


@partial(jit, static_argnames=("bits", "partly"))
def scatter(
    features: Array, labels: LabelMatrix, rows: Array, normalize: bool, bits: int, partly: bool
) -> Scatter:
    """From two passes over the rows, which are only `partly` labelled if that is set."""
    sums, items = total(_sums, features, rows, normalize)
    mean = sums / items
    labelled, by_class, sizes = total(_class_sums, features, labels, normalize, mean)
    overall = total(_products, features, rows, normalize, mean) if partly else labelled
    means = by_class / jnp.maximum(sizes, 1e-6)
    within = labelled - dot(by_class.T, means)
    axes = sylvester.decompose(overall).vectors[:, -max(MOST_AXES, bits) :]
    within, *both = (dot(axes.T, dot(x, axes)) for x in (within, labelled, overall))
    return Scatter(as_field(normalize), mean, means, axes, within, jnp.stack(both))


def _sums(features: Array, rows: Array, normalize: bool) -> tuple[Array, Array]:
    present = (rows >= 0).astype(jnp.float32)
    return dot(present, scale_rows(features, normalize)), present.sum()


def _products(features: Array, rows: Array, normalize: bool, mean: Array) -> Array:
    centred = jnp.where(rows[:, None] >= 0, scale_rows(features, normalize) - mean[None], 0)
    return dot(centred.T, centred)


def _class_sums(
    features: Array, labels: LabelMatrix, normalize: bool, mean: Array
) -> tuple[Array, Array, Array]:
    """A row with k labels counts for 1/k in each class."""
    counts = label_counts(labels)[:, None]
    centred = jnp.where(counts > 0, scale_rows(features, normalize) - mean[None], 0)
    share = 1 / jnp.maximum(counts, 1)
    by_class, sizes = (sum_by_class(labels, x) for x in (share * centred, share))
    return dot(centred.T, centred), by_class, sizes


@jit
def whitening(found: Scatter, shrinkage: Scalar, of_all: Array | int) -> Array:
    """`(features, axes)`: whitened directions, those of most variance first."""
    values, vectors = sylvester.decompose(found.within)
    floor = 1e-4 * jnp.trace(found.overall[0]) / len(values) + 1e-30  # if no class varies
    white = vectors * lax.rsqrt(values + shrinkage * values.mean() + floor)[None]
    spectrum = sylvester.decompose(dot(white.T, dot(found.overall[of_all], white)))
    return dot(found.axes, dot(white, spectrum.vectors[:, ::-1]))


@partial(jit, static_argnames="bits")
def quantised(key: PRNGKeyArray, found: Scatter, basis: Array, sample: Array, bits: int) -> Array:
    """`(axes, bits)`: the first directions of the `basis`, rotated by ITQ on the sample."""
    top = dot(centred(found, sample[:ROTATED_ROWS]), basis[:, :bits])
    return padded(itq_rotation(key, top, bits), basis.shape[1])


def itq_rotation(key: PRNGKeyArray, rows: Float[Array, "items axes"], bits: int) -> Array:
    """`(axes, bits)`, from a random start. There are no more axes than bits."""
    start = jax.random.orthogonal(key, bits, dtype=rows.dtype)[: rows.shape[1]]
    return rotate(rows, start, _ROTATIONS)[0]


@jit
def adjusted(
    key: PRNGKeyArray,
    rows: Float[Array, "items axes"],
    labels: LabelMatrix,
    pairs: Int[Array, "steps 2 batch"],
    start: Float[Array, "axes bits"],
    rate: Scalar,
    noise: Scalar,
) -> tuple[Array, Array]:
    """The projection of whitened `rows` after descent on `pairs` of one class, and the losses."""
    rows = at_unit_size(rows)
    start *= lax.rsqrt(jnp.mean(dot(rows, start) ** 2) + 1e-30)
    (steps, _, size), optimiser = pairs.shape, adam(len(pairs), rate, 0.0)
    draws = draw(key, rows.shape, steps, rows.dtype)
    batch = with_noise(rows, noise, draws.table)
    blend = jnp.linspace(0, _BLEND, size, dtype=rows.dtype)[None, :, None]

    def loss(projection: Array, pair: Array, noise_rows: Array) -> Array:
        noisy = batch(pair.ravel(), noise_rows).reshape(2, size, -1)
        others = (jnp.roll(noisy, 1, axis=1) + jnp.roll(noisy, 2, axis=1)) / 2**0.5
        values = dot((noisy + blend * others) * lax.rsqrt(1 + blend**2), projection)
        codes = jnp.tanh(_GAIN * at_unit_size(values))
        return pair_loss(codes, shared(labels[pair[0]], labels[pair[1]]), _SHARPNESS)

    return descend(loss, start, optimiser, (pairs, draws.noise))


def centred(found: Scatter, features: Array) -> Array:
    return scale_rows(features, found.normalize) - found.mean[None]


def as_function(found: Scatter, basis: Array, projection: Array) -> LinearHash:
    return linear_hash(found.normalize, found.mean, dot(basis, projection))


def at_unit_size(values: Array) -> Array:
    return values * lax.rsqrt(jnp.mean(values**2) + 1e-30)
