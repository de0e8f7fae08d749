"""`Index` and `search` against faiss's flat index, on the same threads. Filling is not timed."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import jaxhash
from benchmarks.timing import measure, once
from benchmarks.workload import Workload
from jaxhash.base.errors import require
from jaxhash.retrieval.cpu import threads

ITEMS, K, BATCHES = 1_000_000, 100, (1, 16, 512)
NOISE = 0.5  # of each feature's deviation
_RADIUS = 2


def run(workload: Workload) -> list[list[str]]:
    rows = [[f"times as fast as faiss, with {instructions()}", *(f"{n} queries" for n in BATCHES)]]
    for bits in (32, 64, 128, 256):
        queries, database = random_codes(BATCHES[-1], bits, 1), random_codes(ITEMS, bits)
        index, flat = _filled(database)
        rows.append([f"Index, {bits} bits, random", *_ratios(index.search, flat, queries)])
        stateless = partial(jaxhash.search, database_codes=database)
        rows.append([f"search, {bits} bits, random", *_ratios(stateless, flat, queries)])
    queries, database = jaxhash.encode(workload.model, workload.queries), learned_codes(workload)
    index, flat = _filled(database)
    distinct = len(np.unique(database.view(np.uint32)))
    name = f"Index, 32 bits, learned, {distinct:,} distinct"
    rows.append([name, *_ratios(index.search, flat, queries)])
    rows.append([f"within {_RADIUS}, learned", *_within(database, queries)])
    nothing_near = random_codes(ITEMS, 32), random_codes(BATCHES[-1], 32, 1)
    return [*rows, [f"within {_RADIUS}, random", *_within(*nothing_near)]]


def instructions() -> str:
    from llvmlite import binding

    if (name := os.environ.get("NUMBA_CPU_NAME")) and os.environ.get("NUMBA_CPU_FEATURES") == "":
        return f"{name}'s instructions"
    features = binding.get_host_cpu_features()
    used = [x for x in ("avx2", "avx512bw", "avx512bitalg", "neon") if features.get(x)]
    return f"this CPU's own instructions ({binding.get_host_cpu_name()}: {', '.join(used)})"


def random_codes(count: int, bits: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, 256, (count, bits // 8), np.uint8)


@cache
def learned_codes(workload: Workload) -> np.ndarray:
    """The codes of training rows with fresh noise, so that no two items are copies."""
    generator, features = np.random.default_rng(0), workload.features.astype(np.float32)
    scale, parts = NOISE * features.std(0), []
    for _ in range(0, ITEMS, len(features)):
        noisy = features + scale * generator.standard_normal(features.shape, np.float32)
        parts.append(jaxhash.encode(workload.model, noisy))
    return generator.permutation(np.concatenate(parts))[:ITEMS]


def _filled(database: np.ndarray) -> tuple[jaxhash.Index, Any]:
    faiss = require("faiss", "benchmarks")
    faiss.omp_set_num_threads(threads.count())
    index, flat = jaxhash.Index(8 * database.shape[1]), faiss.IndexBinaryFlat(8 * database.shape[1])
    index.add(database)
    flat.add(database)
    return index, flat


def _ratios(search: Callable[..., Any], flat: Any, queries: np.ndarray) -> list[str]:
    np.testing.assert_array_equal(search(queries[:64], k=K)[0], flat.search(queries[:64], K)[0])
    return [_ratio(partial(search, k=K), partial(flat.search, k=K), queries, n) for n in BATCHES]


def _within(database: np.ndarray, queries: np.ndarray) -> list[str]:
    """Against the fastest of faiss's flat and multi-hash indexes, which do not sort results."""
    faiss, (index, flat) = require("faiss", "benchmarks"), _filled(database)
    rivals = [flat]
    for tables, bits, flips in ((3, 10, 0), (2, 16, 1)):  # both are exact to radius 2
        rivals.append(faiss.IndexBinaryMultiHash(32, tables, bits))
        rivals[-1].nflip = flips
        rivals[-1].add(database)
    searches = [partial(rival.range_search, thresh=_RADIUS + 1) for rival in rivals]
    ours, some = partial(index.within, radius=_RADIUS), queries[:16]
    for search in searches:
        np.testing.assert_array_equal(np.diff(search(some)[0]), [len(x) for x, _ in ours(some)])
    fastest = min(searches, key=lambda search: once(partial(search, some)))
    return [_ratio(ours, fastest, queries, n) for n in BATCHES]


def _ratio(ours: Callable[..., Any], theirs: Callable[..., Any], queries: Any, size: int) -> str:
    """Small batches run back to back on different queries, as a server's would."""
    batches = [queries[start : start + size] for start in range(0, max(128, size), size)]
    timing = measure(lambda: [*map(ours, batches)], lambda: [*map(theirs, batches)], repeats=5)
    return f"{1 / timing.ratio:.1f} ({1000 * timing.seconds / len(batches):.2f} ms)"
