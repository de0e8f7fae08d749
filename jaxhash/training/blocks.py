"""Boosted S2DHMLR for a kernel matrix that does not fit in memory.

H is updated row by row, and W and P need only sums over rows. So each iteration is one pass over
the features, which may be memory-mapped, computing the kernel features a block at a time.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import dot, random_codes
from jaxhash.base.checks import for_device
from jaxhash.methods import s2dhmlr
from jaxhash.methods.boosting import Pool
from jaxhash.retrieval import pack, unpack
from jaxhash.solvers import gram as _gram
from jaxhash.solvers import kernel, ridge, sylvester
from jaxhash.solvers.kernel import KernelMap
from jaxhash.training.training_set import TrainingSet

BLOCK_ROWS = 16_384


class _Block(NamedTuple):
    features: Array
    labels: Array
    rows: Array  # −1 where the last block is padded to the size of the others


class _Sums(NamedTuple):
    """What W and P need to know of H."""

    code_gram: Array  # Hᵀ H
    label_moments: Array  # Hᵀ Y
    feature_moments: Array  # Vᵀ H
    code_sum: Array
    flipped: Array


def run(
    key: Array,
    data: TrainingSet,
    kernel_options: Mapping[str, Any],
    signed: bool,
    hyper: s2dhmlr.Hyperparameters,
    bits: int,
    runs: int,
    iterations: int,
    sweeps: int,
) -> tuple[KernelMap, Pool, dict[str, Array]]:
    """What `boosting.run` gives on the whole matrix, less the codes and the objective."""
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(runs))
    kernel_map, shrinkage = data.kernel_map(**kernel_options)
    codes, totals = [], None
    for block in _blocks(data, signed):
        packed, sums = _start(keys, kernel_map, shrinkage, block, bits)
        codes.append(packed)
        totals = _add(totals, sums)
    assert totals is not None
    gram, feature_sum, label_gram, sums = totals
    shift = feature_sum / len(data)
    kernel_map = kernel_map._replace(mean=kernel_map.mean + shift)
    gram -= len(data) * jnp.outer(shrinkage.apply(shift), shrinkage.apply(shift))
    factorisation = ridge.Factorisation(*_gram.diagonalise(shrinkage, gram))
    shared = kernel_map, factorisation, sylvester.decompose(label_gram)

    projection, intercept = jnp.zeros_like(sums.feature_moments), jnp.zeros_like(sums.code_sum)
    solve_weights = jax.vmap(s2dhmlr._solve_weights, (0, 0, None, None))
    flipped: list[Array] = []
    while len(flipped) < iterations and (len(flipped) < 2 or flipped[-1].any()):
        weights = solve_weights(sums.code_gram, sums.label_moments, shared[2], hyper)
        sums = None
        for number, block in enumerate(_blocks(data, signed)):
            unknowns = weights, codes[number], projection, intercept
            codes[number], more = _advance(shared, block, unknowns, hyper, sweeps)
            sums = _add(sums, more)
        assert sums is not None
        intercept = sums.code_sum / len(data)
        projection = jax.vmap(partial(ridge.solve, factorisation, lam=hyper.lam))(
            sums.feature_moments
        )
        flipped.append(sums.flipped)
    pool = Pool(jnp.zeros((0, runs * bits)), jnp.hstack(list(projection)), intercept.ravel())
    return kernel_map, pool, {"flipped": jnp.stack(flipped, axis=1)}


def _blocks(data: TrainingSet, signed: bool) -> Iterator[_Block]:
    size = min(BLOCK_ROWS, len(data))
    for start in range(0, len(data), size):
        features = for_device(data.features[start : start + size])
        labels = np.where(data.labels[start : start + size], 1, -int(signed)).astype(np.float32)
        padding = ((0, size - len(features)), (0, 0))
        rows = np.arange(start, start + size, dtype=np.int32)
        rows[len(features) :] = -1
        yield _Block(*map(jnp.asarray, (np.pad(features, padding), np.pad(labels, padding), rows)))


def _add(total: Any, more: Any) -> Any:
    """A running sum. Waiting for it keeps the reader from queueing blocks ahead of the device."""
    return jax.block_until_ready(more if total is None else jax.tree.map(jnp.add, total, more))


def _sums(values: Array, labels: Array, codes: Array, old: Array) -> _Sums:
    products = dot(codes.T, codes), dot(codes.T, labels), dot(values.T, codes)
    return _Sums(*products, codes.sum(0), jnp.sum(codes != old))


@partial(jax.jit, static_argnames="bits")
def _start(
    keys: Array, kernel_map: KernelMap, shrinkage: _gram.Shrinkage, block: _Block, bits: int
) -> tuple[Array, Any]:
    values = kernel.apply(kernel_map, block.features) * (block.rows[:, None] >= 0)
    codes = jax.vmap(lambda key: random_codes(key, block.rows, bits))(keys)
    sums = jax.vmap(partial(_sums, values, block.labels))(codes, codes)
    gram = _gram.shrunk_gram(shrinkage, values)
    return pack(codes), (gram, values.sum(0), dot(block.labels.T, block.labels), sums)


@partial(jax.jit, static_argnames="sweeps")
def _advance(
    shared: Any, block: _Block, unknowns: Any, hyper: s2dhmlr.Hyperparameters, sweeps: int
) -> tuple[Array, _Sums]:
    kernel_map, factorisation, spectrum = shared
    values = kernel.apply(kernel_map, block.features)
    problem = s2dhmlr.Problem(values, block.labels, factorisation, spectrum, block.rows)

    def one(weights: Array, packed: Array, projection: Array, intercept: Array) -> Any:
        old = unpack(packed, len(weights)) * problem.present
        fitted = dot(values, projection) + intercept
        state = s2dhmlr.State(weights, old, projection, intercept, fitted)
        codes = s2dhmlr.update_codes(problem, state, hyper, sweeps)
        return pack(codes), _sums(values, block.labels, codes, old)

    return jax.vmap(one)(*unknowns)
