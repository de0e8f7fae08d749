"""`search` against faiss's `IndexBinaryFlat`, on all cores. Filling faiss's index is not timed."""

from functools import partial

import jax
import numpy as np

import jaxhash
from benchmarks.timing import measure
from benchmarks.workload import Workload
from jaxhash.base.extras import require
from jaxhash.base.memory import cores

_ITEMS, _QUERIES, _K = 1_000_000, 512, 100


def run(workload: Workload) -> list[list[str]]:
    faiss = require("faiss", "benchmarks")
    faiss.omp_set_num_threads(cores())
    generator = np.random.default_rng(0)
    cases = {}
    for bits in (32, 64, 128, 256):
        codes = generator.integers(0, 256, (_QUERIES + _ITEMS, bits // 8), np.uint8)
        cases[f"{bits} bits, random"] = codes[:_QUERIES], codes[_QUERIES:]
    queries, database = cases["64 bits, random"]
    cases["64 bits, random, one query"] = queries[:1], database
    cases["the same, with the codes on the device"] = queries[:1], jax.device_put(database)
    model = jaxhash.fit(0, workload.features, workload.labels, bits=64)
    learned = generator.choice(jaxhash.encode(model, workload.features), _ITEMS)
    cases["64 bits, learned, many ties"] = (
        jaxhash.encode(model, workload.queries[:_QUERIES]),
        learned,
    )

    rows = [["codes", "ours, ms", "faiss, ms", "times as fast", "compilation"]]
    for name, (queries, database) in cases.items():
        index = faiss.IndexBinaryFlat(8 * database.shape[1])
        index.add(np.asarray(database))
        ours, theirs = (
            partial(jaxhash.search, queries, database, _K),
            partial(index.search, queries, _K),
        )
        timing = measure(ours, theirs, repeats=7)
        np.testing.assert_array_equal(ours()[0], theirs()[0])
        times = (f"{1000 * seconds:.1f}" for seconds in (timing.seconds, timing.yardstick))
        rows.append([name, *times, f"{1 / timing.ratio:.2f}", f"{timing.compilation:.1f} s"])
    return rows
