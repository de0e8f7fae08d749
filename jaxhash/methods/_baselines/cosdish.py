"""Column sampling based discrete supervised hashing (Kang et al., 2016).

It fits `L S ≈ B Bᵀ` on a few columns Ω of the similarity matrix at a time. Γ is the other items.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, random_codes, sign
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelMatrix, shared
from jaxhash.methods._baselines.terms import regress, some_rows
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.memory import Memory, for_labels
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Columns, Iterations, Option, Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers.subspace import centre

_ALTERNATIONS = 3
_NO_VOTE = 1e-5  # the balanced bits of rows that are all unlike an item sum to 0, but for rounding
_PAPER = {"columns": None, "intercept": False, "normalize": False}


def balanced_bit(quadratic: Array, linear: Array) -> Array:
    """A balanced b in ±1 with a low `bᵀ Q b + pᵀ b`, by the paper's reduction to clustering.

    In 0/1 form, with one more variable fixed at 1, the aim is the tightest cluster of half the
    points whose Gram matrix is `shift · I − Q̃`. Each point is tried as the centre. Their squared
    distances are `2 (shift + Q̃)`, so we rank by Q̃ and need neither the shift nor its factor.
    """
    size = len(linear)
    to_fixed = linear - 2 * quadratic.sum(1)
    distances = jnp.vstack([jnp.where(jnp.eye(size), -jnp.inf, 4 * quadratic), to_fixed])
    members = lax.top_k(-distances, (size + 1) // 2)[1]
    bits = jnp.put_along_axis(-jnp.ones_like(distances), members, 1, axis=1, inplace=False)
    return bits[jnp.argmin(jnp.sum(bits * (dot(bits, quadratic) + linear), axis=1))]


def _sampled_codes(within: Array, across: Array, others: Array) -> Array:
    """B^Ω, a bit at a time, from S^Ω, S^Γ and B^Γ."""
    size, bits = len(within), others.shape[1]
    pulls, overlaps = bits * dot(across.T, others), dot(others.T, others)

    def update(bit: Array, codes: Array) -> Array:  # the bits still to come are zero
        quadratic = -2 * (bits * within - dot(codes, codes.T)) * (1 - jnp.eye(size))
        linear = -2 * (pulls[:, bit] - dot(codes, overlaps[bit]))
        return codes.at[:, bit].set(balanced_bit(quadratic, linear))

    return lax.fori_loop(0, bits, update, jnp.zeros((size, bits), others.dtype))


@partial(jit, static_argnames=("bits", "columns", "iterations"))
def learn_codes(key: Array, labels: LabelMatrix, bits: int, columns: int, iterations: int) -> Array:
    items = len(labels)

    def sampling(codes: Array, key: Array) -> tuple[Array, None]:
        sampled = some_rows(key, items, columns)
        alike = shared(labels, labels[sampled])
        ratio = alike.sum(dtype=jnp.float32) / jnp.maximum((~alike).sum(dtype=jnp.float32), 1)
        similarity = jnp.where(alike, 1, -ratio)
        across = similarity.at[sampled].set(0)

        def alternation(_: Array, codes: Array) -> Array:
            chosen = _sampled_codes(similarity[sampled], across, codes.at[sampled].set(0))
            votes = dot(across, chosen)
            return jnp.where(jnp.abs(votes) < _NO_VOTE, codes, sign(votes)).at[sampled].set(chosen)

        return lax.fori_loop(0, _ALTERNATIONS, alternation, codes), None

    keys = jax.random.split(key, iterations + 1)
    start = random_codes(keys[0], jnp.arange(items), bits)
    return lax.scan(sampling, start, keys[1:])[0]


@jit
def _regress(features: Array, codes: Array, lam: float, intercept: bool) -> LinearHash:
    centred, mean = centre(features)
    deviation = centred.std(0)
    scale = jnp.where(deviation > 1e-6 * deviation.max(), 1 / deviation, 0)
    projection = regress(centred * scale, codes, lam)
    return LinearHash.of(scale[:, None] * projection, mean, intercept * codes.mean(0))


def _memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    similarities = Memory(3 * min(settings["columns"] or bits, len(data)))
    return for_labels(data) + similarities


@define_method(
    "COSDISH", version="2", sparse_labels=True, memory=_memory, linear=True, paper=_PAPER
)
def cosdish(
    key: Array,
    features: Array,
    labels: LabelMatrix,
    bits: int,
    *,
    lam: Annotated[float, Option("λ, the ridge penalty", (0.01, 1e5), positive=True)] = 1.0,
    columns: Columns = 64,
    iterations: Iterations = 10,
    intercept: Annotated[bool, Option("whether the hash function has an intercept")] = True,
) -> Trained:
    columns = min(columns or bits, max(len(features) // 2, 1))
    codes = learn_codes(key, labels, bits, columns, iterations)
    return Trained(_regress(features, codes, lam, intercept), codes)
