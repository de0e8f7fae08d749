"""`Collection` beside faiss's flat, HNSW and IVF indexes, on a million rows and the same threads.

Our times include encoding the queries. Each index is built and timed with nothing else in memory.
"""

import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxhash
from benchmarks.saved import Saved
from benchmarks.search import NOISE
from benchmarks.timing import measure, once
from benchmarks.workload import Workload
from jaxhash.base.errors import require
from jaxhash.base.files import replacing
from jaxhash.retrieval.cpu import threads

COPIES, K, BATCH = 17, 10, 512
_LISTS, _PROBES, _LINKS, _BREADTH = 1024, 16, 32, 64
_FLAT = "faiss flat (exact floats)"

Search = Callable[[np.ndarray], np.ndarray]


class Figures(NamedTuple):
    one_query: float  # seconds
    batch: float
    build: float
    size: float  # bytes an item
    precision: float
    found: list[list[int]]


def run(workload: Workload) -> list[list[str]]:
    saved, queries = Saved(workload.out / "collection.json"), workload.queries.astype(np.float32)
    order = np.random.default_rng(0).permutation(len(workload.labels))  # a file may go by class
    labels = np.tile(workload.labels[order], COPIES)
    with tempfile.TemporaryDirectory() as folder:
        rows = _million(workload.features[order].astype(np.float32), Path(folder, "rows.npy"))

        def figures(build: Callable[[], tuple[Search, Callable[[Path], Any]]]) -> Figures:
            built: list[Any] = []
            seconds = once(lambda: built.extend(build()))
            (search, save), file = built, Path(folder, "index")
            save(file)
            found = search(queries)
            singles = queries[: 20 if build is builds[_FLAT] else BATCH, None]
            one = np.median([once(lambda: [*map(search, singles)]) for _ in range(3)]) / len(
                singles
            )
            batch = np.median([once(partial(search, queries[:BATCH])) for _ in range(3)])
            precision = np.mean(labels[found] == workload.query_labels[:, None])
            size = file.stat().st_size / len(rows)
            return Figures(one, batch, seconds, size, precision, found.tolist())

        builds = {
            _FLAT: partial(_faiss, rows, "Flat"),
            "faiss HNSW": partial(_faiss, rows, f"HNSW{_LINKS}"),
            "faiss IVF, 4-bit scalars": partial(_faiss, rows, f"IVF{_LISTS},SQ4"),
            "faiss IVF, PQ of 64 bytes": partial(_faiss, rows, f"IVF{_LISTS},PQ128x4fs"),
            **{f"jaxhash, detail={x}": partial(_ours, workload, rows, x) for x in (4, 1, 0)},
        }
        results = {x: Figures(*saved.get(x, partial(figures, y))) for x, y in builds.items()}
        ratios = saved.get("ratios", lambda: list(_ratios(workload, rows, queries, labels)))
    _plot(results, workload.out / "collection.png")
    header = ["index", "one query, ms", f"{BATCH} queries, s", "build, s", "bytes an item"]
    table = [[*header, "precision@10", "of the exact ten"]]
    for name, (one, batch, build, size, precision, found) in results.items():
        recall = np.mean(list(map(np.isin, results[_FLAT].found, found)))
        cells = f"{1000 * one:.2f} {batch:.2f} {build:.0f} {size:,.0f} {precision:.3f} {recall:.2f}"
        table.append([name, *cells.split()])
    return table + [[name, value, *[""] * 5] for name, value in ratios]


def _million(features: np.ndarray, path: Path) -> np.ndarray:
    generator = np.random.default_rng(0)
    shape = COPIES, *features.shape
    rows = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    for copy in rows:
        copy[:] = features + NOISE * features.std(0) * generator.standard_normal(shape[1:], "f4")
    return rows.reshape(-1, shape[2])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _faiss(rows: np.ndarray, kind: str) -> tuple[Search, Callable[[Path], Any]]:
    faiss = require("faiss", "benchmarks")
    faiss.omp_set_num_threads(threads.count())
    metric = faiss.METRIC_L2 if "IVF" in kind else faiss.METRIC_INNER_PRODUCT  # alike, on unit rows
    index = faiss.index_factory(rows.shape[1], kind, metric)
    index.train(_unit(rows[:: COPIES - 1]))
    for part in np.array_split(rows, COPIES):
        index.add(_unit(part))
    setting = {"H": f"efSearch={_BREADTH}", "I": f"nprobe={_PROBES}"}.get(kind[0], "")
    faiss.ParameterSpace().set_index_parameters(index, setting)
    return lambda x: index.search(_unit(x), K)[1], lambda path: faiss.write_index(index, str(path))


def _ours(workload: Workload, rows: np.ndarray, detail: int) -> tuple[Search, Any]:
    """Building includes training the model."""
    collection = jaxhash.Collection(jaxhash.fit(0, workload.features, workload.labels), detail)
    collection.add(rows, progress=False)
    return lambda queries: collection.search(queries, K)[1], collection.save


def _ratios(
    workload: Workload, rows: np.ndarray, queries: np.ndarray, labels: np.ndarray
) -> Iterator[tuple[str, str]]:
    """Times are taken in turn with their yardstick."""
    flat = _faiss(rows, "Flat")[0]
    for detail in (1, 4):
        collection = jaxhash.Collection(workload.model, detail)
        tracemalloc.start()
        collection.add(rows, labels=labels, progress=False)
        collection.like(0)
        held, peak = np.array(tracemalloc.get_traced_memory()) / len(rows)
        tracemalloc.stop()
        yield (
            f"detail={detail}: bytes an item in memory, and at the peak",
            f"{held:.0f}, {peak:.0f}",
        )

    def each(search: Any, count: int, filters: Any = lambda row: {}) -> Callable[[], Any]:
        return lambda: [search(queries[row, None], **filters(row)) for row in range(count)]

    ours, half = each(collection.search, BATCH), np.arange(0, len(rows), 2)
    yield (
        "times as fast as flat: one query",
        f"{BATCH / 8 / measure(ours, each(flat, 8)).ratio:.0f}",
    )
    batches = (partial(search, queries[:BATCH]) for search in (collection.search, flat))
    yield f"times as fast as flat: {BATCH} queries", f"{1 / measure(*batches, repeats=3).ratio:.1f}"
    for name, filters in {
        "the query's own label": lambda row: {"labels": workload.query_labels[row]},
        "each label in turn": lambda row: {"labels": row % 10},
        "three labels, rarely the same": lambda row: {
            "labels": [row % 10, row // 10 % 10, row // 100]
        },
        "half of the ids": lambda row: {"allowed": half},
        "1,000 ids": lambda row: {"allowed": half[row::500]},
    }.items():
        ratio = measure(each(collection.search, BATCH, filters), ours, repeats=3).ratio
        yield f"time with a filter, over that without: {name}", f"{ratio:.2f}"


def _plot(results: dict[str, Figures], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    sides = figure.subplots(1, 2, sharey=True)
    for number, (name, found) in enumerate(results.items()):
        ours = name.startswith("jaxhash")
        style = {"marker": "s^vDoPX"[number], "color": "#1f5fbf" if ours else "#777777"}
        for axes, x in zip(sides, (found.size, 1000 * found.one_query), strict=True):
            axes.semilogx(x, found.precision, linestyle="", markersize=8, label=name, **style)
    for axes, title in zip(sides, ("bytes an item", "milliseconds for one query"), strict=True):
        axes.set_xlabel(title)
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)
    sides[0].set_ylabel("precision@10")
    figure.legend(*sides[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=130, metadata={"Software": None})
