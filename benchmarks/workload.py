"""The data under the CIFAR protocol: 1,000 queries, and the rest to train on and to search."""

from functools import cached_property
from pathlib import Path

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split

BITS = 32


class Workload:
    def __init__(self, path: str, out: Path) -> None:
        data = jaxhash.load_dataset(path)
        assert data.labels is not None
        split = make_split(as_labels(data.labels), seed=0)
        self.path, self.out = path, out
        self.features, self.labels = data.features[split.train], data.labels[split.train]
        self.queries, self.query_labels = data.features[split.query], data.labels[split.query]

    @cached_property
    def model(self) -> jaxhash.Model:
        return jaxhash.fit(0, self.features, self.labels, bits=BITS)
