"""S2DHMLR (Liu, Nie and Yin, 2019): hashing by mutual linear regression.

Rows are items here, so V, Y and H are the transposes of the paper's. The three updates descend

    ‖Y − H W‖² + α ‖H − Y Wᵀ‖² + λ ‖W‖² + β (‖H − V P − b‖² + λ ‖P‖²),    H in ±1.

With several views of the items, such as an image and its caption, V is a tuple. Each view then has
its own β term and its own P, and all share H.

These are the functions that `jaxhash.fit` runs. For rows that do not fit in memory, `streaming`
applies the same equations a block at a time.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxhash.base.arrays import Key, Scalar, dot, random_codes, sign, square_norm
from jaxhash.base.blocks import by_row
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelMatrix, as_type, residual, sum_by_class, sum_by_row
from jaxhash.base.per_view import PerView, each_view, map_views
from jaxhash.solvers import class_equations, dcc, ridge, sylvester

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
    """The weights of the objective's terms. Changing them needs no new compilation.

    Attributes:
        alpha: α, of regressing the codes on the labels.
        beta: β, of fitting the codes to the features.
        lam: λ, the ridge.

    >>> Hyperparameters(lam=1.0)  # the paper's
    Hyperparameters(alpha=1.0, beta=1e-05, lam=1.0)
    """

    alpha: Scalar = 1.0
    beta: Scalar = 1e-5
    lam: Scalar = 0.01


class Problem(NamedTuple):
    """The data and its factorisations, from `prepare`. All runs and settings can share them.

    Attributes:
        features: V, centred, or a tuple with one for each view.
        labels: Y.
        feature_factorisation: of each Vᵀ V.
        label_spectrum: of Yᵀ Y.
        rows: each row's number, or −1 for a row of zeros that is only padding.

    >>> prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2)).rows.tolist()
    [0, 1]
    """

    features: PerView[Float[Array, "items anchors"]]
    labels: LabelMatrix
    feature_factorisation: PerView[ridge.Factorisation]
    label_spectrum: sylvester.Spectrum
    rows: Int[Array, " items"]

    @property
    def present(self) -> Bool[Array, "items 1"]:
        """Which rows are not padding."""
        return self.rows[:, None] >= 0


class State(NamedTuple):
    """The unknowns.

    Attributes:
        weights: W.
        codes: H, in ±1.
        projection: P, or a tuple with one for each view.
        intercept: b.
        fitted: each `V P + b`, the costliest product, kept for the next step.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> [unknown.shape for unknown in init(jax.random.key(0), problem, bits=4)]
    [(4, 2), (2, 4), (1, 4), (4,), (2, 4)]
    """

    weights: Float[Array, "bits classes"]
    codes: Float[Array, "items bits"]
    projection: PerView[Float[Array, "anchors bits"]]
    intercept: Float[Array, " bits"]
    fitted: PerView[Float[Array, "items bits"]]


class Info(NamedTuple):
    """What an iteration reports. `run` stacks them.

    Attributes:
        objective: its value after the iteration.
        flipped: the entries of H that changed.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> run(jax.random.key(0), problem, Hyperparameters(), bits=4)[1].objective.shape
    (5,)
    """

    objective: Float[Array, "*iterations"]
    flipped: Int[Array, "*iterations"]


@partial(jit, static_argnames="mesh")
def prepare(
    features: PerView[Float[Array, "items anchors"]],
    labels: LabelMatrix,
    *,
    sample: PerView[Float[Array, "few anchors"]] | None = None,
    rows: Int[Array, " items"] | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """Factorise `Vᵀ V` and `Yᵀ Y`, once for all that follows.

    Args:
        features: V, centred kernel features, as from `kernel.centre`, or a tuple of views.
        labels: Y, in 0/1 or the paper's ±1.
        sample: as in `ridge.factorise`.
        rows: the rows' numbers, with −1 for padding. By default 0, 1, ….
        mesh: as in `ridge.factorise`.

    Returns:
        The problem.

    >>> prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2)).label_spectrum.values.tolist()
    [1.0, 1.0]
    """
    first = each_view(features)[0]
    labels = by_row(as_type, labels, dtype=first.dtype)
    samples = map_views(lambda _: None, features) if sample is None else sample
    factorisation = map_views(
        lambda x, y: ridge.factorise(x, sample=y, mesh=mesh), features, samples
    )
    rows = jnp.arange(len(first)) if rows is None else rows
    return Problem(features, labels, factorisation, class_equations.label_spectrum(labels), rows)


@partial(jit, static_argnames="bits")
def init(
    key: Key, problem: Problem, bits: int, codewords: Float[Array, "classes bits"] | None = None
) -> State:
    """The start of a run.

    Args:
        key: draws H. A row's code depends on its number alone, however the rows are divided.
        problem: from `prepare`.
        bits: L, the code length.
        codewords: a row for each class, to start from `H = sgn(Y codewords)` instead.

    Returns:
        The first codes, and zeros for the rest.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> abs(init(jax.random.key(0), problem, bits=4).codes).min().item()
    1.0
    """
    dtype = each_view(problem.features)[0].dtype
    zeros = partial(jnp.zeros, dtype=dtype)
    codes = first_codes(key, problem.rows, problem.labels, codewords, bits).astype(dtype)
    projection = map_views(lambda features: zeros((features.shape[1], bits)), problem.features)
    fitted = map_views(lambda _: jnp.zeros_like(codes), problem.features)
    return State(zeros((bits, problem.labels.shape[1])), codes, projection, zeros(bits), fitted)


def first_codes(
    key: Any, rows: Array, labels: LabelMatrix, codewords: Array | None, bits: int
) -> Float[Array, "items bits"]:
    """The H of `init`, for any of the rows."""
    if codewords is None:
        return random_codes(key, rows, bits)
    return jnp.where(rows[:, None] >= 0, sign(sum_by_row(labels, codewords)), 0)


@jit
def update_weights(
    problem: Problem, codes: Float[Array, "items bits"], hyper: Hyperparameters
) -> Float[Array, "bits classes"]:
    """Step 1 (Eq. 12): solve `Hᵀ H W + W (α Yᵀ Y + λ I) = (1 + α) Hᵀ Y`.

    Args:
        problem: from `prepare`.
        codes: H.
        hyper: only α and λ are used.

    Returns:
        W.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> update_weights(problem, jnp.array([[1.0], [-1.0]]), Hyperparameters(lam=1.0)).tolist()
    [[0.5, -0.5]]
    """
    return solve_weights(problem, dot(codes.T, codes), sum_by_class(problem.labels, codes).T, hyper)


def solve_weights(
    problem: Problem,
    gram: Float[Array, "bits bits"],
    by_class: Float[Array, "bits classes"],
    hyper: Hyperparameters,
) -> Float[Array, "bits classes"]:
    """Eq. 12 itself, which needs only the sums `Hᵀ H` and `Hᵀ Y`."""
    left, target = sylvester.decompose(gram), (1 + hyper.alpha) * by_class
    right = problem.label_spectrum._replace(values=hyper.alpha * problem.label_spectrum.values)
    return class_equations.solve(left, right, target, hyper.lam, problem.labels, hyper.alpha)


@partial(jit, static_argnames="sweeps")
def update_codes(
    problem: Problem, state: State, hyper: Hyperparameters, sweeps: int = 3
) -> Float[Array, "items bits"]:
    """Step 2 (Eq. 15, 16): DCC on `‖H W‖² − 2 tr(Hᵀ M)`, with `M = (1 + α) Y Wᵀ + β (V P + b)`.

    Args:
        problem: from `prepare`.
        state: W, the fitted values, and the H to start from.
        hyper: only α and β are used.
        sweeps: passes over the bits.

    Returns:
        H.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> state = init(jax.random.key(0), problem, bits=1)._replace(weights=jnp.array([[1.0, -1]]))
    >>> update_codes(problem, state, Hyperparameters()).tolist()
    [[1.0], [-1.0]]
    """
    target = (1 + hyper.alpha) * sum_by_row(problem.labels, state.weights.T)
    target += hyper.beta * sum(each_view(state.fitted))
    return jnp.where(problem.present, dcc.solve(state.codes, state.weights, target, sweeps), 0)


@jit
def update_projection(
    problem: Problem, codes: Float[Array, "items bits"], hyper: Hyperparameters
) -> tuple[PerView[Float[Array, "anchors bits"]], Float[Array, " bits"]]:
    """Step 3 (Eq. 18): `P = (Vᵀ V + λ I)⁻¹ Vᵀ (H − b)`, where b is the mean code.

    Args:
        problem: from `prepare`.
        codes: H.
        hyper: only λ is used.

    Returns:
        P and b.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> P, b = update_projection(problem, jnp.array([[1.0], [-1.0]]), Hyperparameters(lam=2.0))
    >>> P.round(4).tolist(), b.tolist()
    ([[0.5]], [0.0])
    """
    intercept = codes.sum(0) / problem.present.sum(dtype=codes.dtype)

    def regress(features: Array, factorisation: ridge.Factorisation) -> Array:
        return ridge.solve(factorisation, dot(features.T, codes - intercept), hyper.lam)

    return map_views(regress, problem.features, problem.feature_factorisation), intercept


def fitted_values(
    problem: Problem, projection: PerView[Array], intercept: Array
) -> PerView[Float[Array, "items bits"]]:
    """`V P + b`."""

    def values(features: Array, projection: Array) -> Array:
        return jnp.where(problem.present, dot(features, projection) + intercept, 0)

    return map_views(values, problem.features, projection)


@jit
def objective(problem: Problem, state: State, hyper: Hyperparameters) -> Float[Array, ""]:
    """Eq. 10, with `β λ ‖P‖²` for its `λ ‖P‖²`: the function that Eq. 18 minimises.

    Args:
        problem: from `prepare`.
        state: the unknowns.
        hyper: α, β and λ.

    Returns:
        The value of the sum at the top of this module.

    >>> problem = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2))
    >>> objective(problem, init(jax.random.key(0), problem, 4), Hyperparameters(beta=1.0)).item()
    18.0
    """
    mutual = mutual_loss(problem.labels, state.codes, state.weights, hyper.alpha)
    misfit = sum(square_norm(state.codes - fitted) for fitted in each_view(state.fitted))
    size = sum(map(square_norm, each_view(state.projection)))
    mutual += hyper.lam * square_norm(state.weights)
    return mutual + hyper.beta * (misfit + hyper.lam * size)


def mutual_loss(labels: LabelMatrix, codes: Array, weights: Array, alpha: Scalar) -> Array:
    """`‖Y − H W‖² + α ‖H − Y Wᵀ‖²`."""
    to_codes = square_norm(codes - sum_by_row(labels, weights.T))
    return residual(labels, codes, weights) + alpha * to_codes


@partial(jit, static_argnames=("sweeps", "axis_name"))
def step(
    problem: Problem,
    state: State,
    hyper: Hyperparameters,
    sweeps: int = 3,
    continues: Array | bool = False,
    axis_name: str | None = None,
) -> tuple[State, Info]:
    """One iteration: W, then H, then P.

    Args:
        problem: from `prepare`.
        state: from `init`, or the last step.
        hyper: α, β and λ.
        sweeps: DCC's passes over the bits.
        continues: whether `state` is from a step with this λ. P is then kept if H stays the same.
        axis_name: that of an enclosing `vmap`, whose members then keep P only all together.

    Returns:
        The new state, and what the iteration reports.

    >>> problem, hyper = prepare(jnp.array([[1.0], [-1.0]]), jnp.eye(2)), Hyperparameters()
    >>> start = init(jax.random.key(0), problem, bits=4)
    >>> bool(step(problem, start, hyper)[1].objective < objective(problem, start, hyper))
    True
    """
    weights = update_weights(problem, state.codes, hyper)
    codes = update_codes(problem, state._replace(weights=weights), hyper, sweeps)
    flipped = jnp.sum(codes != state.codes)

    def refit() -> State:
        projection, intercept = update_projection(problem, codes, hyper)
        fitted = fitted_values(problem, projection, intercept)
        return State(weights, codes, projection, intercept, fitted)

    keeps_projection = continues & none_flipped(flipped, axis_name)
    state = lax.cond(keeps_projection, lambda: state._replace(weights=weights), refit)
    return state, Info(objective(problem, state, hyper), flipped)


Step = Callable[..., tuple[State, Info]]


@partial(jit, static_argnames=("bits", "iterations", "sweeps", "axis_name", "step"))
def run(
    key: Key,
    problem: Problem,
    hyper: Hyperparameters,
    bits: int,
    iterations: int = 5,
    sweeps: int = 3,
    axis_name: str | None = None,
    codewords: Float[Array, "classes bits"] | None = None,
    step: Step = step,
) -> tuple[State, Info]:
    """Iterate from random codes. Once an iteration changes nothing, the rest are skipped.

    Args:
        key: draws the first H.
        problem: from `prepare`.
        hyper: α, β and λ.
        bits: L, the code length.
        iterations: how many steps to take.
        sweeps: DCC's passes over the bits in each.
        axis_name: that of an enclosing `vmap`, to keep the skipping: the runs then stop together.
        codewords: as in `init`.
        step: the iteration, for a changed one. It takes `(problem, state, hyper)`, and any of the
            other arguments of `step` by name.

    Returns:
        The last state, and the reports of all iterations.

    >>> from jaxhash.solvers import kernel
    >>> features = jax.random.normal(jax.random.key(0), (200, 3))
    >>> _, values = kernel.centre(kernel.init(features[:20]), features)
    >>> problem = prepare(values, jax.nn.one_hot(features.argmax(1), 3))
    >>> state, info = run(jax.random.key(1), problem, Hyperparameters(alpha=1.0), bits=8)
    >>> state.codes.shape, int(info.flipped[-1])
    ((200, 8), 0)
    """

    def advance(index: Array, state: State, info: Info) -> tuple[State, Info]:
        offered = {"sweeps": sweeps, "continues": index > 0, "axis_name": axis_name}
        taken = inspect.signature(step).parameters
        return step(problem, state, hyper, **{x: offered[x] for x in offered if x in taken})

    def iterate(carry: tuple[State, Info], index: Array) -> tuple[tuple[State, Info], Info]:
        # The first step had no P to draw the codes towards, so it cannot show that they settled.
        settled = none_flipped(carry[1].flipped, axis_name) & (index > 1)
        state, info = lax.cond(settled, lambda *carry: carry, partial(advance, index), *carry)
        return (state, info), info

    state = init(key, problem, bits, codewords)
    start = Info(jnp.zeros((), state.weights.dtype), jnp.zeros((), int))
    (state, _), history = lax.scan(iterate, (state, start), jnp.arange(iterations))
    return state, history


def none_flipped(flipped: Array, axis_name: str | None) -> Bool[Array, ""]:
    """Whether H stayed the same, in all the runs of an enclosing `vmap`."""
    return (flipped if axis_name is None else lax.pmax(flipped, axis_name)) == 0
