"""`s2dhmlr` and `s2d-boost` as methods: from a training set and options to a hash function."""

from functools import partial
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import to_usual_size
from jaxhash.base.blocks import by_row
from jaxhash.base.compiling import jit, short_work
from jaxhash.base.draws import ModelDraw
from jaxhash.base.label_matrix import FEW_CLASSES, as_signs
from jaxhash.base.per_view import map_views
from jaxhash.base.progress import finished
from jaxhash.methods import boosting, rare_classes, s2dhmlr, streaming
from jaxhash.methods._s2d.open_set import class_codewords
from jaxhash.methods._s2d.partial_labels import with_guesses
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import HashFunction, KernelHash
from jaxhash.methods.kernel_cache import KernelOptions, kernel_problem
from jaxhash.methods.memory import Memory, for_kernel, for_layer
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Iterations, Option, Ridge, Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers import kernel
from jaxhash.solvers.class_equations import label_spectrum

_WIDEST_MEANS = 4096  # features: with more, their covariance is too slow to compute
_PROBE_BITS = 32
_PAPER: dict[str, Any] = {
    "lam": 1.0,
    "label_coding": "signed",
    "start": "random",
    "guess_labels": False,
    "favour_rare": 0.0,
}


def choose_rows(key: Array, data: TrainingSet, settings: Settings) -> TrainingSet:
    """Whether guessed labels help is judged by one run with the default settings."""
    if not (data.unlabelled and settings["guess_labels"] and len(data.views) == 1):
        return data.labelled()
    moves = settings["move_anchors"]

    def probe(rows: TrainingSet) -> HashFunction:
        return single(key, rows, _PROBE_BITS, move_anchors=moves).function

    return with_guesses(data, probe, moves)


def memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    whole = for_kernel(data, bits, settings, settings.get("runs", 1))
    if _starts_from_means(data, settings["start"]):
        means = 2 * data.labels.classes * data.features.shape[1]
        whole += Memory(fixed=for_layer(data).fixed + means)
    return whole + Memory(fixed=4 * settings["iterations"])


# What S2DHMLR and the methods that extend it can all do
ABILITIES: dict[str, Any] = {
    "views": None,
    "mesh": True,
    "streams": True,
    "sparse_labels": True,
    "choose_rows": choose_rows,
}


@define_method(
    "S2DHMLR",
    name="s2dhmlr",
    version="2",
    kernel=True,
    paper=_PAPER,
    vmap=s2dhmlr.Hyperparameters._fields,
    memory=memory,
    **ABILITIES,
)
def single(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    alpha: Annotated[
        float, Option("α, the weight of regressing the codes on the labels", (0.01, 10))
    ] = 1.0,
    beta: Annotated[
        float, Option("β, the weight of fitting the codes to the features", (1e-6, 1))
    ] = 1e-5,
    lam: Ridge = 0.01,
    label_coding: Annotated[
        Literal["binary", "signed"], Option('"binary" for labels in 0/1, or "signed" for ±1')
    ] = "binary",
    iterations: Iterations = 5,
    sweeps: Annotated[int, Option("the passes over the bits in each update of the codes")] = 3,
    start: Annotated[
        Literal["auto", "random", "means"],
        Option('the first codes: "random", from the class "means", or "auto" to choose'),
    ] = "auto",
    favour_rare: Annotated[
        float, Option("γ, how far the hash function leans towards small classes", positive=False)
    ] = boosting.FAVOUR_RARE,
    guess_labels: Annotated[
        bool, Option("whether to guess the labels of unlabelled rows, and train on them too")
    ] = True,
    codewords: np.ndarray | None = None,
    **others: Any,
) -> Trained:
    """With `codewords`, one for each class, the codes are given and only P is learned.

    The `others` are the kernel's options, and those of `boost`.
    """
    runs, selection = others.get("runs", 1), others.get("selection")
    hyper, first = s2dhmlr.Hyperparameters(alpha, beta, lam), None
    if codewords is None and _starts_from_means(data, start):
        first = _class_means(key, data, bits, runs)
    kernel_map, problem = kernel_problem(data, KernelOptions.among(others))
    if codewords is None:
        coded = _signed(problem) if label_coding == "signed" else problem
        given = key, coded, hyper, bits, runs, iterations, sweeps, first
        weights = class_weights(data, favour_rare)
        if data.streamed:
            pool, info = streaming.run(*given, weights)
        else:
            pool, info = boosting.run(*given)
            pool = pool if weights is None else boosting.favouring(coded, hyper, weights, pool)
    else:
        regress = streaming.regress_codewords if data.streamed else _regress_codewords
        pool, info = regress(key, problem, hyper, codewords), _no_iterations(runs)
    finished(pool, "learning codes")
    chosen: Any = np.arange(bits)
    intercept = pool.intercept
    if selection == "retrieval":
        sample = _sample(data, kernel_map, problem)
        # With its codes, each number of rows would compile anew.
        uncoded = pool._replace(codes=jax.device_put(np.zeros(0)))
        with short_work():  # it looks at a sample
            chosen, intercept = boosting.select_by_retrieval(uncoded, *sample, bits)
    elif selection == "balance":
        chosen = boosting.select_by_balance(pool.intercept, bits)
        intercept = _take_bits(pool.intercept, chosen)
    if codewords is not None:  # every bit stays in its place, and a constant one keeps its value
        shrunk, chosen = _take_bits(intercept, np.argsort(chosen)), np.arange(bits)
        intercept = jnp.where(jnp.abs(pool.intercept) == 1, pool.intercept, shrunk)
    projection, codes = _take_bits((pool.projection, pool.codes), chosen)
    function = map_views(partial(KernelHash, intercept=intercept), kernel_map, projection)
    return Trained(function, None if data.streamed else codes, info._asdict())


@define_method(
    "S2D-boost",
    name="s2d-boost",
    version="2",
    extends=single,
    paper={**_PAPER, "selection": "balance"},
    vmap=single.vmap,
    memory=memory,
    **ABILITIES,
)
def boost(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    runs: Annotated[int, Option("T, the number of runs from whose bits boosting chooses")] = 3,
    selection: Annotated[
        Literal["retrieval", "balance"],
        Option('how boosting chooses bits: by "retrieval" score or by "balance"'),
    ] = "retrieval",
    codewords: np.ndarray | None = None,
    **others: Any,
) -> Trained:
    return single(key, data, bits, runs=runs, selection=selection, codewords=codewords, **others)


def class_weights(data: TrainingSet, power: float) -> np.ndarray | None:
    """None if they would change nothing."""
    weights = rare_classes.weights(data.class_counts[1].astype("f4"), data.most_labels, power)
    return weights if (weights != 1).any() else None


def _class_means(key: Array, data: TrainingSet, bits: int, runs: int) -> np.ndarray:
    """Each run's first codewords, from the first view."""

    def make() -> np.ndarray:  # on the host, so that JAX treats all hosts' copies as equal
        return np.asarray(data.broadcast(class_codewords(key, data.views[0], bits, runs)))

    return data.once(("codewords", bits, runs, data.normalize), make)


@jit
def _regress_codewords(
    key: Array, problem: s2dhmlr.Problem, hyper: s2dhmlr.Hyperparameters, codewords: Array
) -> boosting.Pool:
    codes = s2dhmlr.init(key, problem, codewords.shape[1], codewords).codes
    return boosting.Pool(codes, *s2dhmlr.update_projection(problem, codes, hyper))


def _no_iterations(runs: int) -> Any:
    return s2dhmlr.Info._make(np.zeros((runs, 0), kind) for kind in (np.float32, np.int32))


def _sample(data: TrainingSet, kernel_map: kernel.KernelMap, problem: s2dhmlr.Problem) -> Any:
    """V and Y of the rows on which selections are compared."""
    rows = to_usual_size(data.sample_by_class(boosting.SELECTION_ROWS, ModelDraw.SELECTION))
    if not data.streamed:
        return _take_rows((problem.features, problem.labels), data.padded.slots(rows))
    part = data.subset(rows)
    return kernel.apply(kernel_map, part.device_features), part.device_labels


@jit
def _take_rows(arrays: Any, slots: Array) -> Any:
    return jax.tree.map(lambda array: array[slots], arrays)


@jit
def _take_bits(arrays: Any, chosen: Array) -> Any:
    return jax.tree.map(lambda array: array[..., chosen], arrays)


def _signed(problem: s2dhmlr.Problem) -> s2dhmlr.Problem:
    """The problem with the paper's ±1 labels."""
    labels = by_row(as_signs, problem.labels)
    return problem._replace(labels=labels, label_spectrum=label_spectrum(labels))


def _starts_from_means(data: TrainingSet, start: str) -> bool:
    worthwhile = data.labels.classes > FEW_CLASSES and data.features.shape[1] <= _WIDEST_MEANS
    return start == "means" or (start == "auto" and worthwhile)
