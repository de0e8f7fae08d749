"""One side of `revision`. It runs with whichever jaxhash it imports."""

import json
import sys
import time

import jax
import numpy as np

import jaxhash

method, data, (rows, labelled, seed) = *sys.argv[1:3], map(int, sys.argv[3:])
dataset = jaxhash.load_dataset(data)
order = np.random.default_rng(seed).permutation(len(dataset.features))
features, truth = dataset.features[order], dataset.labels[order]
labels = truth
if labelled < rows:
    labels = (truth[:, None] == np.unique(truth)) & (np.arange(len(truth)) < labelled)[:, None]

calls, figures = {"first call": rows, "again": rows, "with 3 rows fewer": rows - 3}, {}
for name, count in list(calls.items())[: 3 if rows < 10_000 else 2]:
    start = time.perf_counter()
    model = jaxhash.fit(seed, features[:count], labels[:count], method=method)
    jax.block_until_ready(model)
    figures[name] = time.perf_counter() - start

codes, queries = jaxhash.encode(model, features), max(rows, len(truth) - 1000)
parts = *np.split(codes, [queries])[::-1], *np.split(truth, [queries])[::-1]
print(json.dumps(figures | {"mAP": jaxhash.mean_average_precision(*parts)}))
