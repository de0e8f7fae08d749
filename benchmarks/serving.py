"""What a server meets: one row's latency, single changes, a large index, and a new process."""

import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

import jaxhash
from benchmarks.search import BATCHES, ITEMS, K, learned_codes, random_codes
from benchmarks.timing import measure, once
from benchmarks.workload import BITS, Workload

_FIRST_ANSWER = """
import sys, numpy, jaxhash
jaxhash.Index.load(sys.argv[1]).search(numpy.zeros((1, 4), numpy.uint8))
"""


def run(workload: Workload) -> list[list[str]]:
    index = jaxhash.Index(BITS)
    index.add(learned_codes(workload))
    features, model = workload.queries[:, None], workload.model
    codes = jaxhash.encode(model, workload.queries)[:, None]
    half = np.arange(0, ITEMS, 2)
    rows = [
        ["work", "measured"],
        ["encode and search", _latency(lambda x: index.search(jaxhash.encode(model, x)), features)],
        ["the search alone", _latency(index.search, codes)],
        ["among half of the ids", _latency(partial(index.search, allowed=half), codes[:200])],
        ["add one item", _latency(index.add, codes)],
        ["remove one item", _latency(index.remove, range(1000))],
    ]
    with tempfile.TemporaryDirectory() as folder:
        index.save(f"{folder}/index")
        command = [sys.executable, "-c", _FIRST_ANSWER, f"{folder}/index"]
        seconds = [once(partial(subprocess.check_call, command)) for _ in range(2)]
        rows.append(["a second process, to its first answer", f"{seconds[1]:.1f} s"])
    learned = learned_codes(workload)
    rows.append(["memory, learned", _filled(learned)[1]])
    for bits in (32, 64):
        (small, _), (large, memory) = (_filled(random_codes(n, bits)) for n in (ITEMS, 10 * ITEMS))
        ratios = []
        for size in BATCHES:
            queries = [random_codes(size, bits, 1 + x) for x in range(max(32 // size, 1))]
            timing = measure(*(partial(_each, x.search, queries) for x in (large, small)))
            ratios.append(f"{timing.ratio:.1f}")
        rows.append([f"time of 10M over 1M, {bits} bits, {BATCHES} queries", " / ".join(ratios)])
        rows.append([f"memory, 10M of {bits} bits", memory])
    return rows


def _each(work: Callable[[Any], Any], inputs: Iterable[Any]) -> list[float]:
    return [once(partial(work, value)) for value in inputs]


def _latency(work: Callable[[Any], Any], inputs: Any) -> str:
    median, tail = 1000 * np.percentile(_each(work, inputs)[1:], [50, 99])
    return f"median {median:.2f} ms, 99th percentile {tail:.2f} ms"


def _filled(codes: np.ndarray) -> tuple[jaxhash.Index, str]:
    tracemalloc.start()
    index = jaxhash.Index(8 * codes.shape[1])
    index.add(codes)
    index.search(codes[:1], K)
    held, peak = np.array(tracemalloc.get_traced_memory()) / (codes.size + 8 * len(codes))
    tracemalloc.stop()
    return index, f"{held:.2f} times the codes and ids, and {peak:.2f} at the peak"
