"""`fit` from raw features, with all labels and with some, and the plain NumPy transcription."""

from functools import partial
from typing import Any

import numpy as np

import jaxhash
from benchmarks.timing import measure, once
from benchmarks.workload import BITS, Workload
from tests import reference

_FITS = ("s2dhmlr", 1), ("s2d-open", 1), ("s2d-boost", 1), ("s2d-boost", 0.5), ("s2d-boost", 0.1)


def run(workload: Workload) -> list[list[str]]:
    rows, seconds = [["work", "seconds", "matmuls"]], []
    known = np.random.default_rng(0).random(len(workload.labels))
    for method, share in _FITS:
        labels = np.where(known < share, workload.labels, -1)
        keywords: Any = {"bits": BITS, "method": method, "unlabelled": -1 if share < 1 else None}
        timing = measure(partial(jaxhash.fit, 0, workload.features, labels, **keywords), repeats=3)
        seconds.append(timing.seconds)
        name = f"fit, {method}" + (f", {share:.0%} labelled" if share < 1 else "")
        rows.append([name, f"{timing.seconds:.2f}", f"{timing.ratio:.2f}"])
    plain = once(partial(_transcription, workload))
    name = f"s2dhmlr in float64 NumPy, {plain / seconds[0]:.0f} times ours"
    return [*rows, [name, f"{plain:.2f}", f"{plain / timing.yardstick:.2f}"]]


def _transcription(workload: Workload) -> None:
    generator = np.random.default_rng(0)
    anchors = generator.choice(workload.features, 1000, replace=False)
    values = reference.kernel_features(workload.features, anchors)
    labels = (np.unique(workload.labels)[:, None] == workload.labels).astype(float)
    codes = generator.choice([-1.0, 1.0], (BITS, len(workload.labels)))
    reference.s2dhmlr(codes, values - values.mean(1, keepdims=True), labels)
