"""`fit` from raw features, a sweep's trials, and the plain NumPy transcription."""

import tempfile
from functools import partial
from statistics import median

import numpy as np

import jaxhash
from benchmarks.timing import matmul, measure, once
from benchmarks.workload import BITS, Workload
from jaxhash.experiment.storage import open_store
from jaxhash.sweep._plan import Plan
from jaxhash.sweep.config import SweepSettings
from tests import reference

_TRIALS = 30
_ONE_KERNEL = {"tune_width": False, "options": {"anchors": 1000}}


def run(workload: Workload) -> list[list[str]]:
    rows = [["work", "seconds", "matmuls", "compilation"]]
    seconds = {}
    for method, repeats in (("s2dhmlr", 5), ("s2d-boost", 5), ("s2d-refine", 2)):
        fit = partial(jaxhash.fit, 0, workload.features, workload.labels, bits=BITS, method=method)
        timing = measure(fit, repeats=repeats)
        seconds[method] = timing.seconds
        figures = f"{timing.seconds:.2f}", f"{timing.ratio:.2f}"
        rows.append([f"fit, {method}", *figures, f"{timing.compilation:.1f} s"])
    trial, unit = _trials(workload)
    rows.append([f"a sweep trial, mean of {_TRIALS}", f"{trial:.2f}", f"{trial / unit:.2f}", ""])
    plain = once(partial(_transcription, workload))
    name = f"s2dhmlr in float64 NumPy, {plain / seconds['s2dhmlr']:.0f} times ours"
    return [
        *rows,
        [name, f"{plain:.2f}", f"{plain / unit:.2f}", ""],
        ["a matmul", f"{unit:.2f}", "1", ""],
    ]


def _trials(workload: Workload) -> tuple[float, float]:
    """The whole study's time for each trial, with its kernel matrix, sampler and journal."""
    units: list[float] = []
    for trials in (1, _TRIALS):  # the first study compiles
        with tempfile.TemporaryDirectory() as folder:
            plan = Plan(SweepSettings(data=workload.path, trials=trials, out=folder, **_ONE_KERNEL))
            with open_store(plan.address) as store:
                units.clear()
                between = lambda: units.append(once(matmul))  # noqa: E731
                total = once(partial(plan.work, store, plan.open(store, BITS), BITS, between))
    return (total - sum(units)) / _TRIALS, median(units)


def _transcription(workload: Workload) -> None:
    generator = np.random.default_rng(0)
    anchors = generator.choice(workload.features, 1000, replace=False)
    values = reference.kernel_features(workload.features, anchors)
    labels = (np.unique(workload.labels)[:, None] == workload.labels).astype(float)
    codes = generator.choice([-1.0, 1.0], (BITS, len(workload.labels)))
    reference.s2dhmlr(codes, values - values.mean(1, keepdims=True), labels)
