"""jaxhash on JAX's default device: beside the CPU, beside PyTorch, and beside the device's limit.

python -m benchmarks.device --data cifar10-resnet18.npz

It needs PyTorch for the same device. It saves each result as it comes, and stops in time. To
measure what is left, run it again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxhash
from benchmarks import peers, stages
from benchmarks.saved import Saved
from benchmarks.timing import MATMUL_FLOPS, matmul, measure
from benchmarks.workload import BITS, Workload
from jaxhash.base.checks import as_array
from jaxhash.base.devices import default_device, is_cpu
from jaxhash.base.text import markdown_table
from jaxhash.experiment.device_check import median_seconds, once

Table = list[list[str]]

_SECONDS = 470
_LONGEST_PART = 100  # seconds: with less left, no further part starts
_CHECKED_ROWS = 6000  # since the CPU does all of that work too
_MILLION = 1_000_000
_STEPS = (500, 700, 1000, 1400, 2000, 2800, 4000)


def beside_the_cpu(workload: Workload) -> Table:
    rows = np.random.default_rng(0).permutation(len(workload.features))[:_CHECKED_ROWS]
    data = jaxhash.Dataset(workload.features[rows], workload.labels[rows])
    return [["work", "difference", "of", "agrees"]] + [
        [line.work, f"{line.difference:.2g}", line.measure, "yes" if line.agrees else "NO"]
        for line in jaxhash.check_device(data, calls=1)
    ]


def beside_the_limit(workload: Workload) -> Table:
    rate = MATMUL_FLOPS / measure(matmul).seconds
    return [
        *stages.run(workload),
        [f"the limit: {rate / 1e12:.2f} TFLOP/s in float32", "1", "100%"],
    ]


def beside_pytorch(workload: Workload, rows: int) -> Table:
    """On so many rows. Those beyond the data's own are noisy copies."""
    features, classes = _enlarged(workload, rows)
    score = partial(_score, workload)
    model, encoder = jaxhash.fit(0, features, classes), peers.boost(features, classes, BITS)
    codes = [jaxhash.encode(model, side) for side in (workload.queries, features)]
    ours = [as_array(jax.device_put(side), "codes", in_place=True) for side in codes]
    theirs, labels = list(map(peers.as_signs, codes)), (_classes(workload)[0], classes)
    metrics = (
        partial(jaxhash.mean_average_precision, *ours, *labels),
        partial(peers.mean_average_precision, *theirs, *map(peers.place, labels)),
    )
    searches = partial(jaxhash.search, *ours, 100), partial(peers.search, *theirs, 100)
    np.testing.assert_array_equal(searches[0]()[0], searches[1]()[0])
    np.testing.assert_allclose(metrics[0](ties="index"), metrics[1](), atol=1e-4)
    maps = score(partial(jaxhash.encode, model)), score(partial(peers.encode, encoder))
    work = {
        "fit (mAP {:.3f}, and PyTorch {:.3f})".format(*maps): (
            partial(jaxhash.fit, 0, features, classes, progress=False),
            partial(peers.boost, features, classes, BITS),
        ),
        "encode, from the host": (
            partial(jaxhash.encode, model, features),
            partial(peers.encode, encoder, features),
        ),
        "mAP": metrics,
        "search, k = 100": searches,
    }
    table = [["work", "seconds", "PyTorch", "times as fast"]]
    for name, pair in work.items():
        ours_seconds, their_seconds, ratio, _ = measure(*pair, repeats=3)
        table.append([name, f"{ours_seconds:.4f}", f"{their_seconds:.4f}", f"{1 / ratio:.1f}"])
    return table


def time_to_accuracy(workload: Workload, target: float) -> Table:
    """Each side takes more steps until it reaches the target, and that last fit is timed."""
    data = workload.features, _classes(workload)[1]
    sides: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "s2d-refine": (
            partial(jaxhash.fit, 0, *data, method="s2d-refine", progress=False),
            jaxhash.encode,
        ),
        "CSQ head in PyTorch": (partial(peers.csq, *data, BITS), peers.encode),
    }
    table = [["method", "steps", "mAP", "seconds"]]
    for name, (train, encode) in sides.items():
        for steps in _STEPS:
            if (score := _score(workload, partial(encode, train(steps=steps)))) >= target:
                break
        seconds = median_seconds(partial(train, steps=steps), calls=1)
        table.append([name, str(steps), f"{score:.3f}", f"{seconds:.2f}"])
    return table


def whole_sweep(workload: Workload, deadline: float) -> Table:
    """The default command in a new process, with empty caches and then with filled ones."""
    table = [["caches", "seconds", "test mAP"]]
    with tempfile.TemporaryDirectory() as scratch:
        caches = {name: scratch for name in ("JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR")}
        for state in ("empty",) if is_cpu() else ("empty", "filled"):
            command = [sys.executable, "-m", "jaxhash.sweep", "--data", workload.path]
            run = partial(
                subprocess.run,
                [*command, "--out", f"{scratch}/{state}"],
                env=os.environ | caches,
                timeout=deadline - time.monotonic(),
                check=True,
                capture_output=True,
            )
            seconds, results = once(run), Path(scratch, state, "results.json")
            score = json.loads(results.read_text())["results"][0]["test_map"]
            table.append([state, f"{seconds:.0f}", f"{score:.3f}"])
    return table


def _classes(workload: Workload) -> list[np.ndarray]:
    """Those of the queries and of the training rows, numbered from 0."""
    known = np.unique(workload.labels)
    return [np.searchsorted(known, side) for side in (workload.query_labels, workload.labels)]


def _enlarged(workload: Workload, rows: int) -> tuple[np.ndarray, np.ndarray]:
    own, generator = workload.features, np.random.default_rng(0)
    spread, parts = own.std(dtype=np.float32) / 2, [own]
    for _ in range((rows - 1) // len(own)):
        noise = spread * generator.standard_normal(own.shape, np.float32)
        parts.append((own + noise).astype(own.dtype))
    return np.concatenate(parts)[:rows], np.resize(_classes(workload)[1], rows)


def _score(workload: Workload, encode: Callable[[np.ndarray], np.ndarray]) -> float:
    codes = encode(workload.queries), encode(workload.features)
    return jaxhash.mean_average_precision(*codes, workload.query_labels, workload.labels)


def main() -> None:
    deadline = time.monotonic() + _SECONDS
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device")
    parser.add_argument("--data", required=True, help="features with one class id for each row")
    parser.add_argument("--target", type=float, default=0.75, help="the mAP to time training to")
    help = "where results are kept; delete it to measure again"
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks/device.json"), help=help)
    args = parser.parse_args()
    device, saved = default_device().device_kind, Saved(args.out)
    print(f"JAX {jax.__version__} on {device}, and PyTorch on {peers.DEVICE}\n")
    workload = Workload(args.data, args.out.parent)
    sizes = [len(workload.features)] + [_MILLION] * (not is_cpu())
    parts = {
        "beside the CPU": beside_the_cpu,
        **{f"beside PyTorch, {x:,} rows": partial(beside_pytorch, rows=x) for x in sizes},
        f"training to an mAP of {args.target}": partial(time_to_accuracy, target=args.target),
        "beside the limit": beside_the_limit,
        "the whole sweep": partial(whole_sweep, deadline=deadline),
    }

    def in_time(part: Callable[[Workload], Table]) -> Table:
        if deadline - time.monotonic() < _LONGEST_PART:
            raise subprocess.TimeoutExpired("", _SECONDS)
        return part(workload)

    for name, part in parts.items():
        try:
            table = saved.get(f"{device}, {Path(args.data).name}: {name}", partial(in_time, part))
        except subprocess.TimeoutExpired:
            sys.exit(f"no time was left for {name}: run this again to go on")
        print(f"## {name}\n\n{markdown_table(table)}\n", flush=True)


if __name__ == "__main__":
    main()
