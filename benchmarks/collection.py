"""`Collection` beside faiss, on a million items and on ten million, with each index's own settings.

The items are noisy copies of rows that no model was trained on. faiss searches the features, the
features joined to a classifier's probabilities, and `embed`'s vectors. Every time includes turning
the queries into what the index takes. Each index is built and timed with no other in memory, but
for the ratios, which are timed in turn.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxhash
from benchmarks.saved import Saved
from benchmarks.search import NOISE
from benchmarks.situations import QUERIES, seen
from benchmarks.timing import measure, once
from benchmarks.workload import Workload
from jaxhash.base.errors import require
from jaxhash.base.files import replacing
from jaxhash.data.labels import as_labels
from jaxhash.retrieval.cpu import threads
from jaxhash.store.evaluation import ClassifierSearch

COPIES, K, BATCH = 21, 10, 512
_SHORTLISTS, _PROBES, _BREADTHS = (30, 100, 200, 660, 2000), (1, 2, 4, 8, 16, 64), (16, 32, 64, 256)
_NEAR_ITS_BEST = 0.003  # of precision@10, at which faiss counts as tuned
_COLOURS = {
    "a collection": "#1f5fbf",
    "embed": "#2a9d6f",
    "classifier": "#d1772b",
    "features": "#777",
}


class Built(NamedTuple):
    search: Callable[[int, np.ndarray], np.ndarray]  # from a setting and queries, to row numbers
    settings: tuple[int, ...]
    size: float  # bytes an item, in its file


class Items:
    """The queries, the models, and any number of copies of the database."""

    def __init__(self, path: str, folder: Path) -> None:
        self.folder, self.situation = folder, seen(jaxhash.load_dataset(path), 0, rows=10_000)
        self.queries, self._rows = np.split(self.situation.others.astype(np.float32), [QUERIES])
        self.query_labels, self.labels = np.split(self.situation.relevance, [QUERIES])
        self.model = jaxhash.fit(0, self.situation.features, self.situation.labels)

    def copies(self, count: int) -> Iterator[np.ndarray]:
        generator, scale = np.random.default_rng(0), NOISE * self._rows.std(0)
        for _ in range(count):
            yield self._rows + scale * generator.standard_normal(self._rows.shape, np.float32)

    def precision(self, found: np.ndarray) -> float:
        hits = self.labels[found % len(self.labels)] == self.query_labels[:, None]
        return float(np.mean(hits & (found >= 0)))

    def vectors(self, kind: str, rows: np.ndarray) -> np.ndarray:
        if kind == "embed":
            return jaxhash.embed(self.model, rows)
        if kind == "features":
            return rows / np.linalg.norm(rows, axis=1, keepdims=True)
        joined = self._classifier.vectors(rows)
        return np.pad(joined, ((0, 0), (0, -joined.shape[1] % 8)))  # as product quantisers need

    @cached_property
    def _classifier(self) -> ClassifierSearch:
        labels = as_labels(self.situation.labels)
        return ClassifierSearch(self.model, self.situation.features, labels)

    def collection(self, detail: int, copies: int) -> Built:
        collection = jaxhash.Collection(self.model, detail)
        path = self.folder / f"{detail}-{copies}"
        for rows in self.copies(copies):
            collection.add(rows, progress=False)
        collection.save(path, overwrite=True)
        collection = jaxhash.Collection.load(path)  # as a server would have it

        def search(shortlist: int, queries: np.ndarray) -> np.ndarray:
            return collection.search(queries, K, shortlist=shortlist)[1]

        return Built(search, _SHORTLISTS, path.stat().st_size / len(collection))

    def faiss(self, description: str, kind: str, copies: int) -> Built:
        faiss = require("faiss", "benchmarks")
        faiss.omp_set_num_threads(threads.count())
        index = None
        for rows in map(partial(self.vectors, kind), self.copies(copies)):
            if index is None:
                named = description.format(parts=rows.shape[1] // 4)
                index = faiss.index_factory(rows.shape[1], named, faiss.METRIC_INNER_PRODUCT)
                index.train(rows)
            index.add(rows)
        faiss.write_index(index, str(path := self.folder / "faiss"))
        is_graph = description.startswith("HNSW")
        tuned, name = (index.hnsw, "efSearch") if is_graph else (index, "nprobe")

        def search(setting: int, queries: np.ndarray) -> np.ndarray:
            setattr(tuned, name, setting)
            return index.search(self.vectors(kind, queries), K)[1]

        return Built(search, _BREADTHS if is_graph else _PROBES, path.stat().st_size / index.ntotal)


def run(workload: Workload) -> list[list[str]]:
    saved, fast_scan = Saved(workload.out / "collection.json"), "IVF1024,PQ{parts}x4fsr"
    with tempfile.TemporaryDirectory() as folder:
        items = Items(workload.path, Path(folder))
        builds = {f"a collection, detail={x}": partial(items.collection, x) for x in (1, 4)}
        for name, description in (
            ("IVF-PQ", fast_scan),
            ("RaBitQ", "IVF1024,RaBitQfs"),
            ("HNSW", "HNSW32"),
        ):
            for kind in ("embed", "classifier", "features"):
                builds[f"{kind}, faiss {name}"] = partial(items.faiss, description, kind)
        pair = "a collection, detail=1", "embed, faiss IVF-PQ"
        ratios = saved.get("ratios", lambda: _ratios(items, *(builds[x](COPIES) for x in pair)))
        results = {x: saved.get(x, partial(_sweep, items, y, COPIES)) for x, y in builds.items()}
        _plot(results, workload.out / "collection.png")
        for name in pair:
            title = f"{name}, ten times the items"
            results[title] = saved.get(title, partial(_sweep, items, builds[name], 10 * COPIES))
    header = "index", "setting", "precision@10", "one query, ms", f"{BATCH} queries, ms", "bytes"
    table = [list(header)]
    for name, rows in results.items():
        for setting, precision, one, batch, size in rows:
            cells = f"{setting} {precision:.3f} {1e3 * one:.2f} {1e3 * batch:.0f} {size:.0f}"
            table.append([name, *cells.split()])
    return table + [[name, f"{value:.3f}", *[""] * 4] for name, value in ratios.items()]


def _one_by_one(search: Callable[[np.ndarray], Any], queries: np.ndarray) -> None:
    for query in queries[:BATCH, None]:
        search(query)


def _sweep(items: Items, build: Callable[[int], Built], copies: int) -> list[list[float]]:
    """For each setting: the precision, the seconds for one query and for a batch, and the size."""
    built, rows = build(copies), []
    for setting in built.settings:
        search = partial(built.search, setting)
        precision = items.precision(search(items.queries))
        one = np.median([once(partial(_one_by_one, search, items.queries)) for _ in range(3)])
        batch = np.median([once(partial(search, items.queries[:BATCH])) for _ in range(3)])
        rows.append([setting, precision, one / BATCH, batch, built.size])
    return rows


def _ratios(items: Items, ours: Built, theirs: Built) -> dict[str, float]:
    """Our default beside faiss's fast-scan index of `embed`'s vectors, at two of its settings."""
    own, found = partial(ours.search, None), {}
    scores = {x: items.precision(theirs.search(x, items.queries)) for x in theirs.settings}
    tuned = min(x for x in scores if scores[x] >= max(scores.values()) - _NEAR_ITS_BEST)
    for probes in (max(tuned // 2, 1), tuned):
        searches, title = (own, partial(theirs.search, probes)), f"faiss at {probes} probes"
        singles = (partial(_one_by_one, search, items.queries) for search in searches)
        batches = (partial(search, items.queries[:BATCH]) for search in searches)
        found |= {
            f"our time over {title}, one query": measure(*singles, repeats=21).ratio,
            f"our time over {title}, {BATCH} queries": measure(*batches, repeats=21).ratio,
            f"our precision@10 less {title}": items.precision(own(items.queries)) - scores[probes],
        }
    return found


def _plot(results: dict[str, list[list[float]]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    sides = figure.subplots(1, 2, sharey=True)
    variants = list(dict.fromkeys(name.split(", ")[1] for name in results))
    for name, rows in results.items():
        (kind, variant), (_, precision, *times, _) = name.split(", "), np.transpose(rows)
        style = {"color": _COLOURS[kind], "marker": "oPs^D"[variants.index(variant)]}
        for axes, seconds in zip(sides, times, strict=True):
            axes.semilogx(1e3 * seconds, precision, markersize=5, lw=1, label=name, **style)
    for axes, title in zip(sides, ("one query", f"{BATCH} queries"), strict=True):
        axes.set_xlabel(f"milliseconds for {title}")
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)
    sides[0].set_ylabel("precision@10")
    figure.legend(*sides[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=130, metadata={"Software": None})
