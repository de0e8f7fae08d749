"""Several encoders in one code space: search across views, and keeping stored codes.

python -m benchmarks.code_spaces FOLDER. Each figure is stored as it is measured.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxhash
from benchmarks.saved import Saved, arguments
from benchmarks.scaling import peak_memory
from benchmarks.situations import QUERIES, Situation, seen
from benchmarks.timing import measure
from jaxhash.base.text import markdown_table

FILES = {
    "image": "coco40k-resnet18.npz",
    "text": "coco40k-captions-minilm.npz",
    "CLINC": "clinc150-minilm.npz",
    "CIFAR": "cifar10-resnet18.npz",
}
VIEWS = ("image", "text")
_KERNEL_METHODS = ("s2dhmlr", "s2d-boost", "s2d-refine")
_WAYS = (
    "the old model throughout",
    "trained freely, stored codes kept",
    "trained freely, all encoded again",
    "compatible, stored codes kept",
    "compatible, all encoded again",
    "compatible, with the new classes' items stored before the switch",
)


def coco(folder: Path, seed: int, rows: int) -> tuple[Any, Any, Any, Any]:
    """The training rows' views and labels, and those of the others."""
    data = {view: jaxhash.load_dataset(folder / FILES[view]) for view in VIEWS}
    labels = data["image"].labels
    train, rest = np.split(np.random.default_rng(seed).permutation(len(labels)), [rows])
    parts = [{view: x.features[part] for view, x in data.items()} for part in (train, rest)]
    return parts[0], labels[train], parts[1], labels[rest]


def by_label(folder: Path, method: str, seed: int, **options: Any) -> list[float]:
    """mAP@5000 from image to text, and from text to image."""
    train, labels, others, relevance = coco(folder, seed, 10_000)
    models = jaxhash.fit_views(seed, train, labels, method=method, **options)
    codes = [jaxhash.encode(models[view], others[view]) for view in VIEWS]
    sides = np.split(relevance, [QUERIES])
    return [
        jaxhash.mean_average_precision(x[:QUERIES], y[QUERIES:], *sides, k=5000)
        for x, y in (codes, codes[::-1])
    ]


def by_partner(folder: Path, method: str, seed: int, **options: Any) -> list[float]:
    """Recall@10 of the partner among 5,000 items. It is each query's only relevant item."""
    train, _, others, _ = coco(folder, seed, 30_000)
    models = jaxhash.fit_views(seed, train, bits=128, method=method, **options)
    codes, items = [jaxhash.encode(models[x], others[x][:5000]) for x in VIEWS], np.arange(5000)
    return [
        10 * jaxhash.precision_at_k(x[:QUERIES], y, items[:QUERIES], items, k=10)
        for x, y in (codes, codes[::-1])
    ]


def retrained(data: jaxhash.Dataset, change: str, method: str, seed: int) -> list[float]:
    """The mAP of each of `_WAYS`."""
    case: Situation = seen(data, seed, 10_000)
    queries, items = np.split(case.others, [QUERIES])
    relevance, fit = np.split(case.relevance, [QUERIES]), partial(jaxhash.fit, method=method)

    def is_old(labels: np.ndarray) -> np.ndarray:
        if change == "better features":
            return np.ones(len(labels), bool)
        return labels < 100 if labels.ndim == 1 else ~labels[:, 60:].any(1)

    width = 64 if change == "better features" else items.shape[1]
    known, stored = is_old(case.labels), is_old(relevance[1])
    old = fit(seed, case.features[known, :width], case.labels[known])
    old_codes = jaxhash.encode(old, items[:, :width])
    pairs = [(jaxhash.encode(old, queries[:, :width]), old_codes)]
    for codes in None, (old_codes[stored], relevance[1][stored]):
        new = fit(seed + 100, case.features, case.labels, compatible_with=codes)
        asking, again = jaxhash.encode(new, queries), jaxhash.encode(new, items)
        pairs += [(asking, np.where(stored[:, None], old_codes, again)), (asking, again)]
    late = fit(seed + 100, case.features, case.labels, compatible_with=(old_codes, relevance[1]))
    pairs.append((jaxhash.encode(late, queries), old_codes))
    return [jaxhash.mean_average_precision(*pair, *relevance) for pair in pairs]


def cost(folder: Path, method: str) -> list[float]:
    """The time and the peak memory of two views, each as a multiple of that of one."""
    train, labels, *_ = coco(folder, 0, 30_000)
    fits = [partial(jaxhash.fit_views, 0, x, labels, method=method) for x in _two_and_one(train)]
    ratio, spawn = measure(*fits, repeats=3).ratio, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        two, one = pool.map(partial(_added_memory, folder, method), range(2))
    return [ratio, two / one]


def _two_and_one(views: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    return [views, {"image": views["image"]}]


def _added_memory(folder: Path, method: str, place: int) -> float:
    """By how much a fit raises the peak of a process that holds the data."""
    train, labels, *_ = coco(folder, 0, 30_000)
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = peak_memory()
    jaxhash.fit_views(0, _two_and_one(train)[place], labels, method=method)
    return peak_memory() - before


def main() -> None:
    args = arguments("code_spaces", FILES)
    saved, folder = Saved(args.out), args.folder

    def row(name: str, work: Any, seeds: int = args.seeds) -> list[str]:
        runs = [saved.get(f"{name}, {seed}", partial(work, seed)) for seed in range(seeds)]
        return [name, *(f"{x:.3f}" for x in np.mean(runs, axis=0))]

    table = [["", "image to text", "text to image"]]
    for method in ("mfh", "dlfh", "scm", *_KERNEL_METHODS):
        table.append(row(f"COCO views, {method}", partial(by_label, folder, method)))
    for method in ("mfh", "s2d-open"):
        table.append(row(f"COCO pairs, {method}", partial(by_partner, folder, method)))
    print(markdown_table(table), end="\n\n", flush=True)

    table = [["mAP", *_WAYS]]
    changes = ("CLINC", "new classes"), ("CIFAR", "better features"), ("image", "new classes")
    for name, change in changes:
        data, title = jaxhash.load_dataset(folder / FILES[name]), name.replace("image", "COCO")
        for method in _KERNEL_METHODS[1:]:
            work = partial(retrained, data, change, method)
            table.append(row(f"{title}, {change}, {method}", work))
    print(markdown_table(table), end="\n\n", flush=True)

    table = [["two views against one", "time", "memory"]]
    table += [row(x, lambda _: cost(folder, x), seeds=1) for x in _KERNEL_METHODS[1:]]
    print(markdown_table(table))


if __name__ == "__main__":
    main()
