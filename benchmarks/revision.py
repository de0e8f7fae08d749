"""The time that a user waits, with this code and with a git revision's.

python -m benchmarks.revision FOLDER REVISION [WORK ...]

Every figure comes from a new process with empty caches, and the two sides take turns.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.saved import Saved
from jaxhash.base.text import markdown_table
from jaxhash.experiment.device_check import once

_ROOT = Path(__file__).parents[1]
_CIFAR, _CLINC = "cifar10-resnet18.npz", "clinc150-minilm.npz"
WORK = {  # the method, the data, the training rows, and how many of them have a label
    "boost-digits": ("s2d-boost", "digits", 1497, 1497),
    "refine-digits": ("s2d-refine", "digits", 1497, 1497),
    "refine-clinc": ("s2d-refine", _CLINC, 2000, 2000),
    "boost-cifar": ("s2d-boost", _CIFAR, 59_000, 59_000),
    "boost-tenth": ("s2d-boost", _CIFAR, 59_000, 5900),
    "refine-cifar": ("s2d-refine", _CIFAR, 59_000, 59_000),
}
SWEEPS = {  # the data, and the other flags
    "sweep-digits": ("digits", ""),
    "sweep-cifar": (_CIFAR, ""),
    "sweep-clinc": (_CLINC, "--train-size 10000"),
    "sweep-coco": ("coco40k-resnet18.npz", "--train-size 10000 --cutoff 5000"),
    "sweep-lengths": (_CIFAR, "--train-size 5000 --bits 16 32 64"),
}


def measure(root: Path, folder: Path, work: str, seed: int) -> dict[str, float]:
    """The seconds of each call, and the mAP, with the jaxhash that is in `root`."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": scratch}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        options: Any = {"cwd": scratch, "env": environment, "check": True, "capture_output": True}
        method, data, *sizes = WORK.get(work) or ("", *SWEEPS[work])
        data = data if data == "digits" else str(folder.resolve() / data)
        if work in SWEEPS:
            environment["JAX_COMPILATION_CACHE_DIR"] = f"{scratch}/jax"
            flags = "--data", data, "--seed", str(seed), "--out", "out", *SWEEPS[work][1].split()
            command = [sys.executable, "-m", "jaxhash.sweep", *flags]
            seconds = once(partial(subprocess.run, command, **options))
            entries = json.loads(Path(scratch, "out/results.json").read_bytes())["results"]
            return {"first call": seconds, "mAP": np.mean([x["test_map"] for x in entries])}
        arguments = map(str, [_ROOT / "benchmarks/side.py", method, data, *sizes, seed])
        return json.loads(subprocess.run([sys.executable, "-P", *arguments], **options).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.revision")
    parser.add_argument("folder", type=Path, help=f"with {_CIFAR}, {_CLINC} and the like")
    parser.add_argument("revision", help="a commit to compare with")
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(WORK | SWEEPS)} (default: all)")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks/revision.json"))
    args = parser.parse_args()
    saved, table = Saved(args.out), [["work", "figure", "now", args.revision, "times as fast"]]
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", args.revision, "jaxhash"], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        for work in args.work or WORK | SWEEPS:
            runs = [
                saved.get(
                    f"{work}, {seed}, {side}", partial(measure, root, args.folder, work, seed)
                )
                for seed in range(args.seeds)
                for side, root in (("now", _ROOT), (args.revision, Path(old)))
            ]
            for name in runs[0]:
                figures = np.reshape([run[name] for run in runs], (-1, 2))
                cells = [*(f"{x:.4f}" for x in figures.mean(0)), ""]
                if name != "mAP":
                    now, before = np.median(figures, 0)
                    cells = [f"{x:.2f}" for x in (now, before, before / now)]
                table.append([work, name, *cells])
    print(markdown_table(table))


if __name__ == "__main__":
    main()
