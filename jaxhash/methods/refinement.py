"""Refinement: train a kernel hash function's anchors, width and projection on a retrieval loss.

Measured from the data's centre, in units of the kernel's width, an anchor a gives a row x the
value `exp(g (x·a − ‖x‖²/2))` times a factor of the anchor's own. We standardise each value over
the batch, which removes that factor and lets anchors move far. The result is again a `KernelHash`
of the same size, so encoding costs what it did.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from jaxhash.base.arrays import Key, Scalar, dot, padded, sign, threefry
from jaxhash.base.checks import is_traced
from jaxhash.base.compiling import jit, short_work, usual_settings
from jaxhash.base.label_matrix import LabelMatrix, class_sizes, sum_by_class, sum_by_row
from jaxhash.base.per_view import PerView, by_view, directions, each_view, map_views
from jaxhash.base.progress import tracked
from jaxhash.base.scaling import scale_rows
from jaxhash.methods._s2d.losses import class_loss, ranking_loss
from jaxhash.methods.descent import adam, draw
from jaxhash.methods.functions import KernelHash
from jaxhash.retrieval.precision import query_scores
from jaxhash.solvers.subspace import strongest_directions

__all__ = ["Hyperparameters", "Info", "KernelHash", "Rows", "State", "init", "run", "run_stage"]

STAGES = 4  # each ends with a check on the held-out rows
SAMPLE = 4096  # training rows that give statistics and serve as the database
FEW_ROWS = 7000  # with fewer, soft codewords may serve, and a descent is repeated on all rows
START_ROWS = 10_000  # more rows would improve the start, but not the refined model
MANY_ROWS = 15_000  # with more, the usual number of steps no longer grows
_STEPS_AT_ONCE = 100  # in one program
_SHORT_DESCENT = 600  # steps, which take less time than their compilation
_DAMPING = 0.3  # directions of less variance are not amplified further
_WHITENED = 96  # directions: the others have less variance than that
_DRIFT = 0.1  # the weight of staying near given codes
_MARGIN = 1.5  # standard errors by which a stage must beat the start


class Hyperparameters(NamedTuple):
    """The rates, noise and decay of a refinement. Changing them needs no new compilation.

    Attributes:
        anchor_rate: Adam's peak rate for the anchors.
        projection_rate: the same for the projection.
        noise: added to the rows, relative to their spread.
        decay: of the anchors, towards the centre.

    >>> Hyperparameters(noise=0.5, decay=0.1)  # for few rows, which need regularising
    Hyperparameters(anchor_rate=0.03, projection_rate=0.12, noise=0.5, decay=0.1)
    """

    anchor_rate: Scalar = 0.03
    projection_rate: Scalar = 0.12
    noise: Scalar = 0.3
    decay: Scalar = 0.04


class Rows(NamedTuple):
    """Items, in random order, and their labels.

    Attributes:
        features: the items, as the hash function takes them. `run_stage` takes a tuple of views.
        labels: in 0/1.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> rows = Rows(data.features, jax.nn.one_hot(data.labels, 10))
    >>> held_out = jax.tree.map(lambda array: array[-300:], rows)  # for `run`
    >>> held_out.features.shape, held_out.labels.shape
    ((300, 64), (300, 10))
    """

    features: PerView[Float[Array, "items features"]]
    labels: LabelMatrix


class Info(NamedTuple):
    """What a refinement reports.

    Attributes:
        loss: at each step.
        held_out: the start's scores and then each stage's, against trained and untrained rows.
        kept: the stage that is given back, from 1, or 0 for the start.

    >>> from jaxhash.solvers import kernel
    >>> features = jax.random.normal(jax.random.key(0), (600, 3))
    >>> rows = Rows(features, jax.nn.one_hot(features.argmax(1), 3))
    >>> start = KernelHash(kernel.init(features[:20]), jnp.eye(20, 8), jnp.zeros(8))
    >>> train, held_out = Rows(*(x[:500] for x in rows)), Rows(*(x[500:] for x in rows))
    >>> _, info = run(jax.random.key(1), start, train, held_out, Hyperparameters(), steps=40)
    >>> scores = info.held_out.mean(1)
    >>> bool(scores[info.kept] > scores[0])  # did refinement improve on the start?
    True
    """

    loss: Float[Array, " steps"]
    held_out: Float[Array, "checks 2"]
    kept: Int[Array, ""]


class _Unknowns(NamedTuple):
    anchors: Float[Array, "anchors features"]
    log_sharpness: Float[Array, ""]  # log g
    projection: Float[Array, "anchors bits"]  # from standardised values
    intercept: Float[Array, " bits"]
    class_codes: Float[Array, "bits classes"]


class State(NamedTuple):
    """What a step changes.

    Attributes:
        unknowns: the anchors, the width and the projection, in the units of the descent.
        optimiser: AdamW's moments, and the number of steps taken.

    >>> from jaxhash.solvers import kernel
    >>> start = KernelHash(kernel.init(jnp.eye(2)), jnp.eye(2), jnp.zeros(2))
    >>> init(start, Rows(jnp.eye(2), jnp.eye(2))).unknowns.anchors.shape
    (2, 2)
    """

    unknowns: _Unknowns
    optimiser: optax.OptState


class Stage(NamedTuple):
    """What stays the same through a stage: the noise's scale, and a whitening of the projection.

    The kernel values are strongly correlated, so the projection descends in a whitened basis. That
    is `(covariance + damping)^(−1/2)`, with all but the strongest directions taken as equal.
    """

    spread: Float[Array, ""]  # of the rows
    usual: Float[Array, ""]  # the factor of most directions
    excess: Float[Array, "anchors strong"]  # the strongest directions, times their own less that
    directions: Float[Array, "strong anchors"]

    def whiten(self, matrix: Array) -> Array:
        return self.usual * matrix + dot(self.excess, dot(self.directions, matrix))


@jit
def init(start: PerView[KernelHash], sample: Rows) -> PerView[State]:
    """The first state.

    The start's codes are refitted with small weights, so that they do not change much when the
    anchors first move.

    Args:
        start: the function to refine, or a tuple with one for each view.
        sample: a few thousand training rows.

    Returns:
        The state for `run_stage`, or one for each view.

    >>> from jaxhash.solvers import kernel
    >>> start = KernelHash(kernel.init(jnp.eye(2)), jnp.ones((2, 8)), jnp.zeros(8))
    >>> init(start, Rows(jnp.eye(2), jnp.eye(2))).unknowns.projection.shape
    (2, 8)
    """
    return map_views(partial(_init_view, labels=sample.labels), start, sample.features)


def _init_view(start: KernelHash, features: Array, labels: LabelMatrix) -> State:
    anchors = (start.kernel.anchors - start.kernel.origin) * jnp.sqrt(2 * start.kernel.gamma)
    codes = sign(start(features))
    sizes = jnp.maximum(class_sizes(labels), 1)
    class_codes = sum_by_class(labels, codes).T / sizes[None]
    zero = jnp.zeros((), codes.dtype)
    unknowns = _Unknowns(anchors, zero, start.projection, codes.mean(0), class_codes)
    hidden = _hidden(unknowns, _coordinates(start, features))
    gram = dot(hidden.T, hidden) / len(hidden) + _DAMPING * jnp.eye(len(anchors), dtype=codes.dtype)
    projection = cho_solve(cho_factor(gram), dot(hidden.T, codes) / len(hidden))
    unknowns = unknowns._replace(projection=projection)
    return State(unknowns, _optimiser(1, 0.0).init(unknowns))


@jit
def begin_stage(start: KernelHash, state: State, sample: Array) -> Stage:
    """From the kernel values that the sample has now."""
    rows = _coordinates(start, sample[: SAMPLE // 2])
    hidden = _hidden(state.unknowns, rows)
    items, anchors = hidden.shape
    axes, strengths = strongest_directions(hidden, min(_WHITENED, items, anchors))
    variances = jnp.maximum(strengths / items, 0)
    others = jnp.maximum(anchors - variances.sum(), 0) / max(anchors - len(variances), 1)
    usual = lax.rsqrt(others + _DAMPING)
    excess = axes * (lax.rsqrt(variances + _DAMPING) - usual)
    return Stage(jnp.sqrt(jnp.mean(rows**2)), usual, excess, axes.T)


def step(
    start: PerView[KernelHash],
    state: PerView[State],
    stage: PerView[Stage],
    batch: Rows,
    noise: PerView[Float[Array, "batch features"]],
    hyper: Hyperparameters,
    steps: Array | int,
    codewords: Float[Array, "classes bits"] | None = None,
) -> tuple[Any, Float[Array, ""]]:
    """One of `steps` steps of AdamW, and its loss. `noise` is standard normal.

    Several views learn to retrieve one another. With `codewords`, they retrieve those too.
    """

    def noisy(start: KernelHash, stage: Stage, features: Array, noise: Array) -> Array:
        return _coordinates(start, features) + hyper.noise * stage.spread * noise

    def update(state: State, stage: Stage, gradient: _Unknowns) -> State:
        gradient = gradient._replace(projection=stage.whiten(gradient.projection))
        adamw = _optimiser(steps, hyper.decay)
        change, optimiser = adamw.update(gradient, state.optimiser, state.unknowns)
        projection = stage.whiten(change.projection) / len(change.projection) ** 0.5
        rates = _Unknowns._make([hyper.anchor_rate, 1e-3, hyper.projection_rate, 1e-2, 1e-2])
        change = jax.tree.map(jnp.multiply, rates, change._replace(projection=projection))
        return State(optax.apply_updates(state.unknowns, change), optimiser)

    rows = map_views(noisy, start, stage, batch.features, noise)
    unknowns = map_views(lambda state: state.unknowns, state)
    loss, gradient = jax.value_and_grad(_loss)(unknowns, rows, batch.labels, codewords)
    return map_views(update, state, stage, gradient), loss


@jit
def as_function(start: KernelHash, state: State, sample: Array) -> KernelHash:
    """Undo the change of units, and fold the sample's statistics into the function."""
    old, unknowns = start.kernel, state.unknowns
    sharpness = jnp.exp(unknowns.log_sharpness)
    exponents = _exponents(unknowns, _coordinates(start, sample))
    peaks = exponents.max(0)
    values = jnp.exp(exponents - peaks)
    moved = old._replace(
        anchors=old.origin + unknowns.anchors * lax.rsqrt(2 * old.gamma),
        gamma=sharpness * old.gamma,
        log_scale=sharpness * jnp.sum(unknowns.anchors**2, axis=1) / 2 - peaks,
        mean=values.mean(0),
    )
    projection = unknowns.projection / _spread(values - moved.mean)[:, None]
    return KernelHash(moved, projection, unknowns.intercept)


@usual_settings
def run_stage(
    start: PerView[KernelHash],
    state: PerView[State],
    train: Rows,
    sample: Rows,
    draws: tuple[Array, Array, Array],
    hyper: Hyperparameters,
    steps: int,
    codewords: Float[Array, "classes bits"] | None = None,
) -> tuple[PerView[State], PerView[KernelHash], Float[Array, " batches"]]:
    """One stage of the descent. Both `run` and `jaxhash.fit` call this four times.

    Outside `jit` it runs a hundred steps at a time, so that Ctrl-C can stop it in between.

    Args:
        start: as given to `init`.
        state: from `init`, or the last stage.
        train: the rows to descend on.
        sample: as given to `init`.
        draws: the batches' row numbers `(batches, size)`, as many row numbers into a table of
            standard normal noise, and that table, which is as wide as the features of all views.
        hyper: the rates, the noise and the decay.
        steps: the batches of all stages, over which the rate rises and falls.
        codewords: stored codes, one for each class, that the new codes must retrieve too.

    Returns:
        The new state, its hash function, and each batch's loss.

    >>> from jaxhash.solvers import kernel
    >>> features = jax.random.normal(jax.random.key(0), (100, 3))
    >>> rows = Rows(features, jax.nn.one_hot(features.argmax(1), 3))
    >>> start = KernelHash(kernel.init(features[:20]), jnp.eye(20, 8), jnp.zeros(8))
    >>> batches = jnp.tile(jnp.arange(100), (10, 1))
    >>> draws = batches, batches, jnp.zeros((100, 3))  # all rows each time, and no noise
    >>> losses = run_stage(start, init(start, rows), rows, rows, draws, Hyperparameters(), 10)[2]
    >>> bool(losses[-1] < losses[0])
    True
    """
    *numbers, table = draws
    stage, count = map_views(begin_stage, start, state, sample.features), len(numbers[0])
    fixed = start, stage, jax.device_put(train), jax.device_put(table), hyper, steps, codewords
    if is_traced(state, numbers, fixed):
        state, losses = _take_steps(state, numbers, count, *fixed)
    else:
        pieces = []
        with short_work(steps <= _SHORT_DESCENT):
            for first in tracked(range(0, count, _STEPS_AT_ONCE), "refining", "hundred steps"):
                some = [x[first : first + _STEPS_AT_ONCE] for x in numbers]
                filled = [padded(x, _STEPS_AT_ONCE) for x in some]  # so one program serves all
                state, losses = _take_steps(state, filled, len(some[0]), *fixed)
                pieces.append(losses)
                jax.block_until_ready(pieces[-2:-1])  # the device stays one piece ahead
        losses = np.concatenate(pieces)[:count]
    return state, map_views(as_function, start, state, sample.features), losses


@jit
def _take_steps(
    state: PerView[State],
    numbers: list[Array],
    count: Array | int,
    start: PerView[KernelHash],
    stage: PerView[Stage],
    train: Rows,
    table: Array,
    *settings: Any,
) -> tuple[PerView[State], Array]:
    """A `step` for each of the first `count` batches. The `settings` are its last arguments."""
    widths = [features.shape[1] for features in each_view(train.features)]
    rows, noise_rows = map(jnp.asarray, numbers)

    def advance(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        batch = jax.tree.map(lambda array: array[rows[index]], train)
        noise = by_view(table[noise_rows[index]], widths)
        state, loss = step(start, carry[0], stage, batch, noise, *settings)
        return state, carry[1].at[index].set(loss)

    losses = jnp.zeros(len(rows), each_view(stage)[0].spread.dtype)
    return lax.fori_loop(0, count, advance, (state, losses))


def best_stage(checks: Float[Array, "checks databases queries"]) -> Array:
    """The best stage, if it clearly beats the start and loses with neither database, or else 0."""
    best = 1 + checks[1:].mean((1, 2)).argmax()
    gains = checks[best] - checks[0]
    error = gains.mean(0).std() / gains.shape[1] ** 0.5
    return best * ((gains.mean() > _MARGIN * error) & (gains.mean(1) > error).all())


@partial(jit, static_argnames="steps")
def run(
    key: Key,
    start: KernelHash,
    train: Rows,
    held_out: Rows,
    hyper: Hyperparameters,
    steps: int = 1200,
) -> tuple[KernelHash, Info]:
    """Descend a smooth mAP in four stages, each of which ends with a check on held-out rows.

    Args:
        key: draws the batches and the noise.
        start: the function to refine. If it was fitted to `held_out`, the checks favour it.
        train: the rows to descend on.
        held_out: the rows that choose a stage.
        hyper: the rates, the noise and the decay.
        steps: batches of 256 rows, over all stages.

    Returns:
        The stage that retrieves best, or `start` if none is clearly better, and the report.

    >>> from jaxhash.solvers import kernel
    >>> features = jax.random.normal(jax.random.key(0), (600, 3))
    >>> rows = Rows(features, jax.nn.one_hot(features.argmax(1), 3))
    >>> start = KernelHash(kernel.init(features[:20]), jnp.eye(20, 8), jnp.zeros(8))
    >>> train, held_out = Rows(*(x[:500] for x in rows)), Rows(*(x[500:] for x in rows))
    >>> function, info = run(jax.random.key(1), start, train, held_out, Hyperparameters(), steps=40)
    >>> function.projection.shape, bool(info.kept)
    ((20, 8), True)
    """
    per_stage, train = -(-steps // STAGES), jax.tree.map(jnp.asarray, train)
    steps, sample = per_stage * STAGES, jax.tree.map(lambda array: array[:SAMPLE], train)
    rows, noise, table = draw(
        threefry(key), each_view(train.features)[0].shape, steps, start.projection.dtype
    )

    def advance(state: PerView[State], numbers: tuple[Array, Array]) -> tuple[PerView[State], Any]:
        state, *results = run_stage(start, state, train, sample, (*numbers, table), hyper, steps)
        return state, results

    def check(function: KernelHash) -> Array:
        """Score against both trained and untrained rows, since a database may hold either."""
        queries, trained = (function(each_view(x.features)[0]) for x in (held_out, sample))
        score = partial(query_scores, queries, held_out.labels)
        return jnp.stack([score((trained, sample.labels)), score()])

    drawn = rows.reshape(STAGES, per_stage, -1), noise.reshape(STAGES, per_stage, -1)
    _, (functions, losses) = lax.scan(advance, init(start, sample), drawn)
    functions = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), start, functions)
    checks = lax.map(check, functions)
    kept = best_stage(checks)
    function = jax.tree.map(lambda stages: stages[kept], functions)
    return function, Info(losses.ravel(), checks.mean(2), kept)


def _optimiser(steps: Array | int, decay: Scalar) -> optax.GradientTransformation:
    return adam(steps, 1.0, decay, _Unknowns._make(x == "anchors" for x in _Unknowns._fields))


def _loss(unknowns: Any, rows: Any, labels: LabelMatrix, codewords: Array | None) -> Array:
    values = each_view(map_views(_values, unknowns, rows))
    views = [jnp.tanh(x) for x in values]
    fixed = None if codewords is None else sign(sum_by_row(labels, codewords))
    ranking = _mean(ranking_loss(x, labels, y) for x, y in directions(views, fixed))
    class_codes = _mean(x.class_codes for x in each_view(unknowns))
    classes = _mean(class_loss(codes, labels, class_codes) for codes in views)
    saturation = _mean(jnp.mean(x**2) for x in values)  # a saturated bit has no gradient
    drift = 0 if fixed is None else _mean(jnp.mean((codes - fixed) ** 2) for codes in views)
    return ranking + 0.03 * classes + 0.005 * saturation + _DRIFT * drift


def _mean(terms: Iterable[Array]) -> Array:
    return jnp.stack(list(terms)).mean(0)


def _values(unknowns: _Unknowns, rows: Array) -> Array:
    centred = _centred(unknowns, rows)  # scaling the projection is cheaper than scaling these
    return dot(centred, unknowns.projection / _spread(centred)[:, None]) + unknowns.intercept


def _coordinates(start: KernelHash, features: Array) -> Array:
    rows = scale_rows(features, start.kernel.normalize) - start.kernel.origin
    return rows * jnp.sqrt(2 * start.kernel.gamma)


def _exponents(unknowns: _Unknowns, rows: Array) -> Array:
    closeness = dot(rows, unknowns.anchors.T) - jnp.sum(rows**2, axis=1, keepdims=True) / 2
    return jnp.exp(unknowns.log_sharpness) * closeness


def _spread(centred: Array) -> Array:
    return jnp.sqrt(jnp.mean(centred**2, axis=0) + 1e-10)


def _centred(unknowns: _Unknowns, rows: Array) -> Array:
    exponents = _exponents(unknowns, rows)
    values = jnp.exp(exponents - lax.stop_gradient(exponents.max(0)))
    return values - values.mean(0)


def _hidden(unknowns: _Unknowns, rows: Array) -> Array:
    """The standardised kernel values."""
    centred = _centred(unknowns, rows)
    return centred / _spread(centred)
