"""python -m benchmarks.first_results FOLDER: the first ten results, with and without hashing.

It saves each result as it comes, and resumes. FOLDER holds the files named in `situations.FILES`.
"""

from functools import partial
from pathlib import Path

import numpy as np

import jaxhash
from benchmarks.saved import Saved, arguments
from benchmarks.situations import FILES, QUERIES, Situation, seen, unseen
from jaxhash.base.text import markdown_table
from jaxhash.data.labels import as_labels
from jaxhash.retrieval.ranking import Ranking, hits_among
from jaxhash.store.evaluation import exact_search

_COPY_NOISE = 0.1  # of the features' deviation


def measure(situation: Situation, method: str, seed: int) -> dict[str, list[float]]:
    """For each search: precision@1, precision@10, and how often a copy finds its original first."""
    queries, database = np.split(situation.others.astype(np.float32), [QUERIES])
    labels = [as_labels(part) for part in np.split(situation.relevance, [QUERIES])]
    noise = np.random.default_rng(seed).standard_normal(queries.shape, np.float32)
    asking = np.vstack([queries, database[:QUERIES] + _COPY_NOISE * database.std() * noise])
    model = jaxhash.fit(seed, situation.features, situation.labels, method=method)

    def scores(rows: np.ndarray) -> list[float]:
        hits, copies = hits_among(rows[:QUERIES], *labels), rows[QUERIES:, 0] == range(QUERIES)
        return [hits[:, 0].mean(), hits.mean(), copies.mean()]

    if method == "classifier":
        return {"a classifier's top class, then cosine": scores(_by_class(model, asking, database))}
    found = {"floats": scores(exact_search(model, asking, database))}
    codes, stored = jaxhash.encode(model, asking), jaxhash.encode(model, database)
    by_label = Ranking(codes[:QUERIES], stored, *labels)
    by_row = Ranking(codes[QUERIES:], stored, np.arange(QUERIES), np.arange(len(stored)))
    depths = (by_label, 1), (by_label, 10), (by_row, 1)
    found[f"{method}, codes alone"] = [x.precision(k, "expected").mean() for x, k in depths]
    for detail in (0, 1, 4):
        collection = jaxhash.Collection(model, detail)
        collection.add(database, progress=False)
        found[f"{method}, collection, detail={detail}"] = scores(collection.search(asking)[1])
    return found


def _by_class(model: jaxhash.Model, queries: np.ndarray, database: np.ndarray) -> np.ndarray:
    """Items that are predicted to be in the query's class come first, each part by cosine."""
    wanted, held = (np.argmax(model.function.scores(x), 1) for x in (queries, database))
    unit = database / np.linalg.norm(database, axis=1, keepdims=True)
    cosines = queries @ unit.T / np.linalg.norm(queries, axis=1, keepdims=True)
    return np.argsort(-cosines - 2 * np.equal.outer(wanted, held), axis=1)[:, :10]


def main() -> None:
    args = arguments("first_results", FILES)
    data = {name: jaxhash.load_dataset(Path(args.folder, file)) for name, file in FILES.items()}
    draws = {f"{x} fresh": partial(seen, data[x], rows=10_000) for x in ("CIFAR", "CLINC", "COCO")}
    draws["CLINC unseen"] = partial(unseen, data["CLINC"])
    saved, table = Saved(args.out), dict[str, dict[str, np.ndarray]]()
    for name, draw in draws.items():
        for method in ("s2d-boost", "s2d-refine", "classifier"):
            runs = [
                saved.get(f"{name}, {method}, {seed}", lambda: measure(draw(seed), method, seed))
                for seed in range(args.seeds)
            ]
            for search in runs[0]:
                table.setdefault(search, {})[name] = np.mean([run[search] for run in runs], 0)
    rows = [["precision@1 / precision@10", *draws, "copies, CIFAR", "copies, worst other"]]
    for search, cells in table.items():
        precisions = [f"{cell[0]:.3f} / {cell[1]:.3f}" for cell in cells.values()]
        first, *others = (cell[2] for cell in cells.values())
        rows.append([search, *precisions, f"{first:.3f}", f"{min(others):.3f}"])
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
