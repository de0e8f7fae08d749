"""python -m benchmarks.table FOLDER [COLUMN ...]: every method at 32 bits, and exact searches.

Each column is a `jaxhash compare`, which saves every fit and resumes.
"""

import argparse
import csv
from pathlib import Path
from typing import Any

import numpy as np

import jaxhash
from benchmarks.saved import Saved
from benchmarks.situations import FILES, QUERIES, RIVAL, Situation, exact_map
from jaxhash.base.text import markdown_table

COLUMNS: dict[str, tuple[str, dict[str, Any]]] = {
    "cifar": ("CIFAR", {"seeds": 5}),
    "cifar-5000": ("CIFAR", {"seeds": 3, "train_size": 5000}),
    "coco": ("COCO", {"seeds": 5, "train_size": 10_000, "cutoff": 5000}),
    "clinc": ("CLINC", {"seeds": 3, "train_size": 10_000}),
}
METHODS = [
    *(name for name in jaxhash.METHODS if name != "classifier"),
    jaxhash.variant("sdh", "SDH, published kernel", move_anchors=False),
    jaxhash.variant("s2d-boost", "S2D-boost, published kernel", move_anchors=False),
]


def column(folder: Path, name: str, out: Path, methods: list[Any]) -> dict[str, str]:
    """Each row's mean mAP, which has a star if it is the best or not significantly worse."""
    (source, settings), cells = COLUMNS[name], {}
    data, saved = jaxhash.load_dataset(folder / FILES[source]), Saved(out / "exact.json")
    jaxhash.compare_methods(data, out=out, methods=methods, bits=[32], queries=QUERIES, **settings)
    with (out / "table.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        star = "*" * (float(row["p_value"] or 1) >= 0.05)
        cells[row["method"]] = f"{float(row['mean']):.3f}{star}" if row["mean"] else "failed"

    def exact(seed: int, search: str) -> float:
        sizes = {"queries": QUERIES, "train_size": settings.get("train_size")}
        train, query, database = jaxhash.make_split(data.labels, seed, **sizes)
        parts = data.select(train), data.select(np.concatenate([query, database]))
        case = Situation(*(array for part in parts for array in (part.features, part.labels)))
        return exact_map(case, search, settings.get("cutoff"))

    for search in ("floats", RIVAL):
        seeds = range(settings["seeds"])
        scores = [saved.get(f"{search}, {x}", lambda: exact(x, search)) for x in seeds]
        cells[search] = f"{np.mean(scores):.3f}"
    return cells | {"chance": f"{float(rows[0]['chance']):.3f}"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.table")
    parser.add_argument("folder", type=Path, help=f"with {', '.join([*FILES.values()][:3])}")
    parser.add_argument("columns", nargs="*", help=f"any of {', '.join(COLUMNS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="for each compare-COLUMN")
    parser.add_argument("--methods", nargs="+", default=METHODS, help="(default: all)")
    args = parser.parse_args()
    if unknown := set(args.columns) - set(COLUMNS):
        parser.error(f"no such column: {', '.join(unknown)}")
    found = {
        x: column(args.folder, x, args.out / f"compare-{x}", args.methods)
        for x in args.columns or COLUMNS
    }
    names = dict.fromkeys(name for cells in found.values() for name in cells)
    rows = [[name, *(cells.get(name, "failed") for cells in found.values())] for name in names]
    print(markdown_table([["mAP at 32 bits", *found], *rows]))


if __name__ == "__main__":
    main()
