"""`s2dhmlr` and `s2d-boost` as methods: from a training set and options to a hash function."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import padded_size
from jaxhash.base.blocks import by_row
from jaxhash.base.compiling import jit, short_work
from jaxhash.base.draws import ModelDraw
from jaxhash.base.label_matrix import FEW_CLASSES, as_signs
from jaxhash.base.per_view import each_view, map_views
from jaxhash.base.progress import finished
from jaxhash.methods import boosting, s2dhmlr, streaming
from jaxhash.methods._problem import kernel_problem
from jaxhash.methods._s2d.open_set import class_codewords
from jaxhash.methods._s2d.partial_labels import with_guesses
from jaxhash.methods.contract import (
    KERNEL_OPTIONS,
    MOVING_OPTION,
    MemoryEstimate,
    Method,
    Settings,
    Trained,
    choice,
    count,
    for_kernel,
    for_linear,
    non_negative,
    positive,
)
from jaxhash.methods.functions import HashFunction, KernelHash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers import kernel
from jaxhash.solvers.class_equations import label_spectrum

_WIDEST_MEANS = 4096  # features: with more, their covariance is too slow to compute
_PROBE_BITS = 32
_SAMPLE = 4096  # training rows on which selections are compared


def train(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    alpha: float,
    beta: float,
    lam: float,
    label_coding: str,
    iterations: int,
    sweeps: int,
    start: str,
    guess_labels: bool,
    runs: int = 1,
    selection: str | None = None,
    codewords: np.ndarray | None = None,
    **kernel_options: Any,
) -> Trained:
    """With `codewords`, one for each class, the codes are given and only P is learned."""
    hyper, first = s2dhmlr.Hyperparameters(alpha, beta, lam), None
    if codewords is None and _starts_from_means(data, start):
        first = _class_means(key, data, bits, runs, kernel_options["normalize"])
    kernel_map, problem = kernel_problem(data, **kernel_options)
    if codewords is None:
        coded = _signed(problem) if label_coding == "signed" else problem
        run = streaming.run if data.streamed else boosting.run
        pool, info = run(key, coded, hyper, bits, runs, iterations, sweeps, first)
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


def _class_means(key: Array, data: TrainingSet, bits: int, runs: int, normalize: Any) -> np.ndarray:
    """Each run's first codewords, from the first view."""
    name = "codewords", bits, runs, normalize
    if name not in data.notes:  # on the host, so that JAX treats all hosts' copies as equal
        found = class_codewords(key, each_view(data.views)[0], bits, runs, each_view(normalize)[0])
        data.notes[name] = np.asarray(data.broadcast(found))
    return data.notes[name]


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
    rows = data.sample_by_class(_SAMPLE, ModelDraw.SELECTION)
    rows = np.resize(rows, padded_size(len(rows)))  # some come twice, to fill a usual size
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


def choose_rows(key: Array, data: TrainingSet, settings: Settings) -> TrainingSet:
    """Whether guessed labels help is judged by one run with the default settings."""
    if not (data.unlabelled and settings["guess_labels"] and data.views is data):
        return data.labelled()
    usual = {name: x.default for name, x in _OPTIONS.items() if name in settings}
    usual |= {name: settings[name] for name in ("normalize", "move_anchors")}

    def probe(rows: TrainingSet) -> HashFunction:
        return each_view(train(key, rows, _PROBE_BITS, **usual).function)[0]

    return with_guesses(data, settings["normalize"], probe, settings["move_anchors"])


def _starts_from_means(data: TrainingSet, start: str) -> bool:
    worthwhile = data.labels.classes > FEW_CLASSES and data.features.shape[1] <= _WIDEST_MEANS
    return start == "means" or (start == "auto" and worthwhile)


def estimate_memory(data: TrainingSet, bits: int, settings: Settings) -> MemoryEstimate:
    whole = for_kernel(data, bits, settings, settings.get("runs", 1))
    if _starts_from_means(data, settings["start"]):
        means = 2 * data.labels.classes * data.features.shape[1]
        whole = whole.plus(fixed=for_linear(data, 0, settings).fixed + means)
    return whole.plus(fixed=4 * settings["iterations"])


_OPTIONS = {
    "alpha": non_negative(1.0, search=(0.01, 10)),
    "beta": non_negative(1e-5, search=(1e-6, 1)),
    "lam": positive(0.01, search=(1e-5, 10)),
    "label_coding": choice("binary", "signed"),
    "iterations": count(5),
    "sweeps": count(3),
    "start": choice("auto", "random", "means")._replace(added_later=True),
    "guess_labels": choice(True, False)._replace(added_later=True),
    **KERNEL_OPTIONS,
    **MOVING_OPTION,
}
_PAPER = {"lam": 1.0, "label_coding": "signed", "start": "random", "guess_labels": False}
_TRAITS: dict[str, Any] = {
    "choose_rows": choose_rows,
    "takes_codewords": True,
    "views": None,
    "shards": True,
    "streams": True,
}

SINGLE = Method("S2DHMLR", train, estimate_memory, _OPTIONS, _PAPER, **_TRAITS)
BOOSTED = Method(
    "S2D-boost",
    train,
    estimate_memory,
    {**_OPTIONS, "runs": count(3), "selection": choice("retrieval", "balance")},
    {**_PAPER, "selection": "balance"},
    **_TRAITS,
)
