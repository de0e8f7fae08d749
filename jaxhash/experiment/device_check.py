"""The same work on the default device and on the CPU: do the results agree, and how fast is it?"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhash.base.checks import as_count
from jaxhash.base.errors import InputError
from jaxhash.data import Dataset
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.models.fitting import fit
from jaxhash.models.model import encode
from jaxhash.retrieval import mean_average_precision, search


def once(work: Callable[[], Any]) -> float:
    """Seconds, until the devices have finished."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def median_seconds(work: Callable[[], Any], calls: int = 3) -> float:
    """The median time of several calls. The caller should run the work once first."""
    return median(once(work) for _ in range(calls))


MATMUL_SIDE = 4096
# Different rounding changes a fit's mAP about as much as a different seed does.
_FITS = {"s2dhmlr": 0.02, "s2d-boost": 0.02, "s2d-refine": 0.02}


class Line(NamedTuple):
    work: str
    seconds: float
    cpu_seconds: float
    measure: str = ""  # what the difference is of
    difference: float = 0
    allowed: float = 0

    @property
    def agrees(self) -> bool:
        return self.difference <= self.allowed


def check_device(
    dataset: Dataset | None = None, *, rows: int = 60_000, calls: int = 3
) -> Iterator[Line]:
    """Run training, encoding, search and scoring on JAX's default device and on the CPU.

    Args:
        dataset: features and labels. By default, some are made up.
        rows: how many rows to make up.
        calls: how many calls to time after the first. Their median is reported.

    Returns:
        An iterator that measures one kind of work at a time. Each result has the `work`'s name,
        its `seconds` and `cpu_seconds`, and whether the two devices' results `agrees`.

    Raises:
        InputError: the data has no labels, or JAX has no CPU to compare with.

    >>> [line.work for line in check_device() if not line.agrees]  # doctest: +SKIP
    []
    """
    calls, rows = (
        as_count(calls, "the number of calls"),
        as_count(rows, "the number of rows", 100, 10**6),
    )
    return check(dataset or made_up(rows), jax.devices()[0], calls)


def made_up(rows: int) -> Dataset:
    """Ten overlapping classes of 512 features, as an image network gives them."""
    generator = np.random.default_rng(0)
    labels, centres = generator.integers(10, size=rows), generator.normal(0, 0.15, (10, 512))
    noise = generator.standard_normal((rows, 512), np.float32)
    return Dataset(centres.astype(np.float32)[labels] + noise, labels)


def check(dataset: Dataset, device: Any, calls: int) -> Iterator[Line]:
    """Yield the result for each kind of work as soon as it is measured."""
    if dataset.labels is None:
        raise InputError("the data has no labels")
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("JAX has no CPU to compare with: unset JAX_PLATFORMS") from None

    def both(work: Callable[[], Any]) -> tuple[tuple[float, float], Any]:
        outcomes = []
        for place in (device, cpu):
            with jax.default_device(place):
                result = jax.device_get(work())
                outcomes.append((median_seconds(work, calls), result))
        seconds, results = zip(*outcomes, strict=True)
        return seconds, results

    labels = as_labels(dataset.labels)
    split = make_split(labels, seed=0)
    queries, rows = dataset.features[split.query], dataset.features[split.train]
    relevance = labels[split.query], labels[split.train]

    def score(model: Any) -> float:
        return mean_average_precision(encode(model, queries), encode(model, rows), *relevance)

    square = np.ones((MATMUL_SIDE, MATMUL_SIDE), np.float32)
    yield Line("a matmul", *both(partial(jax.numpy.matmul, square, square, precision="highest"))[0])
    for method, allowed in _FITS.items():
        seconds, models = both(partial(fit, 0, rows, relevance[1], method=method))
        gap = abs(score(models[0]) - score(models[1]))
        yield Line(f"fit, {method}", *seconds, "mAP", gap, allowed)

    seconds, codes = both(partial(encode, models[1], rows))
    yield Line("encode", *seconds, "bits", np.unpackbits(codes[0] ^ codes[1]).mean(), 1e-3)
    asking, database = encode(models[1], queries), codes[1]
    seconds, found = both(lambda: search(asking, jax.device_put(database)))
    wrong = np.mean(np.array(found[0]) != np.array(found[1]))
    yield Line("search", *seconds, "results", wrong, 0)
    for ties in ("expected", "index"):
        seconds, maps = both(
            partial(mean_average_precision, asking, database, *relevance, ties=ties)
        )
        yield Line(f"mAP, ties by {ties}", *seconds, "mAP", abs(maps[0] - maps[1]), 1e-5)
