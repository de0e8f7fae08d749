"""What a default sweep with `refit=True` gains on new items, over a fit with no tuning.

python -m benchmarks.tuning FOLDER, where FOLDER holds CLINC's and CIFAR's features.
It exits with 1 if any tuned model is more than 0.008 below the untuned one.
"""

import sys
from functools import partial

import numpy as np

import jaxhash
from benchmarks.saved import Saved, arguments
from benchmarks.situations import FILES, Situation, mislabelled, new_items_map, seen
from jaxhash.base.text import markdown_table

_FILES = {name: FILES[name] for name in ("CLINC", "CIFAR")}
_CASES = ((10_000, 0.0), (10_000, 0.2), (10_000, 0.4), (6000, 0.0), (6000, 0.2))  # rows, wrong
_MOST_LOSS = 0.008


def both_scores(situation: Situation, seed: int) -> list[float]:
    given = situation.features, situation.labels
    tuned = jaxhash.tune(*given, seed=seed, refit=True, progress=False).model
    return [new_items_map(model, situation) for model in (jaxhash.fit(seed, *given), tuned)]


def main() -> int:
    args, least = arguments("tuning", _FILES), np.inf
    saved = Saved(args.out)
    table = [["data", "rows", "wrong labels", "untuned", "tuned", "the least gain"]]
    for name, file in _FILES.items():
        data = jaxhash.load_dataset(args.folder / file)
        for rows, share in _CASES:
            scores = []
            for seed in range(args.seeds):
                situation = mislabelled(seen(data, seed, rows), seed, share)
                key = f"{name}, {rows}, {share}, {seed}"
                scores.append(saved.get(key, partial(both_scores, situation, seed)))
            least = min(least, gain := np.diff(scores).min())
            means = (f"{mean:.3f}" for mean in np.mean(scores, 0))
            table.append([name, f"{rows:,}", f"{share:.0%}", *means, f"{gain:+z.3f}"])
    print(markdown_table(table))
    return int(least < -_MOST_LOSS)


if __name__ == "__main__":
    sys.exit(main())
