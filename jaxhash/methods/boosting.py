"""Hash boosting: run S2DHMLR from T seeds, and keep L of the T·L bits.

>>> from jaxhash.solvers import kernel
>>> features = jax.random.normal(jax.random.key(0), (200, 3))
>>> _, values = kernel.centre(kernel.init(features[:20]), features)
>>> problem = s2dhmlr.prepare(values, jax.nn.one_hot(features.argmax(1), 3))
>>> pool, _ = run(jax.random.key(1), problem, s2dhmlr.Hyperparameters(), bits=8, runs=3)
>>> pool.projection[:, select_by_balance(pool.intercept, bits=8)].shape
(20, 8)
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhash.base.arrays import dot, sign
from jaxhash.methods import s2dhmlr
from jaxhash.retrieval.validation import query_scores

__all__ = ["Pool", "run", "select_by_balance", "select_by_retrieval", "select_greedily"]

_DECORRELATION = (1.0, 0.1, 10.0)  # weights of correlation against balance
_INTERCEPT_SCALES = (1.0, 0.5, 0.0)
_MOST_AT_ONCE = 1 << 25  # entries of all runs' H; beyond it the runs take turns, to spare memory
_QUERIES = 1024
_ALIKE = 0.999  # bits that agree this well are duplicates


class Pool(NamedTuple):
    """The bits of all runs, side by side."""

    codes: Float[Array, "items pool"]
    projection: Float[Array, "anchors pool"]
    intercept: Float[Array, " pool"]  # each bit's mean over the items


@partial(jax.jit, static_argnames=("bits", "runs", "iterations", "sweeps"))
def run(
    key: PRNGKeyArray,
    problem: s2dhmlr.Problem,
    hyper: s2dhmlr.Hyperparameters,
    bits: int,
    runs: int = 3,
    iterations: int = 5,
    sweeps: int = 3,
) -> tuple[Pool, s2dhmlr.Info]:
    """Pool `runs` runs of S2DHMLR. Run t starts from `jax.random.fold_in(key, t)`."""

    def one(number: Array, axis_name: str | None = None) -> tuple[Pool, s2dhmlr.Info]:
        seed = jax.random.fold_in(key, number)
        state, info = s2dhmlr.run(seed, problem, hyper, bits, iterations, sweeps, axis_name)
        return Pool(state.codes, state.projection, state.intercept), info

    def side_by_side(array: Array) -> Array:
        return lax.collapse(jnp.moveaxis(array, 0, -2), array.ndim - 2)

    if len(problem.features) * bits * runs <= _MOST_AT_ONCE:
        pools, history = jax.vmap(partial(one, axis_name="runs"), axis_name="runs")(
            jnp.arange(runs)
        )
    else:
        pools, history = lax.map(one, jnp.arange(runs))
    return jax.tree.map(side_by_side, pools), history


@partial(jax.jit, static_argnames="bits")
def select_by_balance(means: Float[Array, " pool"], bits: int) -> Int[Array, " bits"]:
    """The paper's choice: the bits whose sum over the items is nearest to zero."""
    return jnp.argsort(jnp.abs(means), stable=True)[:bits]


@partial(jax.jit, static_argnames="bits")
def select_greedily(
    codes: Float[Array, "items pool"],
    costs: Float[Array, " pool"],
    weight: Array | float,
    bits: int,
) -> Int[Array, " bits"]:
    """Take in turn the bit of least `cost + weight · Σ (agreement with a chosen bit)²`.

    A duplicate is taken only when no new bit is left, and a constant bit last of all.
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


@partial(jax.jit, static_argnames="bits")
def select_by_retrieval(
    pool: Pool,
    features: Float[Array, "items anchors"],
    labels: Float[Array, "items classes"],
    bits: int,
) -> tuple[Int[Array, " bits"], Float[Array, " bits"]]:
    """The bits, and their intercepts, that retrieve best among a random sample of training rows.

    The candidates are balanced, decorrelated selections, which suit single labels, and each run
    whole, which suits several. Each is tried with its intercepts shrunk, since ridge regression
    pulls an uncertain item towards a bit's commoner value.
    """
    size, projected = len(pool.intercept), dot(features, pool.projection)
    imbalance = jnp.abs(pool.intercept)
    in_other_run = jnp.arange(size) // bits != jnp.arange(size // bits)[:, None]
    costs = jnp.vstack(
        [jnp.tile(imbalance, (len(_DECORRELATION), 1)), imbalance + 4 * in_other_run]
    )
    weights = jnp.array(_DECORRELATION + (1 / bits,) * len(in_other_run), projected.dtype)

    def candidates(scale: Array) -> tuple[Array, Array]:
        codes = sign(projected + scale * pool.intercept)
        select = jax.vmap(partial(select_greedily, codes, bits=bits))
        selections = select(costs, weights)
        score = partial(query_scores, labels=labels, queries=_QUERIES)
        return selections, lax.map(lambda chosen: score(codes[:, chosen]).mean(), selections)

    scales = jnp.array(_INTERCEPT_SCALES, projected.dtype)
    selections, scores = lax.map(candidates, scales)
    scale, best = jnp.unravel_index(jnp.argmax(scores), scores.shape)
    chosen = selections[scale, best]
    return chosen, scales[scale] * pool.intercept[chosen]
