"""python -m benchmarks --data cifar10-resnet18.npz [PART ...]"""

import argparse
from pathlib import Path

from benchmarks import (
    collection,
    metrics,
    scaling,
    search,
    serving,
    small_ridge,
    stages,
    streaming,
    training,
)
from benchmarks.workload import Workload
from jaxhash.base.text import markdown_table

PARTS = {
    "training": training.run,
    "stages": stages.run,
    "metrics": metrics.run,
    "search": search.run,
    "collection": collection.run,
    "serving": serving.run,
    "scaling": scaling.run,
    "streaming": streaming.run,
    "small-ridge": small_ridge.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--data", required=True, help="features with one class id for each row")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="for the plot")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    workload = Workload(args.data, args.out)
    for name in args.parts or PARTS:
        print(f"## {name}\n\n{markdown_table(PARTS[name](workload))}\n", flush=True)


if __name__ == "__main__":
    main()
