"""The same work on the default device and on the CPU: do the results agree, and how fast is it?"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhash.base.arrays import dot
from jaxhash.base.checks import as_array, as_count
from jaxhash.base.compiling import jit
from jaxhash.base.devices import default_device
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
_FITS: dict[str, dict[str, Any]] = {  # the keywords of each
    "s2d-boost": {},
    "s2d-boost, streamed": {"stream": True},
    "s2d-boost, a small λ": {"lam": 1e-5, "width": 8},  # which needs full float32 throughout
    "s2d-boost, 128 bits": {"bits": 128},  # whose matrices have a low rank
    "s2d-refine": {"method": "s2d-refine"},
    "csq, a head": {"method": "csq"},
}
_MAP_GAP = 0.02  # different rounding changes a fit's mAP about as much as a different seed does
_PRODUCT_GAP = 1e-5  # float32 stays well below this, and TF32 or bfloat16 is far above


class Line(NamedTuple):
    work: str
    seconds: float  # or 0, if only the results are compared
    cpu_seconds: float
    measure: str  # what the difference is of
    difference: float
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
    calls = as_count(calls, "the number of calls")
    rows = as_count(rows, "the number of rows", 100, 10**6)
    return check(dataset or made_up(rows), default_device(), calls)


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

    def both(work: Callable[..., Any], *inputs: Any) -> tuple[tuple[float, float], Any]:
        """The seconds and the result on each device, with the `inputs` placed there beforehand."""
        outcomes = []
        for place in (device, cpu):
            with jax.default_device(place):
                call = partial(work, *jax.device_put(jax.device_get(inputs)))
                result = jax.device_get(call())
                outcomes.append((median_seconds(call, calls), result))
        seconds, results = zip(*outcomes, strict=True)
        return seconds, results

    labels = as_labels(dataset.labels)
    split = make_split(labels, seed=0)
    queries, rows = dataset.features[split.query], dataset.features[split.train]
    relevance = labels[split.query], labels[split.train]
    train = partial(fit, 0, rows, relevance[1], progress=False)

    def score(model: Any) -> float:
        return mean_average_precision(encode(model, queries), encode(model, rows), *relevance)

    square = np.random.default_rng(0).standard_normal((MATMUL_SIDE, MATMUL_SIDE), np.float32)
    seconds, products = both(jit(dot), square, square)
    gap = np.linalg.norm(products[0] - products[1]) / np.linalg.norm(products[1])
    yield Line("a matmul", *seconds, "its size", float(gap), _PRODUCT_GAP)
    for name, keywords in _FITS.items():
        seconds, models = both(partial(train, **keywords))
        yield Line(
            f"fit, {name}", *seconds, "mAP", abs(score(models[0]) - score(models[1])), _MAP_GAP
        )

    model, again = train(), train()
    seconds, codes = both(lambda placed: encode(placed, rows), model)
    yield Line("encode", *seconds, "bits", _share_of_bits(*codes), 1e-3)
    yield Line("the same seed again", 0, 0, "bits", _share_of_bits(codes[0], encode(again, rows)))
    asking, database = encode(model, queries), codes[1]
    # On a CPU, `search` is quickest on NumPy's view of the array.
    seconds, found = both(lambda x: search(asking, as_array(x, "codes", in_place=True)), database)
    yield Line("search", *seconds, "results", np.mean(np.array(found[0]) != np.array(found[1])))
    for ties in ("expected", "index"):
        metric = partial(mean_average_precision, ties=ties)
        seconds, maps = both(lambda x, metric=metric: metric(asking, x, *relevance), database)
        yield Line(f"mAP, ties by {ties}", *seconds, "mAP", abs(maps[0] - maps[1]), 1e-5)


def _share_of_bits(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.unpackbits(first ^ second).mean())
