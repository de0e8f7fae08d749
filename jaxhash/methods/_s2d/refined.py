"""`s2d-refine` as a method: soft codewords or a descent, checked on held-out rows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import padded, padded_size, shared_size, trimmed_size
from jaxhash.base.compiling import SHORT_FIT, jit, short_work
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import sum_by_row
from jaxhash.base.per_view import by_view, directions, each_view, map_views
from jaxhash.base.progress import finished, report_stage
from jaxhash.data.groups import hold_out
from jaxhash.methods import refinement
from jaxhash.methods._s2d import boosted, soft
from jaxhash.methods.define import define_method
from jaxhash.methods.descent import BATCH, default_steps, draw_on_host, floats_drawn, regularisation
from jaxhash.methods.functions import HashFunction
from jaxhash.methods.memory import Memory
from jaxhash.methods.method import Trained
from jaxhash.methods.options import LEARNING_RATE, NOISE, Option, Settings, Steps
from jaxhash.methods.refinement import FEW_ROWS, MANY_ROWS, SAMPLE, START_ROWS, Rows
from jaxhash.methods.training_set import TrainingSet
from jaxhash.retrieval.precision import query_counts, scores_from_counts
from jaxhash.solvers import kernel

MOST_ROWS = 150_000  # the default number of steps visits each of these only twice
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 40, 1000  # fewer cannot tell two models apart


class HeldOut:
    """A sample of the data in random order, whose last `held` rows are held out.

    Attributes:
        rows: the sample, on this host.
        trained: how many of its rows come before the held-out ones.
        few: whether the labelled rows are few.
        groups: the related rows, of which none is both trained on and held out.
    """

    def __init__(self, data: TrainingSet, codewords: np.ndarray | None) -> None:
        numbers = data.sample(MOST_ROWS, ModelDraw.REFINEMENT)
        sample = data.subset(numbers)
        given = np.flatnonzero(numbers < len(data) - data.guessed)  # guesses cannot judge a model
        count = min(len(given) // 5, max(500, len(given) // 20), _MOST_HELD_OUT)
        held, rest = hold_out(
            given, count * (count >= _FEWEST_HELD_OUT), sample.related, len(sample)
        )
        self.held, self.trained, self.few = len(held), len(rest), len(given) < FEW_ROWS
        order = np.concatenate([rest, held])
        self.rows = sample.subset(order, size=shared_size(len(order), data.size))
        self.groups = None if sample.related is None else sample.related[order]
        self._broadcast = data.broadcast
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
        sample, held = self.sample(self.trained), min(self.held, _MOST_HELD_OUT)
        numbers = padded(self.trained + np.arange(held), padded_size(held))
        queries = self.take(numbers)
        groups = (numbers if self.groups is None else self.groups[numbers]).astype(np.int32)
        values = map_views(_values, function, queries.features, sample.features)
        counts = _counts(values, queries.labels, sample.labels, held, groups, self._codewords)
        sizes = len(sample.labels), held
        by_direction = np.asarray(counts, float)[:, :, :held]
        scores = [list(map(scores_from_counts, each, sizes)) for each in by_direction]
        return self._broadcast(np.mean(scores, axis=0))


@jit
def _values(function: Any, queries: Array, sample: Array) -> list[Array]:
    return jnp.split(function(jnp.vstack([queries, sample])), [len(queries)])


@jit
def _counts(
    values: Any, labels: Any, theirs: Any, held: Array, groups: Array, codewords: Array | None
) -> Array:
    """For each direction, the queries' counts among the sample and among the held-out rows."""
    fixed = None if codewords is None else [sum_by_row(x, codewords) for x in (labels, theirs)]
    counts = []
    for (queries, _), (others, sample) in directions(each_view(values), fixed):
        among_trained = query_counts(queries, labels, (sample, theirs))
        own = groups if others is queries else None  # in another view, its partner is a match
        among_held = query_counts(queries, labels, (others, labels), size=held, groups=own)
        counts.append([among_trained, among_held])
    return jnp.array(counts)


_DECAY = 0.12
_FEWEST_A_CLASS = 20  # rows: with fewer, gradient descent only overfits
_LARGE_STEPS, _LARGE_RATE = 1000, 2  # on many rows: about as good as 1,200 at the plain rate
_LITTLE_LEFT = 0.98  # a score above which a refinement is kept with no rival
_CLEAR_GAIN = 0.05  # more than boosting on all rows would gain over that start
_FEW_AN_ANCHOR = 7  # rows: with fewer, a descent fits them far better than it does new ones
_SOFT_STEPS = 8, 300, 1200  # for each class, and the fewest and most in all
_SOFT_RATE = 4.0  # times the anchors' rate


class _Job(NamedTuple):
    """What a refinement is made from."""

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
            return boosted.boost(self.key, rows, self.bits, **self.boosting).function


class _Candidate(NamedTuple):
    """A refined model."""

    scores: np.ndarray  # from `HeldOut.scores`, of a form that has not seen the held-out rows
    finish: Callable[[], HashFunction]  # gives the final model, if this one wins
    history: dict[str, Any]


def _memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    """Boosting, and copies of the sample that is refined on."""
    copies = min(len(data), MOST_ROWS) * 3 * data.features.shape[1]
    scores = min(len(data), soft.MOST_ROWS) * min(data.labels.classes, soft.MOST_CLASSES)
    own = copies + floats_drawn(settings["steps"]) + 4 * (scores + BATCH * data.labels.classes)
    return boosted.memory(data, bits, settings) + Memory(fixed=own)


@define_method(
    "S2D-refine",
    dict.fromkeys(boosted.boost.vmap),  # α, β and λ shape only the start, and are not searched
    name="s2d-refine",
    version="3",
    extends=boosted.boost,
    paper=boosted.boost.paper,
    memory=_memory,
    **boosted.ABILITIES,
)
def refine(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    learning_rate: Annotated[float, Option(LEARNING_RATE, (0.01, 0.1), positive=True)] = 0.03,
    noise: Annotated[float, Option(NOISE, (0.3, 2))] = 1.0,
    steps: Steps = None,
    refinement: Annotated[
        Literal["auto", "descent", "soft"],
        Option('"descent", "soft" for soft codewords, or "auto" to choose'),
    ] = "auto",
    codewords: np.ndarray | None = None,
    **boosting: Any,
) -> Trained:
    split, boosting = HeldOut(data, codewords), boosting | {"codewords": codewords}
    job = _Job(key, data, split, bits, steps, learning_rate, noise, boosting)
    is_soft = _takes_soft(job, refinement)
    history: dict[str, Any] = {"loss": np.zeros(0), "held_out": np.zeros((0, 2))}
    history |= {"kept": 0, "soft": False}
    if not split.held:  # soft codewords need no check, as they leave out a row at a time
        function = _soft_codewords(job)[1] if is_soft else job.boost(data)
        return Trained(function, history=history | {"kept": int(is_soft), "soft": is_soft})

    with short_work():  # but for a long descent, and for boosting on many rows
        refined = _softened(job) if is_soft else _descended(job)
        history |= refined.history
        is_doubtful = history["kept"] and refined.scores.mean() < _LITTLE_LEFT
        if is_doubtful and _leads(split.scores(_rival(job, refined)), refined.scores):
            history |= {"kept": 0, "soft": False}
    return Trained(refined.finish() if history["kept"] else job.boost(data), history=history)


def _boosted(job: _Job, rows: int) -> Any:
    """`s2d-boost`, on so many of the rows that are not held out."""
    size = shared_size(rows, job.data.size or len(job.data))
    return job.boost(job.split.rows.subset(np.arange(rows), size=size))


def _rival(job: _Job, refined: _Candidate) -> Any:
    """Boosting on all the rows that are not held out, unless a descent gained too much for that."""
    rows, stages = job.split.trained, refined.history.get("held_out")
    is_clear = stages is not None and refined.scores.mean() - stages[0].mean() >= _CLEAR_GAIN
    return _boosted(job, min(rows, START_ROWS) if is_clear else rows)


def _descended(job: _Job) -> _Candidate:
    """The best stage of a descent. It is not kept unless it is clearly better than its start."""
    job = job._replace(boosting={**job.boosting, "move_anchors": False})  # it moves them itself
    split = job.split
    functions = [_boosted(job, min(split.trained, START_ROWS))]
    scores, losses = [split.scores(functions[0])], []
    for stage, (function, loss) in enumerate(_stages(job, functions[0], split.trained), 1):
        functions.append(function)
        scores.append(split.scores(function))
        losses.append(loss)
        report_stage(stage, float(scores[-1].mean()))
    kept = int(refinement.best_stage(np.stack(scores)))  # type: ignore[arg-type]

    def finish() -> HashFunction:
        if not split.few:
            return functions[kept]
        stages = _stages(job, job.boost(job.data), len(split.rows))
        return next(islice(stages, kept - 1, None))[0]

    history = {"loss": np.concatenate(losses), "held_out": np.mean(scores, 2), "kept": kept}
    return _Candidate(scores[kept], finish, history)


def _stages(job: _Job, start: Any, rows: int) -> Iterator[tuple[Any, Array]]:
    """The function and the losses after each stage of a descent on the first `rows` rows."""
    steps, rate = job.steps or default_steps(rows), job.learning_rate
    if job.steps is None and rows > MANY_ROWS:
        steps, rate = _LARGE_STEPS, _LARGE_RATE * rate
    per_stage = -(-steps // refinement.STAGES)
    strength = regularisation(len(each_view(start)[0].projection), rows)
    steps = per_stage * refinement.STAGES
    hyper = refinement.Hyperparameters(rate, noise=job.noise * strength, decay=_DECAY * strength)
    generator, sample = job.data.generator(ModelDraw.BATCHES), job.split.sample(rows)
    draws = draw_on_host(generator, (rows, job.data.features.shape[1]), steps)
    state, table = refinement.init(start, sample), jax.device_put(draws.table)
    codewords = job.boosting["codewords"]
    for first in range(0, steps, per_stage):
        batches = slice(first, first + per_stage)
        drawn = draws.rows[batches], draws.noise[batches], table
        state, function, losses = refinement.run_stage(
            start, state, job.split.on_device, sample, drawn, hyper, steps, codewords
        )
        yield function, losses


def _softened(job: _Job) -> _Candidate:
    checked, final, losses = _soft_codewords(job)
    history = {"loss": losses, "kept": 1, "soft": True}
    return _Candidate(job.split.scores(checked), lambda: final, history)


def _soft_codewords(job: _Job) -> tuple[soft.SoftHash, soft.SoftHash, Array]:
    """The model without the held-out rows, the model with them, and the losses."""
    split, settings = job.split, job.boosting
    numbers = np.arange(split.trained + min(split.held, soft.MOST_ROWS // 2))[-soft.MOST_ROWS :]
    size, trained = padded_size(len(numbers)), int(np.sum(numbers < split.trained))
    features = padded(split.rows.features[numbers], size)
    labels = padded(split.rows.labels[numbers].dense().astype(np.float32), size)
    anchors = features[: min(_soft_anchors(job.data, job.bits, settings), trimmed_size(trained))]
    start = kernel.init(anchors, settings["width"], job.data.normalize)
    groups = soft.numbered(split.groups, numbers, size)
    found = soft.classify(start, features, labels, trained, trained, groups)
    generator = job.data.generator(ModelDraw.CODEWORDS)
    steps = job.steps or int(np.clip(_SOFT_STEPS[0] * labels.shape[1], *_SOFT_STEPS[1:]))
    draws = draw_on_host(generator, (trained, labels.shape[1]), steps)  # never a held-out row
    words = generator.standard_normal((labels.shape[1], job.bits), np.float32)
    rate = _SOFT_RATE * job.learning_rate
    placed = soft.place_codewords(found, labels, words, draws, rate, job.noise)
    checked, final, losses = finished(placed, "codewords")
    if (weights := boosted.class_weights(job.data, settings["favour_rare"])) is not None:
        checked, final = (soft.favouring(function, weights) for function in (checked, final))
    return checked, final, losses


def _takes_soft(job: _Job, refinement: str) -> bool:
    """Soft codewords suit few rows. With several labels a row, a descent beats them sooner."""
    if len(job.data.views) > 1 or job.boosting["codewords"] is not None:
        if refinement == "soft":
            raise InputError("refinement='soft' cannot take several views or stored codes")
        return False
    possible = _soft_anchors(job.data, job.bits, job.boosting) > 0
    if refinement == "soft" and not possible:
        raise InputError(
            f"{job.data.labels.classes:,} classes are too many for soft codewords with these "
            "anchors: use refinement='descent'"
        )
    few = (
        job.split.few
        and len(job.data) - job.data.guessed < _FEW_AN_ANCHOR * job.boosting["anchors"]
    )
    suits = few and (job.data.most_labels == 1 or _has_few_rows_a_class(job.data))
    return refinement == "soft" or (refinement == "auto" and possible and suits)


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
