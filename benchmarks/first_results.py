"""python -m benchmarks.first_results FOLDER: the first ten results, with and without hashing.

It saves each result as it comes, and resumes. FOLDER holds the files that `--help` names.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

import jaxhash
from benchmarks.saved import Saved, arguments
from benchmarks.situations import FILES, QUERIES, Situation, seen, unseen
from jaxhash.base.text import markdown_table
from jaxhash.data.labels import as_labels
from jaxhash.retrieval.ranking import Ranking, hits_among
from jaxhash.store.evaluation import DEPTH, ClassifierSearch, exact_search

METHODS = "s2d-boost", "s2d-refine"
_COPY_NOISE = 0.1  # of the features' deviation


def measure(situation: Situation, method: str, seed: int) -> dict[str, list[float]]:
    """For each search: precision@1, precision@10, and how often a copy finds its original first."""
    queries, database = np.split(situation.others.astype(np.float32), [QUERIES])
    labels = [as_labels(part) for part in np.split(situation.relevance, [QUERIES])]
    noise = np.random.default_rng(seed).standard_normal(queries.shape, np.float32)
    asking = np.vstack([queries, database[:QUERIES] + _COPY_NOISE * database.std() * noise])
    model = jaxhash.fit(seed, situation.features, situation.labels, method=method)

    def scores(rows: np.ndarray) -> list[float]:
        hits = hits_among(rows[:QUERIES, :DEPTH], *labels)  # an exact search gives one more
        copies = rows[QUERIES:, 0] == range(QUERIES)
        return [hits[:, 0].mean(), hits.mean(), copies.mean()]

    found = {}
    if method == METHODS[0]:  # these two take only the features' scaling from the model
        found["floats"] = scores(exact_search(model, asking, database))
        taught = as_labels(situation.labels)
        rows = np.flatnonzero(taught.labelled)
        classifier = ClassifierSearch(model, situation.features[rows], taught[rows])
        found["floats and a classifier"] = scores(classifier.search(asking, database))
    codes, stored = jaxhash.encode(model, asking), jaxhash.encode(model, database)
    by_label = Ranking(codes[:QUERIES], stored, *labels)
    by_row = Ranking(codes[QUERIES:], stored, np.arange(QUERIES), np.arange(len(stored)))
    depths = (by_label, 1), (by_label, 10), (by_row, 1)
    found[f"{method}, codes alone"] = [x.precision(k, "expected").mean() for x, k in depths]
    for detail in (0, 1, 4):
        collection = jaxhash.Collection(model, detail)
        collection.add(database, progress=False)
        found[f"{method}, collection, detail={detail}"] = scores(collection.search(asking)[1])
    collection = jaxhash.Collection(model, trust_labels=True)
    with warnings.catch_warnings():  # that unseen classes are unknown to the model
        warnings.simplefilter("ignore")
        collection.add(database, labels=situation.relevance[QUERIES:], progress=False)
    found[f"{method}, collection, trusted labels"] = scores(collection.search(asking)[1])
    products = jaxhash.embed(model, asking) @ jaxhash.embed(model, database).T
    found[f"{method}, embed"] = scores(
        np.array([np.argsort(-row)[:DEPTH].copy() for row in products])
    )
    return found


def main() -> None:
    files = {name: FILES[name] for name in ("CIFAR", "COCO", "CLINC")}
    args = arguments("first_results", files)
    data = {name: jaxhash.load_dataset(Path(args.folder, file)) for name, file in files.items()}
    draws = {f"{name} fresh": partial(seen, data[name], rows=10_000) for name in data}
    draws["CLINC few"] = partial(seen, data["CLINC"], rows=2000)
    draws["CLINC unseen"] = partial(unseen, data["CLINC"])
    saved, table = Saved(args.out), dict[str, dict[str, np.ndarray]]()
    for method in METHODS:
        for name, draw in draws.items():
            runs = [
                saved.get(f"{name}: {method}, {seed}", lambda: measure(draw(seed), method, seed))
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
