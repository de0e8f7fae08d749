"""python -m benchmarks.tables: the default scaling against raw and standardised columns.

It saves each result as it comes, and resumes. The tables come with scikit-learn, or are synthetic.
"""

import argparse
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from sklearn import datasets
from sklearn.model_selection import KFold

import jaxhash
from benchmarks.saved import Saved
from jaxhash.base.text import markdown_table

_FOLDS = 4
_METHODS = ("s2d-boost", "s2d-open", "sdh", "cosdish", "csq", "pca-itq")

Table = tuple[np.ndarray, np.ndarray]


def tables() -> Iterator[tuple[str, Table]]:
    generator = np.random.default_rng(1)
    labels = generator.integers(10, size=1000)
    signal = 0.6 * generator.normal(size=(10, 54))[labels] + generator.normal(size=(1000, 54)) + 3
    large = generator.lognormal([13, 12, 14, 8], 0.6, (1000, 4))
    yield "Mixed units (synthetic)", (np.hstack([signal * np.logspace(-3, 2, 54), large]), labels)
    for name in ("wine", "breast_cancer", "iris", "digits"):
        features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        name = name.replace("_", " ").capitalize()
        yield name, (features, labels)
        if name in ("Wine", "Digits"):
            marked, heavy = features.copy(), generator.lognormal(3, 3, len(labels))
            marked[generator.random(len(labels)) < 0.1, 12] = -9999
            yield f"{name}, a tenth of a column −9999", (marked, labels)
            yield f"{name}, with a heavy-tailed column", (np.c_[features, heavy], labels)


def scores(table: Table, method: str) -> list[list[float]]:
    """mAP and a collection's precision@10, for raw columns, z-scores and the default."""
    (features, labels), found = table, []
    folds = KFold(_FOLDS, shuffle=True, random_state=0).split(features)
    for seed, (train, test) in enumerate(folds):
        deviations = features[train].std(0)
        z_scores = (features - features[train].mean(0)) / np.where(deviations > 0, deviations, 1)
        for rows, standardize in ((features, False), (z_scores, False), (features, "auto")):
            model = jaxhash.fit(
                seed, rows[train], labels[train], method=method, standardize=standardize
            )
            codes, known = jaxhash.encode(model, rows), (labels[test], labels[train])
            first = jaxhash.first_results(model, rows[test], rows[train], *known)["collection"]
            found.append(
                [jaxhash.mean_average_precision(codes[test], codes[train], *known), first[1]]
            )
    return np.reshape(found, (_FOLDS, 3, 2)).mean(0).T.tolist()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables")
    parser.add_argument("--methods", nargs="+", default=_METHODS)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks/tables.json"))
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    saved = Saved(args.out)
    rows = [["raw / standardised / default", *args.methods, f"a collection of {args.methods[0]}"]]
    for name, table in tables():
        jax.clear_caches()  # hundreds of compiled programs would exhaust Linux's memory mappings
        found = [saved.get(f"{name}: {x}", lambda: scores(table, x)) for x in args.methods]
        cells = [*(each[0] for each in found), found[0][1]]
        rows.append([name, *(" / ".join(f"{x:.2f}" for x in cell) for cell in cells)])
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
