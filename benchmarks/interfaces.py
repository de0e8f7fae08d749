"""Each feature through Python and through its command, on a small and a large data set.

python -m benchmarks.interfaces

The data is made up, so that nothing was tuned to it. Python is timed in its second call. A command
is timed in its second run, as a new process that reads and writes its files.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxhash
from benchmarks.timing import once
from jaxhash.base.text import markdown_table

SIZES = {"small": (2000, 96, 12), "large": (200_000, 256, 40)}  # rows, features and classes
_QUERIES, _TABLE_ROWS = 500, 20_000
Work = tuple[Callable[[], Any], str]  # the Python call, and the command that does the same


def write_data(rows: int, width: int, classes: int) -> None:
    """Overlapping classes of unequal sizes, with text ids and a split, and a part as CSV."""
    generator = np.random.default_rng(7)
    labels = (classes * generator.random(rows) ** 1.5).astype(int)
    features = generator.standard_normal((rows, width), np.float32)
    features += generator.normal(0, 3 / width**0.5, (classes, width)).astype(np.float32)[labels]
    ids, split = [f"item-{row}" for row in range(rows)], {"query_index": np.arange(_QUERIES)}
    np.savez("data.npz", features=features, labels=labels, ids=ids, **split)
    header = ",".join([*(f"f{column}" for column in range(width)), "label"])
    table = np.column_stack([features, labels])[:_TABLE_ROWS]
    np.savetxt("data.csv", table, "%.6g", ",", header=header, comments="")


def features_to_time() -> dict[str, Work]:
    """In an order in which each command finds the files that it needs."""
    data = jaxhash.load_dataset("data.npz")
    queries, items = data.select(slice(_QUERIES)), data.select(slice(_QUERIES, None))
    model = jaxhash.fit(0, data)
    asking, codes = jaxhash.encode(model, queries), jaxhash.encode(model, items)
    sides = asking, codes, queries.labels, items.labels
    values = jaxhash.project(model, queries)

    def filled(store: Any, rows: Any, name: str) -> Any:
        store.add(rows, items.ids)
        store.save(name, overwrite=True)
        return store

    index = filled(jaxhash.Index(model.bits), codes, "python.index")
    collection = filled(jaxhash.Collection(model), items, "python.collection")
    return {
        "fit": (partial(jaxhash.fit, 0, data), "fit --data data.npz --out model.npz"),
        "fit, from CSV": (
            lambda: jaxhash.fit(0, jaxhash.load_dataset("data.csv")),
            "fit --data data.csv --out table.npz",
        ),
        "check labels": (partial(jaxhash.check_labels, data), "labels --data data.npz"),
        "encode": (
            partial(jaxhash.encode_items, model, data, values=True),
            "encode model.npz --data data.npz --values --out codes.npz",
        ),
        "embed": (
            partial(jaxhash.embed, model, data),
            "encode model.npz --data data.npz --embed --out vectors.npz",
        ),
        "mAP": (partial(jaxhash.mean_average_precision, *sides), "evaluate codes.npz"),
        "asymmetric mAP": (
            partial(jaxhash.asymmetric_mean_average_precision, values, *sides[1:]),
            "evaluate codes.npz --asymmetric",
        ),
        "search codes": (
            partial(jaxhash.search, asking, codes, 10),
            "search codes.npz --out a.csv",
        ),
        "fill an index": (
            lambda: filled(jaxhash.Index(model.bits), codes, "python.index"),
            "index items.index --add codes.npz",
        ),
        "search an index": (
            partial(index.search, asking, 10),
            "search items.index --queries codes.npz --out a.csv",
        ),
        "fill a collection": (
            lambda: filled(jaxhash.Collection(model), items, "python.collection"),
            "collection items.collection --model model.npz --add data.npz",
        ),
        "search a collection": (
            partial(collection.search, queries),
            "search items.collection --queries data.npz --out a.csv",
        ),
        "export to faiss": (
            partial(jaxhash.export, collection, "a.faiss", "faiss", embed=True),
            "export items.collection --embed --to faiss --out a.faiss",
        ),
        "export to pgvector": (
            partial(jaxhash.export, collection, "a.copy", "pgvector", embed=True),
            "export items.collection --embed --to pgvector --out a.copy",
        ),
        "export to ONNX": (
            partial(jaxhash.export, model, "a.onnx", "onnx"),
            "export model.npz --to onnx --out a.onnx",
        ),
    }


def run_command(line: str) -> None:
    if "--add" in line:  # it starts from no file
        Path(line.split()[1]).unlink(missing_ok=True)
    command = [sys.executable, "-m", "jaxhash", *line.split()]
    subprocess.run(command, check=True, capture_output=True)


def second_call(work: Callable[[], Any]) -> str:
    work()
    return f"{once(work):.3f}"


def main() -> None:
    argparse.ArgumentParser(
        prog="python -m benchmarks.interfaces", description=__doc__
    ).parse_args()
    table = {"seconds": [f"{size}, {way}" for size in SIZES for way in ("Python", "command")]}
    for sizes in SIZES.values():
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            write_data(*sizes)
            for name, (call, line) in features_to_time().items():
                times = map(second_call, (call, partial(run_command, line)))
                table.setdefault(name, []).extend(times)
                print(name, *table[name][-2:], file=sys.stderr)
    print(markdown_table([[name, *cells] for name, cells in table.items()]))


if __name__ == "__main__":
    main()
