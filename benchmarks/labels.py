"""How well `check_labels` finds wrong labels, and how long it takes beside a default fit.

python -m benchmarks.labels FOLDER, where FOLDER holds CLINC's and CIFAR's features.
"""

from functools import partial

import numpy as np
from sklearn.metrics import average_precision_score

import jaxhash
from benchmarks.saved import arguments
from benchmarks.situations import FILES, mislabelled, rare, seen
from benchmarks.timing import measure
from jaxhash.base.text import markdown_table

_FILES = {name: FILES[name] for name in ("CLINC", "CIFAR")}


def found(data: jaxhash.Dataset, share: float, seed: int) -> list[float]:
    clean = seen(data, seed, 10_000)
    features, labels, *_ = mislabelled(clean, seed, share)
    check, is_wrong = jaxhash.check_labels(features, labels), labels != clean.labels
    return [check.rate, average_precision_score(is_wrong, check.doubt) if share else np.nan]


def main() -> None:
    args, table = arguments("labels", _FILES), [["data", "wrong", "estimated", "AP of the wrong"]]
    for name, file in _FILES.items():
        data = jaxhash.load_dataset(args.folder / file)
        for share in (0, 0.2, 0.4):
            rate, ranking = np.mean([found(data, share, seed) for seed in range(args.seeds)], 0)
            table.append([name, f"{share:.0%}", f"{rate:.1%}", f"{ranking:.3f}"])
    print(markdown_table(table))
    even = seen(data, 0, 59_000)
    fit = partial(jaxhash.fit, 0, *even[:2])
    skewed = partial(jaxhash.fit, 0, *rare(even, 0, False)[:2])
    checking = measure(partial(jaxhash.check_labels, *even[:2]), fit).ratio
    print(f"on 59,000 rows, checking takes {checking:.2f} default fits")
    favouring = measure(skewed, partial(skewed, favour_rare=0)).ratio
    print(f"with rare classes, a fit takes {favouring:.2f} times as long as with favour_rare=0")


if __name__ == "__main__":
    main()
