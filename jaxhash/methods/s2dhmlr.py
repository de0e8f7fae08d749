"""S2DHMLR (Liu, Nie and Yin, 2019): hashing by mutual linear regression.

Rows are items here, so V, Y and H are the transposes of the paper's. The three updates descend

    ‖Y − H W‖² + α ‖H − Y Wᵀ‖² + λ ‖W‖² + β (‖H − V P − b‖² + λ ‖P‖²),    H in ±1.

>>> from jaxhash.solvers import kernel
>>> features = jax.random.normal(jax.random.key(0), (200, 3))
>>> _, values = kernel.centre(kernel.init(features[:20]), features)
>>> problem = prepare(values, jax.nn.one_hot(features.argmax(1), 3))
>>> state, info = run(jax.random.key(1), problem, Hyperparameters(alpha=1.0), bits=8)
>>> state.codes.shape, int(info.flipped[-1])
((200, 8), 0)
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxhash.base.arrays import Scalar, dot, random_codes, square_norm
from jaxhash.solvers import dcc, ridge, sylvester

__all__ = [
    "Hyperparameters",
    "Info",
    "Problem",
    "State",
    "init",
    "objective",
    "prepare",
    "run",
    "step",
    "update_codes",
    "update_projection",
    "update_weights",
]


class Hyperparameters(NamedTuple):
    """α, β and λ. They are traced, so a new value compiles nothing."""

    alpha: Scalar = 1.0
    beta: Scalar = 1e-5
    lam: Scalar = 0.01


class Problem(NamedTuple):
    """What every iteration, seed, code length and hyperparameter shares."""

    features: Float[Array, "items anchors"]  # V, centred
    labels: Float[Array, "items classes"]  # Y
    feature_factorisation: ridge.Factorisation  # of Vᵀ V
    label_spectrum: sylvester.Spectrum  # of Yᵀ Y
    rows: Int[Array, " items"]  # row numbers; −1 marks a row of zeros that only pads a shard

    @property
    def present(self) -> Bool[Array, "items 1"]:
        """Which rows are not padding."""
        return self.rows[:, None] >= 0


class State(NamedTuple):
    """The unknowns."""

    weights: Float[Array, "bits classes"]  # W
    codes: Float[Array, "items bits"]  # H
    projection: Float[Array, "anchors bits"]  # P
    intercept: Float[Array, " bits"]  # b
    fitted: Float[Array, "items bits"]  # V P + b, the costliest product, kept for the next step


class Info(NamedTuple):
    """What an iteration reports. `run` stacks them."""

    objective: Float[Array, "*iterations"]
    flipped: Int[Array, "*iterations"]


@jax.jit
def prepare(
    features: Float[Array, "items anchors"], labels: Float[Array, "items classes"]
) -> Problem:
    """Factorise once, from centred kernel features and 0/1 (or the paper's ±1) labels."""
    labels = labels.astype(features.dtype)
    spectrum = sylvester.decompose(dot(labels.T, labels))
    rows = jnp.arange(len(features))
    return Problem(features, labels, ridge.factorise(features), spectrum, rows)


@partial(jax.jit, static_argnames="bits")
def init(key: PRNGKeyArray, problem: Problem, bits: int) -> State:
    """Random codes, and zeros for the rest."""
    (items, anchors), classes = problem.features.shape, problem.labels.shape[1]
    zeros = partial(jnp.zeros, dtype=problem.features.dtype)
    codes = random_codes(key, problem.rows, bits).astype(problem.features.dtype)
    return State(
        zeros((bits, classes)), codes, zeros((anchors, bits)), zeros(bits), zeros((items, bits))
    )


@jax.jit
def update_weights(
    problem: Problem, codes: Float[Array, "items bits"], hyper: Hyperparameters
) -> Float[Array, "bits classes"]:
    """Step 1 (Eq. 12): solve `Hᵀ H W + W (α Yᵀ Y + λ I) = (1 + α) Hᵀ Y`."""
    gram, moments = dot(codes.T, codes), dot(codes.T, problem.labels)
    return _solve_weights(gram, moments, problem.label_spectrum, hyper)


def _solve_weights(
    gram: Array, moments: Array, labels: sylvester.Spectrum, hyper: Hyperparameters
) -> Array:
    right = labels._replace(values=hyper.alpha * labels.values)
    return sylvester.solve(sylvester.decompose(gram), right, (1 + hyper.alpha) * moments, hyper.lam)


@partial(jax.jit, static_argnames="sweeps")
def update_codes(
    problem: Problem, state: State, hyper: Hyperparameters, sweeps: int = 3
) -> Float[Array, "items bits"]:
    """Step 2 (Eq. 15, 16): DCC, with `M = (1 + α) Y Wᵀ + β (V P + b)`."""
    target = (1 + hyper.alpha) * dot(problem.labels, state.weights.T) + hyper.beta * state.fitted
    return dcc.solve(state.codes, state.weights, target, sweeps) * problem.present


@jax.jit
def update_projection(
    problem: Problem, codes: Float[Array, "items bits"], hyper: Hyperparameters
) -> tuple[Float[Array, "anchors bits"], Float[Array, " bits"]]:
    """Step 3 (Eq. 18): `P = (Vᵀ V + λ I)⁻¹ Vᵀ (H − b)`, and b, the mean code."""
    intercept = codes.sum(0) / problem.present.sum()
    moments = dot(problem.features.T, codes - intercept)
    return ridge.solve(problem.feature_factorisation, moments, hyper.lam), intercept


@jax.jit
def objective(problem: Problem, state: State, hyper: Hyperparameters) -> Float[Array, ""]:
    """Eq. 10, with `β λ ‖P‖²` for its `λ ‖P‖²`: the function that Eq. 18 minimises."""
    labels, (weights, codes, projection, _, fitted) = problem.labels, state
    return (
        square_norm(labels - dot(codes, weights))
        + hyper.alpha * square_norm(codes - dot(labels, weights.T))
        + hyper.lam * square_norm(weights)
        + hyper.beta * (square_norm(codes - fitted) + hyper.lam * square_norm(projection))
    )


@partial(jax.jit, static_argnames="sweeps")
def step(
    problem: Problem, state: State, hyper: Hyperparameters, sweeps: int = 3
) -> tuple[State, Info]:
    """One iteration: W, then H, then P."""
    weights = update_weights(problem, state.codes, hyper)
    codes = update_codes(problem, state._replace(weights=weights), hyper, sweeps)
    projection, intercept = update_projection(problem, codes, hyper)
    fitted = (dot(problem.features, projection) + intercept) * problem.present
    new = State(weights, codes, projection, intercept, fitted)
    return new, Info(objective(problem, new, hyper), jnp.sum(codes != state.codes))


@partial(jax.jit, static_argnames=("bits", "iterations", "sweeps", "axis_name"))
def run(
    key: PRNGKeyArray,
    problem: Problem,
    hyper: Hyperparameters,
    bits: int,
    iterations: int = 5,
    sweeps: int = 3,
    axis_name: str | None = None,
) -> tuple[State, Info]:
    """Iterate from random codes. Once an iteration changes nothing, the rest are skipped.

    Under `vmap`, give its `axis_name` to keep that saving: the runs then stop together.
    """

    def advance(state: State, info: Info) -> tuple[State, Info]:
        return step(problem, state, hyper, sweeps)

    def iterate(carry: tuple[State, Info], index: Array) -> tuple[tuple[State, Info], Info]:
        flipped = carry[1].flipped if axis_name is None else lax.pmax(carry[1].flipped, axis_name)
        settled = (flipped == 0) & (index > 1)  # the first iteration had no P to work with
        state, info = lax.cond(settled, lambda *carry: carry, advance, *carry)
        return (state, info), info

    state = init(key, problem, bits)
    start = Info(jnp.zeros((), state.codes.dtype), jnp.zeros((), int))
    (state, _), history = lax.scan(iterate, (state, start), jnp.arange(iterations))
    return state, history
