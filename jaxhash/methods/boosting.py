"""Hash boosting: run S2DHMLR from T seeds, and keep L of the T·L bits."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhash.base.arrays import Key, Scalar, dot, padded, padded_size, sign, threefry, to_usual_size
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw, sample_rows
from jaxhash.base.label_matrix import LabelMatrix
from jaxhash.base.per_view import PerView, directions, each_view, map_views
from jaxhash.methods import _anchors, rare_classes, s2dhmlr
from jaxhash.methods.functions import KernelHash
from jaxhash.retrieval.precision import query_scores
from jaxhash.solvers import kernel

__all__ = ["Pool", "fit", "run", "select_by_balance", "select_by_retrieval", "select_greedily"]

SELECTION_ROWS = 4096  # training rows on which selections are compared
FAVOUR_RARE = 0.3
_USUAL = s2dhmlr.Hyperparameters()
_DECORRELATION = (1.0, 0.1, 10.0)  # weights of correlation against balance
_INTERCEPT_SCALES = (1.0, 0.5, 0.0)
_MOST_AT_ONCE = 1 << 25  # entries of all runs' H; beyond it the runs take turns, to spare memory
_QUERIES = 256, 1024  # the fewest and the most; between these, a quarter of the sample
_ALIKE = 0.999  # bits that agree this well are duplicates


class Pool(NamedTuple):
    """The bits of all runs, side by side.

    Attributes:
        codes: each run's H.
        projection: each run's P, or a tuple of those with one for each view.
        intercept: each run's b, which is each bit's mean over the items.

    >>> problem = s2dhmlr.prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> pool, info = run(jax.random.key(0), problem, s2dhmlr.Hyperparameters(), bits=4, runs=3)
    >>> pool.codes.shape
    (2, 12)
    """

    codes: Float[Array, "items pool"]
    projection: PerView[Float[Array, "anchors pool"]]
    intercept: Float[Array, " pool"]


@partial(jit, static_argnames=("bits", "anchors", "runs", "iterations", "sweeps", "step"))
def fit(
    key: Key,
    features: Float[Array, "items features"],
    labels: Float[Array, "items classes"],
    hyper: s2dhmlr.Hyperparameters = _USUAL,
    bits: int = 32,
    anchors: int = 1000,
    *,
    width: Scalar = 1.0,
    normalize: bool = True,
    runs: int = 3,
    iterations: int = 5,
    sweeps: int = 3,
    step: s2dhmlr.Step = s2dhmlr.step,
    favour_rare: Scalar = FAVOUR_RARE,
) -> KernelHash:
    """The whole default method: draw and move the anchors, pool T runs, and choose the bits.

    `jaxhash.fit` gives the same function for the same key, unless it adapts to the data: it may
    standardise columns, guess missing labels, or start from the means of more than 256 classes.

    Args:
        key: draws the anchors, the first codes, and the rows on which the bits are chosen.
        features: the training rows.
        labels: theirs, in 0/1.
        hyper: α, β and λ. Under `vmap` over these alone, one kernel matrix serves all.
        bits: L, the code length.
        anchors: how many, or all the rows if those are fewer.
        width, normalize: as in `kernel.init`.
        runs, iterations, sweeps, step: as in `run`.
        favour_rare: γ. Each class's codes are scaled by its size to the power −γ, in the last P.

    Returns:
        The hash function. An item's code is `function(rows) >= 0`.

    >>> features = jax.random.normal(jax.random.key(0), (200, 3))
    >>> labels = jax.nn.one_hot(features.argmax(1), 3)
    >>> def with_ridge(lam):
    ...     return fit(0, features, labels, s2dhmlr.Hyperparameters(lam=lam), bits=8, anchors=20)
    >>> jax.vmap(with_ridge)(jnp.array([0.01, 1.0])).projection.shape
    (2, 20, 8)
    """
    key, count, labels = threefry(key), len(features), labels.astype(jnp.float32)
    draw = partial(sample_rows, jax.random.key_data(key), total=count)

    def filled(rows: Array) -> Array:  # as `jaxhash.fit` pads them, so that sums round alike
        return padded(rows, padded_size(len(rows)))

    first = features[draw(ModelDraw.ANCHORS, size=anchors)]
    if anchors < min(count, _anchors.MOST_TO_MOVE):
        drawn = draw(ModelDraw.ANCHORS, size=_anchors.MOST_TO_MOVE)
        sample = filled(features[drawn]), filled(labels[drawn])
        kernel_map = _anchors.moved(*sample, anchors, width, normalize)
    else:
        kernel_map = kernel.init(first, width, normalize)
    rows = padded(jnp.arange(count), padded_size(count), fill=-1)
    values = kernel.apply(kernel_map, filled(features))
    kernel_map, problem = _anchors.prepare(kernel_map, first, values, filled(labels), rows)
    pool, _ = run(key, problem, hyper, bits, runs, iterations, sweeps, step=step)
    weights = rare_classes.weights(labels.sum(0), labels.sum(1).max(), favour_rare)
    favoured = partial(favouring, problem, hyper, weights)
    pool = lax.cond((weights != 1).any(), favoured, lambda pool: pool, pool)
    judges = to_usual_size(draw(ModelDraw.SELECTION, size=SELECTION_ROWS))
    chosen, intercept = select_by_retrieval(pool, problem.features[judges], labels[judges], bits)
    return KernelHash(kernel_map, pool.projection[:, chosen], intercept)


@partial(jit, static_argnames=("bits", "runs", "iterations", "sweeps", "step"))
def run(
    key: Key,
    problem: s2dhmlr.Problem,
    hyper: s2dhmlr.Hyperparameters,
    bits: int,
    runs: int = 3,
    iterations: int = 5,
    sweeps: int = 3,
    codewords: Float[Array, "runs classes bits"] | None = None,
    step: s2dhmlr.Step = s2dhmlr.step,
) -> tuple[Pool, s2dhmlr.Info]:
    """Pool T runs of S2DHMLR, by `vmap` over their seeds.

    Args:
        key: run t starts from `jax.random.fold_in(key, t)`.
        problem: from `s2dhmlr.prepare`.
        hyper: α, β and λ.
        bits: L, the code length of each run.
        runs: T.
        iterations: the steps of each run.
        sweeps: DCC's passes over the bits in each step.
        codewords: each run's start, as in `s2dhmlr.init`, in place of random codes.
        step: a changed iteration to boost, as in `s2dhmlr.run`.

    Returns:
        The T·L bits, and the runs' reports, as `(runs, iterations)`.

    >>> problem = s2dhmlr.prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> pool, info = run(jax.random.key(0), problem, s2dhmlr.Hyperparameters(), bits=4, runs=3)
    >>> pool.projection.shape, info.flipped.shape
    ((1, 12), (3, 5))
    """

    def one(number: Array, axis_name: str | None = None) -> tuple[Pool, s2dhmlr.Info]:
        seed = jax.random.fold_in(threefry(key), number)
        start = None if codewords is None else jnp.asarray(codewords)[number]
        sizes = bits, iterations, sweeps
        state, info = s2dhmlr.run(seed, problem, hyper, *sizes, axis_name, start, step)
        return Pool(state.codes, state.projection, state.intercept), info

    if len(problem.rows) * bits * runs <= _MOST_AT_ONCE:
        together = jax.vmap(partial(one, axis_name="runs"), axis_name="runs")
        pools, history = together(jnp.arange(runs))
    else:
        pools, history = lax.map(one, jnp.arange(runs))
    return side_by_side(pools), history


@jit
def favouring(
    problem: s2dhmlr.Problem, hyper: s2dhmlr.Hyperparameters, weights: Array, pool: Pool
) -> Pool:
    """With P and b fitted to the codes as `rare_classes.weights` scales them."""
    targets = rare_classes.targets(problem.labels, pool.codes, weights)
    return Pool(pool.codes, *s2dhmlr.update_projection(problem, targets, hyper))


def side_by_side(pools: Pool) -> Pool:
    """One pool, from the runs' own, which are stacked along a first axis."""
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2), pools)


@partial(jit, static_argnames="bits")
def select_by_balance(means: Float[Array, " pool"], bits: int) -> Int[Array, " bits"]:
    """The paper's choice: the bits whose sum over the items is nearest to zero.

    Args:
        means: each bit's mean over the items, as in `Pool.intercept`.
        bits: how many to keep.

    Returns:
        Their places in the pool.

    >>> select_by_balance(jnp.array([0.9, -0.1, 0.3]), bits=2).tolist()
    [1, 2]
    """
    return jnp.argsort(jnp.abs(means), stable=True)[:bits]


@partial(jit, static_argnames="bits")
def select_greedily(
    codes: Float[Array, "items pool"],
    costs: Float[Array, " pool"],
    weight: Array | float,
    bits: int,
) -> Int[Array, " bits"]:
    """Take in turn the bit of least `cost + weight · Σ (agreement with a chosen bit)²`.

    A duplicate is taken only when no new bit is left, and a constant bit last of all.

    Args:
        codes: the pool's bits, in ±1.
        costs: what each costs by itself, such as its imbalance.
        weight: of agreement against cost.
        bits: how many to keep.

    Returns:
        Their places in the pool, in the order taken.

    >>> codes = jnp.array([[1.0, 1, 1], [1, 1, -1], [-1, -1, 1], [-1, -1, -1]])
    >>> select_greedily(codes, jnp.array([0.0, 0.1, 0.2]), 0.0, bits=2).tolist()
    [0, 2]
    """
    agreement = dot(codes.T, codes) / len(codes)
    new, duplicate, constant, taken = range(4)

    def take(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        costs, ranks = carry
        bit = jnp.argmin(jnp.where(ranks == ranks.min(), costs, jnp.inf))
        ranks = jnp.maximum(ranks, jnp.where(jnp.abs(agreement[bit]) > _ALIKE, duplicate, new))
        return (costs + weight * agreement[bit] ** 2, ranks.at[bit].set(taken)), bit

    ranks = jnp.where(jnp.abs(codes.mean(0)) > _ALIKE, constant, new).astype(jnp.int32)
    return lax.scan(take, (costs.astype(agreement.dtype), ranks), length=bits)[1]


@partial(jit, static_argnames="bits")
def select_by_retrieval(
    pool: Pool, features: PerView[Float[Array, "items anchors"]], labels: LabelMatrix, bits: int
) -> tuple[Int[Array, " bits"], Float[Array, " bits"]]:
    """The bits, and their intercepts, that retrieve best among a random sample of training rows.

    The candidates are balanced, decorrelated selections, which suit single labels, and each run
    whole, which suits several. Each is tried with its intercepts shrunk, since ridge regression
    pulls an uncertain item towards a bit's commoner value.

    Args:
        pool: from `run`.
        features: V, for a few thousand training rows in random order. Several views search
            one another.
        labels: their Y, in 0/1.
        bits: L, the length of each run, and how many bits to keep.

    Returns:
        The bits' places in the pool, and their intercepts.

    >>> problem = s2dhmlr.prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> pool, info = run(jax.random.key(0), problem, s2dhmlr.Hyperparameters(), bits=4, runs=3)
    >>> chosen, intercept = select_by_retrieval(pool, problem.features, problem.labels, bits=4)
    >>> pool.projection[:, chosen].shape, intercept.shape
    ((1, 4), (4,))
    """
    size, dtype = len(pool.intercept), pool.intercept.dtype
    projected = each_view(map_views(dot, features, pool.projection))
    imbalance = jnp.abs(pool.intercept)
    in_other_run = jnp.arange(size) // bits != jnp.arange(size // bits)[:, None]
    costs = jnp.vstack(
        [jnp.tile(imbalance, (len(_DECORRELATION), 1)), imbalance + 4 * in_other_run]
    )
    weights = jnp.array(_DECORRELATION + (1 / bits,) * len(in_other_run), dtype)

    queries = min(max(len(labels) // 4, _QUERIES[0]), _QUERIES[1])

    def score(views: list[Array], chosen: Array) -> Array:
        scores = [
            query_scores(asking, labels, None if found is asking else (found, labels), queries)
            for asking, found in directions([codes[:, chosen] for codes in views])
        ]
        return jnp.stack(scores).mean()

    def candidates(scale: Array) -> tuple[Array, Array]:
        views = [sign(values + scale * pool.intercept) for values in projected]
        select = jax.vmap(partial(select_greedily, jnp.vstack(views), bits=bits))
        selections = select(costs, weights)
        return selections, lax.map(partial(score, views), selections)

    scales = jnp.array(_INTERCEPT_SCALES, dtype)
    selections, scores = lax.map(candidates, scales)
    scale, best = jnp.unravel_index(jnp.argmax(scores), scores.shape)
    chosen = selections[scale, best]
    return chosen, scales[scale] * pool.intercept[chosen]
