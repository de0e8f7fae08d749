"""One side of `revision`. It runs with whichever jaxhash it imports."""

import sys
import time
from functools import cache
from importlib import import_module
from typing import Any

import jax
import numpy as np

import jaxhash

_TRIALS = 12
features, labels, queries, query_labels = np.load(sys.argv[1]).values()


def score(model: jaxhash.Model, database: np.ndarray) -> float:
    asking = jaxhash.encode(model, queries)
    return jaxhash.mean_average_precision(asking, database, query_labels, labels)


@cache
def trainer() -> jaxhash.Trainer:
    return jaxhash.Trainer(0, features, labels)


def training_codes(model: jaxhash.Model) -> np.ndarray:
    """From the kept kernel matrix, as a sweep makes them. Older code had no public way to."""
    kept: Any = trainer()
    if hasattr(kept, "encode"):
        return np.asarray(kept.encode(model))
    encode = import_module("jaxhash.sweep._task")._encode_kernel_features
    return np.asarray(encode(model.function, kept._data.held_kernel[1].features))


def trials(count: int) -> tuple[float, float]:
    """Their mean, with β spread evenly over the decades that a sweep searches."""
    start, generator, scores = time.perf_counter(), np.random.default_rng(0), []
    for beta in np.geomspace(1e-6, 1, count):
        alpha, lam = 10 ** generator.uniform([-2, -5], [1, 1])
        model = trainer().fit(alpha=alpha, beta=beta, lam=lam).model
        scores.append(score(model, training_codes(model)))
    return (time.perf_counter() - start) / count, float(np.mean(scores))


def fit(method: str, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    model = jax.block_until_ready(jaxhash.fit(seed, features, labels, method=method))
    return time.perf_counter() - start, score(model, jaxhash.encode(model, features))


for line in sys.stdin:
    work, seed = line.split()
    count = {"trial": 1, "trials": _TRIALS}.get(work)
    print(*(trials(count) if count else fit(work, int(seed))), flush=True)
