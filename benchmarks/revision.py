"""This code against a git revision's. Each runs in a process of its own, and they take turns."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.timing import matmul, once
from benchmarks.workload import Workload

_ROOT = Path(__file__).parents[1]
_CALLS = {"s2dhmlr": 5, "s2d-boost": 5, "trials": 3, "s2d-refine": 3}
_SWEEPS = 3


def run(workload: Workload, revision: str) -> list[list[str]]:
    rows = [["work", "seconds", "matmuls", f"{revision}, seconds", "times as fast", "mAP", "its"]]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxhash"], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        data = Path(folder, "data.npz")
        arrays = workload.features, workload.labels, workload.queries, workload.query_labels
        np.savez(data, *arrays)
        with _side(_ROOT, data) as ours, _side(Path(folder), data) as theirs:
            once(matmul)
            for work, calls in _CALLS.items():
                rows += _compare(work, calls, ours, theirs)
        sweeps = [[_sweep(_ROOT), _sweep(Path(folder)), once(matmul)] for _ in range(_SWEEPS)]
    new, old, unit = np.median(sweeps, 0)
    return [*rows, ["the sweep, with no cache", *_figures(new, unit, old), "", ""]]


def _compare(work: str, calls: int, *sides: Any) -> list[list[str]]:
    first = [side("trial" if work == "trials" else work, 0)[0] for side in sides]
    rounds = [([side(work, seed) for side in sides], once(matmul)) for seed in range(calls)]
    results, unit = np.array([pair for pair, _ in rounds]), median(x for _, x in rounds)
    (new, old), scores = np.median(results[..., 0], 0), results[..., 1].mean(0)
    rows = [[work, *_figures(new, unit, old), *(f"{score:.4f}" for score in scores)]]
    if work != "trials":
        rows.append(["its compilation", *_figures(first[0] - new, unit, first[1] - old), "", ""])
    return rows


def _figures(new: float, unit: float, old: float) -> list[str]:
    return [f"{figure:.2f}" for figure in (new, new / unit, old, old / new)]


def _environment(root: Path) -> dict[str, str]:
    inherited = {x: y for x, y in os.environ.items() if x != "JAX_COMPILATION_CACHE_DIR"}
    return inherited | {"PYTHONPATH": str(root)}


@contextmanager
def _side(root: Path, data: Path) -> Iterator[Any]:
    """Gives what has the code in `root` do some work, and gives its seconds and its mAP."""
    command = [sys.executable, "-P", _ROOT / "benchmarks/side.py", data]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process: Any = subprocess.Popen(command, env=_environment(root), **pipes)

    def ask(work: str, seed: int) -> list[float]:
        print(work, seed, file=process.stdin, flush=True)
        return [*map(float, process.stdout.readline().split())]

    with process:
        yield ask


def _sweep(root: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        environment = _environment(root) | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        command = [sys.executable, "-m", "jaxhash.sweep", "--no-progress"]
        quiet: Any = {"capture_output": True, "check": True}
        return once(partial(subprocess.run, command, cwd=folder, env=environment, **quiet))
