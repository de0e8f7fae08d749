"""`s2d-refine` as a method: make candidates, score them on held-out rows, and finish the best."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import padded, padded_size, trimmed_size
from jaxhash.base.compiling import SHORT_FIT, jit, short_work
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import sum_by_row
from jaxhash.base.per_view import by_view, directions, each_view, map_views
from jaxhash.base.progress import finished
from jaxhash.methods import refinement
from jaxhash.methods._s2d import boosted, soft
from jaxhash.methods.contract import (
    MemoryEstimate,
    Method,
    Settings,
    Trained,
    choice,
    count,
    non_negative,
    positive,
)
from jaxhash.methods.descent import (
    BATCH,
    default_steps,
    draw_on_host,
    floats_drawn,
    has_few_rows,
    regularisation,
)
from jaxhash.methods.functions import HashFunction
from jaxhash.methods.refinement import SAMPLE, Rows
from jaxhash.methods.training_set import TrainingSet
from jaxhash.retrieval.precision import query_counts, scores_from_counts
from jaxhash.solvers import kernel

MOST_ROWS = 150_000  # the default number of steps visits each of these only twice
_FEWEST_HELD_OUT = 40  # fewer cannot tell two models apart


class HeldOut:
    """A sample of the data in random order, whose last `held` rows are held out.

    Attributes:
        rows: the sample, on this host.
        trained: how many of its rows come before the held-out ones.
        few: whether `has_few_rows`.
    """

    def __init__(self, data: TrainingSet, anchors: int, codewords: np.ndarray | None) -> None:
        numbers = data.sample(MOST_ROWS, ModelDraw.REFINEMENT)
        given = numbers[numbers < len(data) - data.guessed]  # guessed labels cannot judge a model
        held = min(len(given) // 5, max(500, len(given) // 20), 1000)
        self.held = held if held >= _FEWEST_HELD_OUT else 0
        self.trained, self.few = len(numbers) - self.held, has_few_rows(len(given), anchors)
        numbers = np.concatenate(
            [numbers[~np.isin(numbers, given[: self.held])], given[: self.held]]
        )
        self.rows, self._broadcast = data.subset(numbers, same_anchors=True), data.broadcast
        self._labels, self._codewords = self.rows.label_matrix(self.rows.labels), codewords

    def take(self, numbers: Any) -> Rows:
        return Rows(by_view(self.rows.features[numbers], self.rows.widths), self._labels[numbers])

    @cached_property
    def on_device(self) -> Rows:
        """All the rows, padded to a usual size."""
        layout = self.rows.padded
        features, labels = layout.place(self.rows.features), self.rows.place_labels(layout)
        return Rows(by_view(features, self.rows.widths), labels)

    def sample(self, size: int) -> Rows:
        """Of the first `size` rows, on the device. Some may come twice, to fill a usual size."""
        numbers = np.arange(padded_size(min(len(self.rows), SAMPLE))) % size
        return jax.device_put(self.take(numbers))

    def scores(self, function: Any) -> np.ndarray:
        """`(2, held)`: each held-out row's score among trained rows, and among the other held-out.

        A user's database may hold either kind.
        """
        sample = self.sample(self.trained)
        numbers = padded(np.arange(self.trained, len(self.rows)), padded_size(self.held))
        queries = self.take(numbers)
        values = map_views(_values, function, queries.features, sample.features)
        counts = _counts(values, queries.labels, sample.labels, self.held, self._codewords)
        sizes = len(sample.labels), self.held
        by_direction = np.asarray(counts, float)[:, :, : self.held]
        scores = [list(map(scores_from_counts, each, sizes)) for each in by_direction]
        return self._broadcast(np.mean(scores, axis=0))


@jit
def _values(function: Any, queries: Array, sample: Array) -> list[Array]:
    return jnp.split(function(jnp.vstack([queries, sample])), [len(queries)])


@jit
def _counts(values: Any, labels: Any, theirs: Any, held: Array, codewords: Array | None) -> Array:
    """For each direction, the queries' counts among the sample and among the held-out rows."""
    fixed = None if codewords is None else [sum_by_row(x, codewords) for x in (labels, theirs)]
    counts = []
    for (queries, _), (others, sample) in directions(each_view(values), fixed):
        among_trained = query_counts(queries, labels, (sample, theirs))
        database = None if others is queries else (others, labels)
        counts.append([among_trained, query_counts(queries, labels, database, size=held)])
    return jnp.array(counts)


_LITTLE_LEFT = 0.98  # above this score, no other candidate is trained
_DECAY = 0.12
_FEWEST_A_CLASS = 20  # rows: with fewer, gradient descent only overfits
_START_ROWS = 15_000  # more rows would improve the start, but not the refined model
_LARGE_STEPS, _LARGE_RATE = 1000, 2  # with more rows: about as good as 1,200 at the plain rate
_CLEAR_GAIN = 0.05  # more than boosting on all rows would gain over that start
_SOFT_STEPS = 8, 300, 1200  # for each class, and the fewest and most in all
_SOFT_RATE = 4.0  # times the anchors' rate


class _Job(NamedTuple):
    """What every candidate is made from."""

    key: Array
    data: TrainingSet
    split: HeldOut
    bits: int
    steps: int | None
    learning_rate: float
    noise: float
    boosting: Settings

    def boost(self, rows: TrainingSet) -> Any:
        with short_work(len(rows) <= SHORT_FIT):
            return boosted.train(self.key, rows, self.bits, **self.boosting).function


class _Candidate(NamedTuple):
    """A model that has not seen the held-out rows."""

    function: Any
    scores: np.ndarray  # as from `HeldOut.scores`
    finish: Callable[[], HashFunction]  # gives the final model, if this one wins
    history: dict[str, Any]


def train(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    refinement: str,
    steps: int | None,
    learning_rate: float,
    noise: float,
    **boosting: Any,
) -> Trained:
    split = HeldOut(data, boosting["anchors"], boosting.get("codewords"))
    job = _Job(key, data, split, bits, steps, learning_rate, noise, boosting)
    tries_soft = _tries_soft(job, refinement)
    if not split.held:  # soft codewords need no check, as they leave out a row at a time
        function = _soft_codewords(job)[1] if tries_soft else job.boost(data)
        return Trained(function, history={"kept": int(tries_soft), "soft": tries_soft})

    with short_work():  # but for a long descent, and for boosting on many rows
        candidates = list(_candidates(job, tries_soft, tries_descent=refinement != "soft"))
    best = _best(candidates)
    history = {name: x for each in (*candidates, best) for name, x in each.history.items()}
    history["soft"] = isinstance(best.function, soft.SoftHash)
    return Trained(best.finish(), history=history)


def _candidates(job: _Job, tries_soft: bool, tries_descent: bool) -> Iterator[_Candidate]:
    """Yield the candidates, cheapest first, and skip any that are unlikely to win."""
    if tries_soft:
        softened = _softened(job)
        yield softened
        if softened.scores.mean() >= _LITTLE_LEFT:
            return
    rows = min(job.split.trained, _START_ROWS)
    start = _boosted(job, rows)
    yield start
    if not tries_descent or (tries_soft and _has_few_rows_a_class(job.data)):
        return
    if job.boosting["move_anchors"]:  # the descent moves anchors in its own way
        unmoved = job._replace(boosting={**job.boosting, "move_anchors": False})
        descended = _descended(unmoved, _boosted(unmoved, rows), start)
    else:
        descended = _descended(job, start, start)
    yield descended
    if _may_trail_full_boosting(job, start, descended):
        yield _boosted(job, job.split.trained)


def _best(candidates: list[_Candidate]) -> _Candidate:
    """The better of soft codewords and a descent, unless plain boosting clearly leads it."""

    def score(candidate: _Candidate) -> float:
        return candidate.scores.mean()

    best = max(candidates, key=score)
    refined = max((x for x in candidates if x.history["kept"]), key=score, default=best)
    return best if _leads(best.scores, refined.scores) else refined


def _boosted(job: _Job, rows: int) -> _Candidate:
    """`s2d-boost`, on so many of the rows that are not held out."""
    split = job.split
    # A held-out row would skew the scores if it shaped moved anchors, or was one among few rows.
    same_anchors = not (split.few or job.boosting["move_anchors"])
    part = split.rows.subset(np.arange(rows), same_anchors)
    if split.few:
        part.pad_like(job.data)  # so that the final fit compiles nothing
    function = job.boost(part)
    return _Candidate(function, split.scores(function), lambda: job.boost(job.data), {"kept": 0})


def _descended(job: _Job, start: _Candidate, otherwise: _Candidate) -> _Candidate:
    """The best stage of a descent from `start`, or `otherwise` if none is clearly better."""
    split = job.split
    functions, losses = zip(*_stages(job, start.function, split.trained), strict=True)
    scores = np.stack([start.scores, *map(split.scores, functions)])
    kept = int(refinement.best_stage(scores))  # type: ignore[arg-type]
    history = {"loss": np.concatenate(losses), "held_out": scores.mean(2), "kept": kept}
    if not kept:
        return otherwise._replace(history=history)

    def finish() -> HashFunction:
        if not split.few:
            return functions[kept - 1]
        stages = _stages(job, job.boost(job.data), len(split.rows))
        return next(islice(stages, kept - 1, None))[0]

    return _Candidate(functions[kept - 1], scores[kept], finish, history)


def _stages(job: _Job, start: Any, rows: int) -> Iterator[tuple[Any, Array]]:
    """The function and the losses after each stage of a descent on the first `rows` rows."""
    steps, rate = job.steps or default_steps(rows), job.learning_rate
    if job.steps is None and rows > _START_ROWS:
        steps, rate = _LARGE_STEPS, _LARGE_RATE * rate
    per_stage = -(-steps // refinement.STAGES)
    strength = regularisation(len(each_view(start)[0].projection), rows)
    steps = per_stage * refinement.STAGES
    hyper = refinement.Hyperparameters(rate, noise=job.noise * strength, decay=_DECAY * strength)
    generator, sample = job.data.generator(ModelDraw.BATCHES), job.split.sample(rows)
    draws = draw_on_host(generator, (rows, job.data.features.shape[1]), steps)
    state, table = refinement.init(start, sample), jax.device_put(draws.table)
    codewords = job.boosting.get("codewords")
    for first in range(0, steps, per_stage):
        batches = slice(first, first + per_stage)
        drawn = draws.rows[batches], draws.noise[batches], table
        state, function, losses = refinement.run_stage(
            start, state, job.split.on_device, sample, drawn, hyper, steps, codewords
        )
        yield function, losses


def _softened(job: _Job) -> _Candidate:
    checked, final, losses = _soft_codewords(job)
    history = {"loss": losses, "kept": 1}
    return _Candidate(checked, job.split.scores(checked), lambda: final, history)


def _soft_codewords(job: _Job) -> tuple[soft.SoftHash, soft.SoftHash, Array]:
    """The model without the held-out rows, the model with them, and the losses."""
    split, settings = job.split, job.boosting
    numbers = np.arange(len(split.rows))[-soft.MOST_ROWS :]
    size, trained = padded_size(len(numbers)), len(numbers) - split.held
    features = padded(split.rows.features[numbers], size)
    labels = padded(split.rows.labels[numbers].dense().astype(np.float32), size)
    # Stored studies that do not move anchors had held-out rows among those that shape these.
    shaping = trained if settings["move_anchors"] else len(numbers)
    anchors = features[: min(_soft_anchors(job.data, job.bits, settings), trimmed_size(shaping))]
    start = kernel.init(anchors, settings["width"], settings["normalize"])
    found = soft.classify(start, features, labels, trained, shaping)
    generator = job.data.generator(ModelDraw.CODEWORDS)
    steps = job.steps or int(np.clip(_SOFT_STEPS[0] * labels.shape[1], *_SOFT_STEPS[1:]))
    draws = draw_on_host(generator, (trained, labels.shape[1]), steps)  # never a held-out row
    words = generator.standard_normal((labels.shape[1], job.bits), np.float32)
    rate = _SOFT_RATE * job.learning_rate
    return finished(soft.place_codewords(found, labels, words, draws, rate, job.noise), "codewords")


def _tries_soft(job: _Job, refinement: str) -> bool:
    if job.data.views is not job.data or "codewords" in job.boosting:
        if refinement == "soft":
            raise InputError("refinement='soft' cannot take several views or stored codes")
        return False
    possible = _soft_anchors(job.data, job.bits, job.boosting) > 0
    if refinement == "soft" and not possible:
        raise InputError(
            f"{job.data.labels.classes:,} classes are too many for soft codewords with these "
            "anchors: use refinement='descent'"
        )
    return refinement == "soft" or (refinement == "auto" and possible and job.split.few)


def _soft_anchors(data: TrainingSet, bits: int, settings: Settings) -> int:
    """The number of anchors for soft codewords, or zero if there are too many classes."""
    wanted, classes = min(settings["anchors"], len(data)), data.labels.classes
    anchors = soft.affordable_anchors(wanted, data.features.shape[1], classes, bits)
    return anchors if classes <= soft.MOST_CLASSES and 4 * anchors >= wanted else 0


def _has_few_rows_a_class(data: TrainingSet) -> bool:
    sizes = data.class_counts[1]
    return sizes.sum() < _FEWEST_A_CLASS * np.count_nonzero(sizes)


def _leads(boosted: np.ndarray, refined: np.ndarray) -> bool:
    """Whether boosting's scores clearly beat those of soft codewords, or of a descent.

    Those usually serve an untrained database better, and so few queries are noisy. So boosting
    must lead there by a standard error, and overall too.
    """
    lead = boosted[1] - refined[1]
    return boosted.mean() > refined.mean() and lead.mean() >= lead.std() / len(lead) ** 0.5


def _may_trail_full_boosting(job: _Job, start: _Candidate, descended: _Candidate) -> bool:
    """Whether the start saw only some of the rows, and the descent gained little over it."""
    gain = np.mean(descended.scores - start.scores)
    return job.split.trained > _START_ROWS and 0 < gain < _CLEAR_GAIN


def _estimate_memory(data: TrainingSet, bits: int, settings: Settings) -> MemoryEstimate:
    """Boosting, and copies of the sample that is refined on."""
    dimensions, estimate = data.features.shape[1], boosted.estimate_memory(data, bits, settings)
    copies = min(len(data), MOST_ROWS) * 3 * dimensions + floats_drawn(settings["steps"])
    scores = min(len(data), soft.MOST_ROWS) * min(data.labels.classes, soft.MOST_CLASSES)
    return estimate.plus(fixed=copies + 4 * (scores + BATCH * data.labels.classes))


METHOD = Method(
    "S2D-refine",
    train,
    _estimate_memory,
    {
        **{name: option._replace(search=None) for name, option in boosted.BOOSTED.options.items()},
        "learning_rate": positive(0.03, search=(0.01, 0.1)),
        "noise": non_negative(1.0, search=(0.3, 2)),
        "steps": count(None),
        "refinement": choice("auto", "descent", "soft")._replace(added_later=True),
    },
    boosted.BOOSTED.paper,
    choose_rows=boosted.choose_rows,
    history={"loss": np.zeros(0), "held_out": np.zeros((0, 2)), "soft": False},
    views=None,
    takes_codewords=True,
    shards=True,
    streams=True,
)
