"""Label propagation: a classifier's probabilities, weighted by those of a row's neighbours."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhash.base.arrays import dot, map_blocks
from jaxhash.base.compiling import jit
from jaxhash.base.grouping import sum_by_group
from jaxhash.base.scaling import scale_rows
from jaxhash.methods._s2d import soft
from jaxhash.solvers.subspace import strongest_directions

_NEIGHBOURS = 15
_DIRECTIONS = 128
_GROUP, _AT_ONCE = 32, 192  # rows: of the database, and queries whose cosines stay in cache
_ROUNDS = 3
_FLOOR = 0.003  # the probability left to a class that no neighbour has
_BALANCING = 5  # Sinkhorn iterations, which scale the classes and then the rows

Graph = tuple[Float[Array, "items neighbours"], Int[Array, "items neighbours"]]


@jit
def neighbours(features: Float[Array, "items features"], normalize: bool) -> Graph:
    """Each row's nearest others by the cosine about the mean: their weights, and their numbers."""
    rows = scale_rows(features, normalize)
    rows -= rows.mean(0, keepdims=True)
    if min(rows.shape) > _DIRECTIONS:  # the others add much time, and little but noise
        rows = dot(rows, strongest_directions(rows[:: -(-len(rows) // 4096)], _DIRECTIONS)[0])
    rows = scale_rows(rows, True)

    # The nearest rows lie in the groups with the highest maxima, which are far quicker to find.
    count, groups = min(_NEIGHBOURS + 1, len(rows)), max(-(-len(rows) // _GROUP), _NEIGHBOURS + 1)
    others = jnp.pad(rows, ((0, groups * _GROUP - len(rows)), (0, 0))).T
    padding = jnp.where(jnp.arange(groups * _GROUP) < len(rows), 0, -2).astype(rows.dtype)

    def nearest(block: Array) -> Array:
        cosines = dot(block, others) + padding[None]
        best = lax.top_k(cosines.reshape(len(block), _GROUP, groups).max(1), count)[1]
        numbers = (best[:, :, None] + groups * jnp.arange(_GROUP)).reshape(len(block), -1)
        cosines, places = lax.top_k(jnp.take_along_axis(cosines, numbers, 1), count)
        numbers = jnp.take_along_axis(numbers, places, 1)
        return jnp.stack([cosines, numbers.astype(cosines.dtype)], axis=1)[..., 1:]

    found = map_blocks(nearest, rows, len(rows), _AT_ONCE)
    return jnp.maximum(found[:, 0], 1e-3) ** 3, found[:, 1].astype(jnp.int32)


@jit
def spread(
    classifier: soft.Classifier,
    factor: Array,
    features: Float[Array, "items features"],
    labels: Float[Array, "items classes"],
    graph: Graph,
) -> Int[Array, "rounds items"]:
    """Each row's likeliest class: by the classifier alone, then after each round of spreading.

    A round is `P ∝ P₀ (mean of the neighbours' P)²`, scaled so that the classes keep their shares.
    """
    known, shares = (labels > 0).any(1, keepdims=True), _shares(labels.sum(0, keepdims=True))
    weights, numbers = graph

    def balanced(chances: Array) -> Array:
        for _ in range(_BALANCING):
            chances *= shares / (chances.mean(0, keepdims=True) + 1e-30)
            chances /= chances.sum(1, keepdims=True) + 1e-30
        return jnp.where(known, labels, chances)

    def gathered(values: Array) -> Array:
        def add(sums: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
            weight, other = edge[0][:, None], edge[1]
            incoming = sum_by_group(weight * values, other, len(values))
            return sums + weight * values[other] + incoming, None

        return lax.scan(add, jnp.zeros_like(values), (weights.T, numbers.T))[0]

    def step(chances: Array, _: None) -> tuple[Array, Array]:
        around = gathered(chances)
        chances = balanced(first * (around / around.sum(1, keepdims=True) + _FLOOR) ** 2)
        return chances, chances.argmax(1)

    plain = jax.nn.softmax(factor * classifier(features))
    first = balanced(plain)
    return jnp.vstack([plain.argmax(1)[None], lax.scan(step, first, length=_ROUNDS)[1]])


def _shares(counts: Array) -> Array:
    """The class proportions, shrunk towards uniform according to their sampling error."""
    present = counts > 0
    mean = counts.mean(where=present)
    trust = jnp.clip(1 - mean / (counts.var(where=present) + 1e-6), 0, 1)
    return jnp.where(present, mean + trust * (counts - mean), 0) / counts.sum()


def guess(
    classifier: soft.Classifier, factor: Array, features: Array, labels: Array, graph: Graph | None
) -> Array:
    """Candidate label matrices for all rows, from those that have a label.

    With no graph, rows have several labels, and take every class that scores a half, or the best.
    """
    if graph is None:
        scores = classifier(features)
        return (scores >= jnp.minimum(scores.max(1, keepdims=True), 0.5))[None]
    classes = spread(classifier, factor, features, labels, graph)
    return jax.nn.one_hot(classes, labels.shape[1], dtype=bool)
