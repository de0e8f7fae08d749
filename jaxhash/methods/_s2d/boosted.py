"""`s2dhmlr` and `s2d-boost` as methods: from a training set and options to a hash function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.methods import boosting, s2dhmlr
from jaxhash.solvers import kernel, sylvester
from jaxhash.training import blocks
from jaxhash.training.functions import KernelHash
from jaxhash.training.method import (
    KERNEL_OPTIONS,
    LAM,
    Method,
    Trained,
    choice,
    count,
    non_negative,
)
from jaxhash.training.training_set import TrainingSet

_SAMPLE = 4096  # training rows on which selections are compared


def train(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    alpha: float,
    beta: float,
    lam: float,
    label_coding: str,
    iterations: int,
    sweeps: int,
    runs: int = 1,
    selection: str | None = None,
    **kernel_options: Any,
) -> Trained:
    hyper = s2dhmlr.Hyperparameters(alpha, beta, lam)
    signed, sizes = label_coding == "signed", (bits, runs, iterations, sweeps)
    if data.streamed:
        kernel_map, pool, history = blocks.run(key, data, kernel_options, signed, hyper, *sizes)
    else:
        kernel_map, problem = data.problem(**kernel_options)
        pool, info = boosting.run(key, _signed(problem) if signed else problem, hyper, *sizes)
        history = info._asdict()
    if selection is None:
        return Trained(KernelHash(kernel_map, pool.projection, pool.intercept), pool.codes, history)
    if selection == "balance":
        chosen = boosting.select_by_balance(pool.intercept, bits)
        intercept = pool.intercept[chosen]
    else:
        rows = data.sample(_SAMPLE, purpose=1)
        if data.streamed:
            features, labels = data.fetch(rows)
            sample = kernel.apply(kernel_map, features), labels
        else:
            sample = _take_rows((problem.features, problem.labels), data.layout.slots(rows))
        uncoded = pool._replace(codes=jnp.zeros(0))  # or each number of rows would compile anew
        chosen, intercept = boosting.select_by_retrieval(uncoded, *sample, bits)
    function = KernelHash(kernel_map, pool.projection[:, chosen], intercept)
    return Trained(function, None if data.streamed else pool.codes[:, chosen], history)


@jax.jit
def _take_rows(arrays: Any, slots: Array) -> Any:
    return jax.tree.map(lambda array: array[slots], arrays)


def _signed(problem: s2dhmlr.Problem) -> s2dhmlr.Problem:
    """The problem with the paper's ±1 labels."""
    labels = (2 * problem.labels - 1) * problem.present
    return problem._replace(
        labels=labels, label_spectrum=sylvester.decompose(dot(labels.T, labels))
    )


_OPTIONS = {
    "alpha": non_negative(1.0, search=(0.01, 10)),
    "beta": non_negative(1e-5, search=(1e-6, 1)),
    "lam": LAM,
    "label_coding": choice("binary", "signed"),
    "iterations": count(5),
    "sweeps": count(3),
    **KERNEL_OPTIONS,
}
_PAPER = {"lam": 1.0, "label_coding": "signed"}
_TRAITS = {"learns_codes": True, "shards": True, "streams": True}

SINGLE = Method("S2DHMLR", train, KernelHash, _OPTIONS, _PAPER, **_TRAITS)
BOOSTED = Method(
    "S2D-boost",
    train,
    KernelHash,
    {**_OPTIONS, "runs": count(3), "selection": choice("retrieval", "balance")},
    {**_PAPER, "selection": "balance"},
    **_TRAITS,
)
