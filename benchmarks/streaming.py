"""Two million rows from a memory-mapped file, under a cap far below their 8 GB kernel matrix."""

import multiprocessing
import resource
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import jaxhash
from benchmarks.timing import matmul, measure
from benchmarks.workload import BITS, Workload

_ROWS = 2_000_000
_CAP = 2_500_000_000  # bytes of allocated memory, which the kernel enforces


def run(workload: Workload) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path, shape = Path(folder, "features.npy"), (_ROWS, workload.features.shape[1])
        features = np.lib.format.open_memmap(path, "w+", workload.features.dtype, shape)
        for start in range(0, _ROWS, len(workload.features)):
            features[start : start + len(workload.features)] = workload.features[: _ROWS - start]
        features.flush()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            model, seconds, peak = pool.submit(
                _fit, path, np.resize(workload.labels, _ROWS)
            ).result()
    unit = measure(matmul, repeats=3).seconds
    scores = [f"{_score(workload, each):.3f}" for each in (model, workload.model)]
    return [
        [
            "rows",
            "cap, GB",
            "peak, GB",
            "matmuls, with compilation",
            "mAP",
            "mAP of one copy, in memory",
        ],
        [f"{_ROWS:,}", f"{_CAP / 1e9:.1f}", f"{peak / 1e9:.2f}", f"{seconds / unit:.0f}", *scores],
    ]


def _fit(path: Path, labels: np.ndarray) -> tuple[jaxhash.Model, float, int]:
    """The peak is of allocated, resident memory: the file's pages are the system's to drop."""
    resource.setrlimit(resource.RLIMIT_DATA, (_CAP, _CAP))
    used = [0]

    def watch() -> None:
        while True:
            memory = psutil.Process().memory_info()
            used.append(memory.rss - memory.shared)
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    model = jaxhash.fit(0, np.load(path, mmap_mode="r"), labels, bits=BITS)
    return model, time.perf_counter() - start, max(used)


def _score(workload: Workload, model: jaxhash.Model) -> float:
    codes = (jaxhash.encode(model, rows) for rows in (workload.queries, workload.features))
    return jaxhash.mean_average_precision(*codes, workload.query_labels, workload.labels)
