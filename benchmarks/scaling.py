"""Time and peak memory as the rows grow tenfold. Each size runs in a new process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import jaxhash
from benchmarks.timing import measure
from benchmarks.workload import BITS, Workload
from jaxhash.base.files import replacing
from jaxhash.experiment.drawing import new_axes, png

_MULTIPLES = (1, 3, 10)


def run(workload: Workload) -> list[list[str]]:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        measured = pool.map(partial(_measure, workload.path), _MULTIPLES)
        sizes, matmuls, peaks = np.array(list(measured)).T
    axes = new_axes("training rows", "fit of s2d-boost, in matmuls", size=(5.5, 3.4))
    axes.plot(sizes, matmuls[0] * sizes / sizes[0], ":", color="grey", label="in proportion")
    axes.plot(sizes, matmuls, "o-", label="measured")
    axes.set(xlim=0, ylim=0)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(frameon=False)
    with replacing(workload.out / "scaling.png") as file:
        file.write(png(axes))
    return [["rows", "matmuls", "times the first", "peak memory, GB"]] + [
        [f"{rows:,.0f}", f"{time:.1f}", f"{time / matmuls[0]:.1f}", f"{peak:.2f}"]
        for rows, time, peak in zip(sizes, matmuls, peaks, strict=True)
    ]


def peak_memory() -> float:
    """Gigabytes, on Linux. `ru_maxrss` would count what the parent held."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _measure(path: str, multiple: int) -> tuple[int, float, float]:
    workload = Workload(path, Path())
    features = np.tile(workload.features, (multiple, 1))
    labels = np.tile(workload.labels, multiple)
    del workload
    fit = partial(jaxhash.fit, 0, features, labels, bits=BITS)
    return len(features), measure(fit, repeats=2).ratio, peak_memory()
