"""Soft codewords: classify by kernel ridge regression, and mix class codewords by probability.

On few rows, a model trained by descent fits its rows far better than any others, and so learns
little about uncertainty. Ridge regression gives each row's leave-one-out scores in closed form.
They are as wrong as those of new rows, so codewords trained on them place uncertain items well.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from jaxhash.base.arrays import Scalar, dot, map_blocks, namespace, sign
from jaxhash.base.compiling import jit, usual_settings
from jaxhash.base.grouping import sum_by_group
from jaxhash.base.scaling import scale_rows
from jaxhash.methods._s2d.losses import expected_ranking_loss
from jaxhash.methods.descent import Draws, adam, descend, with_shares
from jaxhash.solvers import kernel, sylvester

MOST_CLASSES = 1024
MOST_ROWS = 20_000  # this and MOST_CLASSES bound the size of the score matrix
_COST = 1.6  # the arithmetic of encoding, as a multiple of a `KernelHash`'s
_MOST_LINEAR = 1024  # wider rows are classified by their kernel features alone
_RIDGES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_JITTER = 1e-6  # for each anchor, on their own kernel matrix, whose diagonal is 1
_QUERIES = 64  # rows of a batch that rank the others
_GAINS = (2.5, 8.0)  # of the tanh that stands in for the sign, at the first step and the last


class Classifier(NamedTuple):
    """`v(x) A + (x − origin) B + b`, a score for each class."""

    kernel: kernel.KernelMap
    weights: Float[Array, "anchors classes"]
    linear: Float[Array, "features classes"]
    bias: Float[Array, " classes"]

    @usual_settings
    def __call__(self, features: Array) -> Array:
        rows = scale_rows(features, self.kernel.normalize) - self.kernel.origin[None]
        values = self.kernel(features)
        return dot(values, self.weights) + dot(rows, self.linear) + self.bias[None]


class SoftHash(NamedTuple):
    """`softmax(scores(x)) C`, where C has a real codeword for each class."""

    scores: Classifier
    codewords: Float[Array, "classes bits"]

    @usual_settings
    def __call__(self, features: Array) -> Array:
        def block(rows: Array) -> Array:
            scores = self.scores(rows)
            odds = namespace(scores).exp(scores - scores.max(1, keepdims=True))
            return dot(odds / odds.sum(1, keepdims=True), self.codewords)

        return map_blocks(block, features, sum(self.scores.weights.shape))

    @property
    def kernel(self) -> kernel.KernelMap:
        return self.scores.kernel


@jit
def favouring(function: SoftHash, weights: Float[Array, " classes"]) -> SoftHash:
    """With each class's score scaled by its weight, as if its targets had been."""
    kernel_map, *terms = function.scores
    return function._replace(scores=Classifier(kernel_map, *(weights * term for term in terms)))


def affordable_anchors(anchors: int, dimensions: int, classes: int, bits: int) -> int:
    """The most with which encoding costs `_COST` times that of a `KernelHash`, up to double."""
    budget = (_COST * anchors - classes) * (dimensions + bits)
    return min(int(budget // (dimensions + classes)), 2 * anchors)


class Classified(NamedTuple):
    """What `classify` gives."""

    classifier: Classifier
    without_held_out: Classifier
    scores: Float[Array, "items classes"]  # each row's, by the classifier that leaves it out
    factor: Float[Array, ""]  # which turns scores into log-probabilities


@jit
def classify(
    start: kernel.KernelMap,
    features: Float[Array, "items features"],
    labels: Float[Array, "items classes"],
    trained: Array | int,
    shaping: Array | int,
    groups: Int[Array, " items"] | None = None,
) -> Classified:
    """Kernel ridge regression on all the rows, and on the first `trained` of them alone.

    Rows with no label have no weight. The ridge is on the function's norm in the kernel's space,
    and is the one of least leave-one-out error. The first `shaping` rows move the anchors.
    With `groups`, from `numbered`, a row's whole group is left out with it.
    """
    rows = scale_rows(features, start.normalize) - start.origin[None]
    weight = (labels > 0).any(1, keepdims=True).astype(rows.dtype)
    kernel_map = _settled(start, features, weight * (jnp.arange(len(rows)) < shaping)[:, None])
    identity = jnp.eye(len(start.anchors), dtype=rows.dtype)
    lower = jnp.linalg.cholesky(_at_anchors(kernel_map) + _JITTER * len(identity) * identity)
    to_space = solve_triangular(lower, identity, lower=True).T
    used = rows.shape[1] if rows.shape[1] <= _MOST_LINEAR else 0
    scale = lax.rsqrt(jnp.sum(weight * rows**2) / weight.sum() + 1e-30)
    inputs = jnp.hstack([dot(kernel.apply(kernel_map, features), to_space), scale * rows[:, :used]])

    centre, shares = (dot(weight.T, matrix) / weight.sum() for matrix in (inputs, labels))
    inputs = (inputs - centre) * weight
    strengths, axes = sylvester.decompose(dot(inputs.T, inputs))
    inputs = dot(inputs, axes)
    moments = dot(inputs.T, labels - shares)

    def left_out(lam: Array) -> Array:
        inverse = 1 / (strengths[:, None] + lam)
        errors = labels - dot(inputs, inverse * moments) - shares
        return labels - _unseen_errors(errors, inputs, inverse, weight, groups)

    ridges = jnp.array(_RIDGES, rows.dtype)
    errors = lax.map(lambda lam: jnp.sum(weight * (left_out(lam) - labels) ** 2), ridges)
    lam = ridges[errors.argmin()]

    def classifier(coefficients: Array) -> Classifier:
        solution = dot(axes, coefficients)
        weights, linear = jnp.split(solution, [len(to_space)])
        linear = jnp.pad(scale * linear, ((0, rows.shape[1] - used), (0, 0)))
        bias = (shares - dot(centre, solution))[0]
        return Classifier(kernel_map, dot(to_space, weights), linear, bias)

    held = inputs * (jnp.arange(len(inputs)) >= trained)[:, None]
    gram = jnp.diag(strengths + lam) - dot(held.T, held)
    without = cho_solve(cho_factor(gram), moments - dot(held.T, labels - shares))
    whole, scores = moments / (strengths[:, None] + lam), left_out(lam)
    return Classified(classifier(whole), classifier(without), scores, _calibrated(scores, labels))


def numbered(groups: np.ndarray | None, rows: np.ndarray, size: int) -> np.ndarray | None:
    """These rows' groups, numbered from 0, and padded to `size` with groups of their own."""
    if groups is None:
        return None
    numbers = np.unique(groups[rows], return_inverse=True)[1]
    return np.append(numbers, np.arange(len(rows), size)).astype(np.int32)


def _unseen_errors(
    errors: Array, inputs: Array, inverse: Array, weight: Array, groups: Array | None
) -> Array:
    """The errors of a regression without each row, `e / (1 − leverage)`, or without its group.

    What a group's rows have in common has the leverage of them all, and the rest that of one row.
    This is exact for copies, and close for rows that are merely alike.
    """

    def unseen(errors: Array, leverage: Array) -> Array:
        return errors / jnp.maximum(1 - leverage, 1e-4)

    if groups is None:
        return unseen(errors, dot(inputs**2, inverse) + weight / weight.sum())
    sizes = sum_by_group(weight, groups, len(groups))[groups]
    centres, common = (
        sum_by_group(weight * x, groups, len(groups))[groups] / jnp.maximum(sizes, 1)
        for x in (inputs, errors)
    )
    between = sizes * (dot(centres**2, inverse) + 1 / weight.sum())
    return unseen(common, between) + unseen(errors - common, dot((inputs - centres) ** 2, inverse))


def _settled(start: kernel.KernelMap, features: Array, weight: Array) -> kernel.KernelMap:
    """Move the anchors as if all rows with a weight were of one class.

    Anchors that knew a row's label would give it away to that row's leave-one-out scores.
    """
    moved = kernel.move(start, features, weight, jnp.ones_like(start.anchors[:, :1]), narrowing=1.0)
    return moved._replace(mean=jnp.zeros_like(start.mean))


def _at_anchors(kernel_map: kernel.KernelMap) -> Array:
    return kernel.apply(kernel_map._replace(normalize=jnp.array(False)), kernel_map.anchors)


def _calibrated(scores: Array, labels: Array) -> Array:
    factors = jnp.geomspace(1, 100, 25, dtype=scores.dtype)
    fits = lax.map(lambda factor: jnp.sum(labels * jax.nn.log_softmax(factor * scores)), factors)
    return factors[fits.argmax()]


class _Unknowns(NamedTuple):
    log_sharpness: Float[Array, ""]
    bias: Float[Array, " classes"]
    codewords: Float[Array, "classes bits"]
    intercept: Float[Array, " bits"]


@jit
def place_codewords(
    found: Classified,
    labels: Float[Array, "items classes"],
    drawn: Float[Array, "classes bits"],
    draws: Draws,
    rate: Scalar,
    noise: Scalar,
) -> tuple[SoftHash, SoftHash, Float[Array, " steps"]]:
    """Descend the expected mAP of the leave-one-out scores, from the signs of `drawn`.

    Gives the function without the held-out rows, the one with them, and the losses.
    """
    logits, steps, bits = found.factor * found.scores, len(draws.rows), drawn.shape[1]
    # With one label a row, probabilities say which pairs match with less noise than labels do.
    truth = jnp.where(labels.sum(1).max() > 1, labels, jax.nn.softmax(logits))
    words = jnp.where(jnp.ptp(sign(drawn), 0, keepdims=True), sign(drawn), drawn)  # no constant bit
    zeros = partial(jnp.zeros, dtype=logits.dtype)
    start = _Unknowns(zeros(()), zeros(len(words)), words - words.mean(0)[None], zeros(bits))
    optimiser = with_shares(adam(steps, rate, 0.0), _Unknowns._make([0.3, 0.1, 1.0, 0.3]))

    def loss(unknowns: _Unknowns, rows: Array, noise_rows: Array, gain: Array) -> Array:
        noisy = logits[rows] + noise * draws.table[noise_rows]
        chances = jax.nn.softmax(jnp.exp(unknowns.log_sharpness) * noisy + unknowns.bias[None])
        values = dot(chances, unknowns.codewords) + unknowns.intercept[None]
        codes = jnp.tanh(gain * values * lax.rsqrt(jnp.mean(values**2, 0, keepdims=True) + 1e-12))
        return expected_ranking_loss(
            codes, jnp.minimum(dot(truth[rows[:_QUERIES]], truth[rows].T), 1)
        )

    gains = jnp.geomspace(*_GAINS, steps, dtype=logits.dtype)
    last, losses = descend(loss, start, optimiser, (draws.rows, draws.noise, gains))
    factor = found.factor * jnp.exp(last.log_sharpness)

    def function(classifier: Classifier) -> SoftHash:
        kernel_map, weights, linear, bias = classifier
        scores = Classifier(
            kernel_map, factor * weights, factor * linear, factor * bias + last.bias
        )
        return SoftHash(scores, last.codewords + last.intercept[None])

    return function(found.without_held_out), function(found.classifier), losses
