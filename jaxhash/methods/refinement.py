"""Refinement: train a kernel hash function's anchors, width and projection on a retrieval loss.

Measured from the data's centre, in units of the kernel's width, an anchor a gives a row x the
value `exp(g (x·a − ‖x‖²/2))` times a factor of the anchor's own. We standardise each value over
the batch, which removes that factor and lets anchors move far. The result is again a `KernelHash`
of the same size, so encoding costs what it did.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhash.base.arrays import Scalar, dot, sign
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelMatrix, class_sizes, sum_by_class
from jaxhash.base.scaling import scale_rows
from jaxhash.methods._s2d.losses import class_loss, ranking_loss
from jaxhash.retrieval.validation import query_scores
from jaxhash.solvers import kernel
from jaxhash.solvers.subspace import strongest_directions
from jaxhash.training.descent import adam, noisy_batches
from jaxhash.training.functions import HashFunction, KernelHash

__all__ = ["Hyperparameters", "Info", "KernelHash", "Rows", "run"]

_STAGES = 4  # each ends with a check on the held-out rows
_SAMPLE = 4096  # training rows that give statistics and serve as the database
_DAMPING = 0.3  # directions of less variance are not amplified further
_WHITENED = 96  # directions: the others have less variance than that
_MARGIN = 1.5  # standard errors by which a stage must beat the start

Whitening = Callable[[Array], Array]


class Hyperparameters(NamedTuple):
    """They are traced, so a new value compiles nothing.

    Attributes:
        anchor_rate: Adam's peak rate for the anchors.
        projection_rate: the same for the projection.
        noise: added to the rows, relative to their spread.
        decay: of the anchors, towards the centre.

    >>> Hyperparameters(noise=0.0).anchor_rate
    0.03
    """

    anchor_rate: Scalar = 0.03
    projection_rate: Scalar = 0.12
    noise: Scalar = 0.3
    decay: Scalar = 0.04


class Rows(NamedTuple):
    """Items, in random order, and their labels.

    Attributes:
        features: the items, as the hash function takes them.
        labels: in 0/1.

    >>> Rows(jnp.zeros((5, 3)), jnp.eye(5)).labels.shape
    (5, 5)
    """

    features: Float[Array, "items features"]
    labels: LabelMatrix


class Info(NamedTuple):
    """What a refinement reports.

    Attributes:
        loss: at each step.
        held_out: the start's scores and then each stage's, against trained and untrained rows.
        kept: the stage that is given back, from 1, or 0 for the start.

    >>> bool(Info(jnp.ones(40), jnp.zeros((5, 2)), kept=jnp.array(0)).kept)
    False
    """

    loss: Float[Array, " steps"]
    held_out: Float[Array, "checks 2"]
    kept: Int[Array, ""]


class _Unknowns(NamedTuple):
    anchors: Float[Array, "features anchors"]
    log_sharpness: Float[Array, ""]  # log g
    projection: Float[Array, "anchors bits"]  # from standardised values
    intercept: Float[Array, " bits"]
    class_codes: Float[Array, "bits classes"]


@partial(jit, static_argnames="steps")
def run(
    key: PRNGKeyArray,
    start: KernelHash,
    train: Rows,
    held_out: Rows,
    hyper: Hyperparameters,
    steps: int = 1200,
    keep: Array | int = 0,
) -> tuple[KernelHash, Info]:
    """Descend a smooth mAP in four stages, each of which ends with a check on held-out rows.

    Args:
        key: draws the batches and the noise.
        start: the function to refine. If it was fitted to `held_out`, the checks favour it.
        train: the rows to descend on.
        held_out: the rows that choose a stage.
        hyper: the rates, the noise and the decay.
        steps: batches of 256 rows, over all stages.
        keep: a stage to give back whatever the checks say, to repeat a run on all the rows.

    Returns:
        The stage that retrieves best, or `start` if none is clearly better, and the report.

    >>> features = jax.random.normal(jax.random.key(0), (600, 3))
    >>> rows = Rows(features, jax.nn.one_hot(features.argmax(1), 3))
    >>> start = KernelHash(kernel.init(features[:20]), jnp.eye(20, 8), jnp.zeros(8))
    >>> train, held_out = Rows(*(x[:500] for x in rows)), Rows(*(x[500:] for x in rows))
    >>> function, info = run(jax.random.key(1), start, train, held_out, Hyperparameters(), steps=40)
    >>> function.projection.shape, bool(info.kept)
    ((20, 8), True)
    """
    per_stage = -(-steps // _STAGES)
    rows, sample = (
        _coordinates(start, train.features),
        Rows(train.features[:_SAMPLE], train.labels[:_SAMPLE]),
    )
    draws, batch = noisy_batches(key, rows, hyper.noise, per_stage * _STAGES)
    rates = _Unknowns._make([hyper.anchor_rate, 1e-3, hyper.projection_rate, 1e-2, 1e-2])
    decayed = _Unknowns._make(name == "anchors" for name in _Unknowns._fields)
    optimiser = adam(per_stage * _STAGES, 1.0, hyper.decay, decayed)

    def step(whitening: Whitening, carry: Any, draw: Array) -> tuple[Any, Array]:
        (unknowns, state), (numbers, noisy) = carry, batch(draw)
        loss, gradient = jax.value_and_grad(_loss)(unknowns, noisy, train.labels[numbers])
        gradient = gradient._replace(projection=whitening(gradient.projection))
        change, state = optimiser.update(gradient, state, unknowns)
        projection = whitening(change.projection) / len(change.projection) ** 0.5
        change = jax.tree.map(jnp.multiply, rates, change._replace(projection=projection))
        return (optax.apply_updates(unknowns, change), state), loss

    def train_stage(carry: Any, draws: Array) -> tuple[Any, KernelHash, Array]:
        whitening = _whitening(_hidden(carry[0], rows[: _SAMPLE // 2]))
        carry, losses = lax.scan(partial(step, whitening), carry, draws)
        return carry, _as_function(start, carry[0], sample.features), losses

    def stage(carry: Any, number: Array) -> tuple[Any, Any]:
        """Stage 0 is the start, which is here so that the check is compiled once."""
        untrained = carry, start, jnp.zeros(per_stage, rows.dtype)
        trained = partial(train_stage, carry, draws[number - 1])
        carry, function, losses = lax.cond(number > 0, trained, lambda: untrained)
        return carry, (function, _scores(function, train, held_out), losses)

    unknowns = _init(start, sample)
    carry, draws = (unknowns, optimiser.init(unknowns)), draws.reshape(_STAGES, per_stage, 2, -1)
    _, (functions, checks, losses) = lax.scan(stage, carry, jnp.arange(_STAGES + 1))
    kept = jnp.where(keep > 0, keep, _choose(checks))
    function = jax.tree.map(lambda stages: stages[kept], functions)
    return function, Info(losses[1:].ravel(), checks.mean(2), kept)


def _scores(function: HashFunction, train: Rows, held_out: Rows) -> Float[Array, "2 queries"]:
    """Against trained and untrained rows alike, since a database may hold either."""
    rows = jnp.vstack([held_out.features, train.features[:_SAMPLE]])
    queries, database = jnp.split(function(rows), [len(held_out.features)])
    score = partial(query_scores, queries, held_out.labels)
    return jnp.stack([score((database, train.labels[:_SAMPLE])), score()])


def _choose(checks: Float[Array, "checks databases queries"]) -> Array:
    """The best stage, if it clearly beats the start and loses with neither database."""
    best = 1 + jnp.argmax(checks[1:].mean((1, 2)))
    gains = checks[best] - checks[0]
    error = gains.mean(0).std() / gains.shape[1] ** 0.5
    return best * ((gains.mean() > _MARGIN * error) & (gains.mean(1) > error).all())


def _loss(unknowns: _Unknowns, rows: Array, labels: LabelMatrix) -> Array:
    centred = _centred(unknowns, rows)  # scaling the projection is cheaper than scaling these
    values = dot(centred, unknowns.projection / _spread(centred)[:, None]) + unknowns.intercept
    codes = jnp.tanh(values)
    saturation = jnp.mean(values**2)  # a saturated bit has no gradient
    classes = class_loss(codes, labels, unknowns.class_codes)
    return ranking_loss(codes, labels) + 0.03 * classes + 0.005 * saturation


def _coordinates(start: KernelHash, features: Array) -> Array:
    rows = scale_rows(features, start.kernel.normalize) - start.kernel.origin
    return rows * jnp.sqrt(2 * start.kernel.gamma)


def _exponents(unknowns: _Unknowns, rows: Array) -> Array:
    closeness = dot(rows, unknowns.anchors) - jnp.sum(rows**2, axis=1, keepdims=True) / 2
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


def _whitening(hidden: Array) -> Whitening:
    """The values are strongly correlated, so the projection descends in a whitened basis.

    This is `(covariance + damping)^(−1/2)`, with all but the strongest directions taken as equal.
    """
    items, anchors = hidden.shape
    directions, strengths = strongest_directions(hidden, min(_WHITENED, items, anchors))
    variances = jnp.maximum(strengths / items, 0)
    others = jnp.maximum(anchors - variances.sum(), 0) / max(anchors - len(variances), 1)
    usual = lax.rsqrt(others + _DAMPING)
    excess = directions * (lax.rsqrt(variances + _DAMPING) - usual)
    flipped = lax.optimization_barrier(directions.T)
    return lambda matrix: usual * matrix + dot(excess, dot(flipped, matrix))


def _init(start: KernelHash, sample: Rows) -> _Unknowns:
    """The start's codes, refitted with weights small enough to survive the anchors' first move."""
    anchors = (start.kernel.anchors - start.kernel.origin) * jnp.sqrt(2 * start.kernel.gamma)
    codes = sign(start(sample.features))
    sizes = jnp.maximum(class_sizes(sample.labels), 1)
    class_codes = sum_by_class(sample.labels, codes).T / sizes[None]
    zero = jnp.zeros((), codes.dtype)
    unknowns = _Unknowns(anchors.T, zero, start.projection, codes.mean(0), class_codes)
    hidden = _hidden(unknowns, _coordinates(start, sample.features))
    gram = dot(hidden.T, hidden) / len(hidden) + _DAMPING * jnp.eye(len(anchors), dtype=codes.dtype)
    return unknowns._replace(projection=jnp.linalg.solve(gram, dot(hidden.T, codes) / len(hidden)))


def _as_function(start: KernelHash, unknowns: _Unknowns, sample: Array) -> KernelHash:
    """Undo the change of units, and fold the sample's statistics into the function."""
    old, sharpness = start.kernel, jnp.exp(unknowns.log_sharpness)
    peaks = _exponents(unknowns, _coordinates(start, sample)).max(0)
    moved = old._replace(
        anchors=old.origin + unknowns.anchors.T * lax.rsqrt(2 * old.gamma),
        gamma=sharpness * old.gamma,
        log_scale=sharpness * jnp.sum(unknowns.anchors**2, axis=0) / 2 - peaks,
        mean=jnp.zeros_like(old.mean),
    )
    moved, values = kernel.centre(moved, sample)
    return KernelHash(moved, unknowns.projection / _spread(values)[:, None], unknowns.intercept)
