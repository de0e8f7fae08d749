"""The control of Sablayrolles et al. (2017): classify, and encode the predicted labels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.base.arrays import BLOCK, dot, map_blocks, namespace
from jaxhash.base.compiling import jit, usual_settings
from jaxhash.base.label_matrix import class_sizes, label_counts, sum_by_class
from jaxhash.base.per_view import each_view
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import KernelHash
from jaxhash.methods.memory import Memory
from jaxhash.methods.options import Ridge, Settings
from jaxhash.methods.s2dhmlr import Problem
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers import ridge
from jaxhash.solvers.kernel import KernelMap


class ClassifierHash(NamedTuple):
    """The sum of the codewords of the best class and of any other that scores `threshold`."""

    scores: KernelHash
    threshold: Float[Array, ""]
    codewords: Float[Array, "classes bits"]

    @usual_settings
    def __call__(self, features: Array) -> Array:
        # In blocks, so that no rows × classes matrix is held.
        return map_blocks(self._predict, features, sum(self.scores.projection.shape))

    def _predict(self, features: Array) -> Array:
        scores = self.scores(features)
        predicted = scores >= namespace(scores).minimum(
            scores.max(1, keepdims=True), self.threshold
        )
        return dot(predicted.astype(scores.dtype), self.codewords)


def codewords(key: Array, classes: int, bits: int) -> Array:
    """Random rows whose first signs spell the class's number, so that they differ if they can."""
    digits = min(bits, (classes - 1).bit_length())
    spelled = 2 * (jnp.arange(classes)[:, None] >> jnp.arange(digits) & 1) - 1
    words = jax.random.normal(key, (classes, bits))
    return words.at[:, :digits].set(jnp.abs(words[:, :digits]) * spelled)


@jit
def _regress(problem: Problem, lam: float) -> tuple[Array, Array]:
    shares = class_sizes(problem.labels) / problem.present.sum()
    (features,) = each_view(problem.features)
    moments = sum_by_class(problem.labels, features).T - jnp.outer(features.sum(0), shares)
    return ridge.solve(problem.feature_factorisation, moments, lam), shares


def _memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    by_class = 4 * (min(settings["anchors"], len(data)) + BLOCK)  # weights, and a block's scores
    return Memory(fixed=by_class * data.labels.classes)


@define_method("Classifier", version="1", sparse_labels=True, memory=_memory, kernel=True)
def classifier(
    key: Array, kernel_map: KernelMap, problem: Problem, bits: int, *, lam: Ridge = 0.01
) -> ClassifierHash:
    several = label_counts(problem.labels).max() > 1
    threshold = jnp.float32(0.5 if several else jnp.finfo(jnp.float32).max)
    words = codewords(key, problem.labels.shape[1], bits)
    return ClassifierHash(KernelHash(kernel_map, *_regress(problem, lam)), threshold, words)
