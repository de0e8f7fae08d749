"""S2DHMLR and its boosting on rows that do not fit in memory.

The problem's features, labels and rows are `Blocks`, which are computed as they are needed. W and P
depend on the rows only through sums, and each row's code depends on that row alone. So the
equations of `s2dhmlr` apply a block at a time, and an iteration reads the features once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import dot, square_norm
from jaxhash.base.blocks import Blocks, by_row, streaming, total
from jaxhash.base.label_matrix import LabelMatrix, sum_by_class
from jaxhash.base.per_view import each_view
from jaxhash.methods import rare_classes, s2dhmlr
from jaxhash.methods.boosting import Pool, side_by_side
from jaxhash.methods.s2dhmlr import Hyperparameters, Info, Problem, State
from jaxhash.solvers import ridge


@streaming()
def run(
    key: Array,
    problem: Problem,
    hyper: Hyperparameters,
    bits: int,
    runs: int,
    iterations: int,
    sweeps: int,
    codewords: np.ndarray | None,
    weights: np.ndarray | None,
) -> tuple[Pool, Info]:
    """`boosting.run`, then `favouring` if there are `weights`. The pool holds no codes.

    The runs share each pass.
    """
    anchors = len(each_view(problem.feature_factorisation)[0].basis)

    def one(number: Array) -> tuple[Pool, Info]:
        start = None if codewords is None else jnp.asarray(codewords)[number]
        seed = jax.random.fold_in(key, number)
        codes = by_row(s2dhmlr.first_codes, seed, problem.rows, problem.labels, start, bits=bits)
        projection = jnp.zeros((anchors, bits))
        intercept, history = jnp.zeros(bits), list[Info]()
        for index in range(iterations):
            if index > 1 and s2dhmlr.none_flipped(history[-1].flipped, "runs"):
                history.append(history[-1])
                continue
            codes, projection, intercept, info = _step(
                problem, codes, projection, intercept, hyper, sweeps
            )
            history.append(info)
        if weights is not None:
            targets = by_row(rare_classes.targets, problem.labels, codes, jnp.asarray(weights))
            projection, intercept, _ = _update_projection(problem, targets, hyper)
        pool = Pool(jnp.zeros((0, bits)), projection, intercept)
        return pool, Info(*map(jnp.stack, zip(*history, strict=True)))

    pools, history = jax.vmap(one, axis_name="runs")(jnp.arange(runs))
    return side_by_side(pools), history


@streaming()
def regress_codewords(
    key: Array, problem: Problem, hyper: Hyperparameters, codewords: np.ndarray
) -> Pool:
    """P and b alone, for the codes that each class's codeword gives."""
    bits = codewords.shape[1]
    codes = by_row(s2dhmlr.first_codes, key, problem.rows, problem.labels, codewords, bits=bits)
    return Pool(jnp.zeros((0, bits)), *_update_projection(problem, codes, hyper)[:2])


def _step(
    problem: Problem,
    old: Blocks,
    projection: Array,
    intercept: Array,
    hyper: Hyperparameters,
    sweeps: int,
) -> tuple[Blocks, Array, Array, Info]:
    """W, then H, then P. Each block of H is computed in P's pass, while its V is at hand."""
    gram, by_class = total(_code_sums, problem.labels, old)
    weights = s2dhmlr.solve_weights(problem, gram, by_class, hyper)
    unknowns = weights, old, projection, intercept
    codes = _remembered(by_row(_update_codes, problem, *unknowns, hyper, sweeps=sweeps))
    projection, intercept, misfit = _update_projection(problem, codes, hyper)
    mutual, flipped = total(_report, problem.labels, codes, old, weights, hyper)
    objective = mutual + hyper.lam * square_norm(weights) + hyper.beta * misfit
    return codes, projection, intercept, Info(objective, flipped)


def _code_sums(labels: LabelMatrix, codes: Array) -> tuple[Array, Array]:
    return dot(codes.T, codes), sum_by_class(labels, codes).T


def _update_codes(
    block: Problem,
    weights: Array,
    codes: Array,
    projection: Array,
    intercept: Array,
    hyper: Hyperparameters,
    sweeps: int,
) -> Array:
    fitted = s2dhmlr.fitted_values(block, projection, intercept)
    state = State(weights, codes, projection, intercept, fitted)
    return s2dhmlr.update_codes(block, state, hyper, sweeps)


def _update_projection(
    problem: Problem, codes: Blocks, hyper: Hyperparameters
) -> tuple[Array, Array, Array]:
    """P, b, and `‖H − V P − b‖² + λ ‖P‖²`, which at its minimum needs no further pass."""
    product, feature_sums, code_sums = total(_feature_sums, problem.features, codes)
    intercept = code_sums / len(codes)
    moments = product - jnp.outer(feature_sums, intercept)  # Vᵀ (H − b)
    projection = ridge.solve(problem.feature_factorisation, moments, hyper.lam)
    misfit = len(codes) * jnp.sum(1 - intercept**2) - jnp.sum(projection * moments)
    return projection, intercept, misfit


def _feature_sums(features: Array, codes: Array) -> tuple[Array, Array, Array]:
    return dot(features.T, codes), features.sum(0), codes.sum(0)


def _report(
    labels: LabelMatrix, codes: Array, old: Array, weights: Array, hyper: Hyperparameters
) -> tuple[Array, Array]:
    return s2dhmlr.mutual_loss(labels, codes, weights, hyper.alpha), jnp.sum(codes != old)


def _remembered(codes: Any) -> Blocks:
    """±1 codes whose blocks are each computed once, and then kept at a bit for each entry."""
    packed: dict[int, tuple[Array, int]] = {}
    rows, count = len(codes), codes.count

    def make(number: int) -> Array:
        nonlocal codes
        if number not in packed:
            block = codes.block(number)
            packed[number] = jnp.packbits(block > 0, axis=1), block.shape[1]
            codes = None if len(packed) == count else codes  # this frees all earlier iterations too
        block, bits = packed[number]
        return 2 * jnp.unpackbits(block, axis=1, count=bits).astype(jnp.float32) - 1

    return Blocks(make, rows)
