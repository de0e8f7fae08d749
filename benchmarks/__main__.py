"""python -m benchmarks --data cifar10-resnet18.npz [--against REVISION] [PART ...]"""

import argparse
from pathlib import Path

from benchmarks import (
    collection,
    metrics,
    revision,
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
    parser.add_argument("--against", metavar="REVISION", help="time training against this commit")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    workload = Workload(args.data, args.out)
    if args.against:
        print(
            f"## revision\n\n{markdown_table(revision.run(workload, args.against))}\n", flush=True
        )
    for name in args.parts or (() if args.against else PARTS):
        print(f"## {name}\n\n{markdown_table(PARTS[name](workload))}\n", flush=True)


if __name__ == "__main__":
    main()
