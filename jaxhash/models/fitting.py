"""`fit` and `fit_views`, which train once and report how the data was treated."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from jax.sharding import Mesh

from jaxhash.base.checks import FeaturesLike, KeyLike, LabelsLike
from jaxhash.base.errors import InputError
from jaxhash.data import Dataset
from jaxhash.data.views import Views, join_views
from jaxhash.methods import registry
from jaxhash.methods.method import Method
from jaxhash.methods.options import OptionValue, Settings
from jaxhash.models._checks import refuse_traced
from jaxhash.models.model import Model
from jaxhash.models.standardizing import describe_scaling
from jaxhash.models.trainer import Fit, StoredCodes, Trainer, train_grid

METHODS = tuple(registry.METHODS)
_LOG = logging.getLogger("jaxhash")


def fit(
    key: KeyLike,
    features: FeaturesLike | Dataset,
    labels: LabelsLike | None = None,
    *,
    bits: int | None = None,
    method: str | Method = "s2d-boost",
    preset: str | None = None,
    mesh: Mesh | None = None,
    stream: bool | None = None,
    unlabelled: int | str | None = None,
    compatible_with: StoredCodes | None = None,
    progress: bool = True,
    **options: OptionValue,
) -> Model:
    """Learn a hash function.

    Args:
        key: a JAX random key, or a seed.
        features: `(n, d)` numbers, which may be memory-mapped. A `Dataset` brings its own labels,
            and if it has a split, only its training rows are used. A data frame is read as
            `load_dataset` reads it.
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`, which may be sparse.
            Unsupervised methods need none.
        bits: the code length, from 1 to 1,024. By default 32, or the length of the stored codes.
        method: one of `jaxhash.METHODS`, or your own, from `define_method` or `define_head`.
        preset: "paper" for the method as published, in place of our defaults.
        mesh: devices among which to divide the rows. Each host passes only its own rows.
        stream: whether to recompute the kernel matrix in blocks and never hold it. By default,
            only if it does not fit in memory.
        unlabelled: the class id that means "no label". None, NaN, empty text and a row of zeros
            always do. Such rows are never trained on as a class. If −1 is a class, pass "".
        compatible_with: stored codes that must stay valid, as `(packed codes, their labels)` or as
            `Codes` from `stored_codes`. Each stored class keeps its place in the code space, and
            classes are matched by name or id. For s2dhmlr, s2d-boost and s2d-refine.
        progress: whether a fit that takes more than five seconds shows a progress bar.
        **options: the method's own, which are listed below.

    Returns:
        The model, for `encode`, `project` and `save`.

    Raises:
        InputError: a `ValueError` that names what is wrong with the data or a setting.
        NumericalError: the kind of `InputError` that says that training failed.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> fit(jax.random.key(0), data.features, data.labels, bits=12, anchors=50)
    Model(method='s2d-boost', bits=12, dimensions=64)
    """
    if isinstance(features, Mapping):
        raise InputError("fit takes one set of features: for several views, use fit_views")
    trainer = partial(Trainer, key, features, labels, mesh=mesh, unlabelled=unlabelled)
    return _fit(trainer, method, preset, options, bits, stream, compatible_with, progress)


def fit_views(
    key: KeyLike,
    views: Mapping[str, FeaturesLike | Dataset],
    labels: LabelsLike | None = None,
    *,
    bits: int | None = None,
    method: str | Method = "s2d-boost",
    preset: str | None = None,
    mesh: Mesh | None = None,
    stream: bool | None = None,
    unlabelled: int | str | None = None,
    compatible_with: StoredCodes | None = None,
    progress: bool = True,
    **options: OptionValue,
) -> dict[str, Model]:
    """Learn a hash function for each view of the items, so that any view can search any other.

    Args:
        key: a JAX random key, or a seed.
        views: each view's features `(n, d)` or `Dataset`, by name. The widths may differ, but row i
            must be the same item in every view.
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`. s2d-open and mfh use none.
        method: "s2d-boost", "s2d-refine", "s2dhmlr", or a baseline: "dlfh", "scm", "mfh". Without
            labels, "s2d-open" learns to find each row's partner in the other views.
        mesh, stream: as in `fit` for one view. Several views are trained on one device, in memory.
        bits, preset, unlabelled, compatible_with, progress: as in `fit`.
        **options: the method's own, as in `fit`. They apply to every view.

    Returns:
        A `Model` for each view, by name. Their codes can be compared with one another.

    Raises:
        InputError: the views differ in their numbers of rows, or as in `fit`.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> top, bottom = data.features[:, :32], data.features[:, 32:]
    >>> models = fit_views(0, {"top": top, "bottom": bottom}, data.labels, bits=12, anchors=50)
    >>> codes = jaxhash.encode(models["top"], top), jaxhash.encode(models["bottom"], bottom)
    >>> jaxhash.mean_average_precision(*codes, data.labels, data.labels) > 0.5  # chance is 0.1
    True
    """
    joined = views if isinstance(views, Views) else join_views(views, labels)
    trainer = partial(Trainer, key, joined, labels, mesh=mesh, unlabelled=unlabelled)
    return _fit(trainer, method, preset, options, bits, stream, compatible_with, progress)


def _fit(
    trainer: Callable[[], Trainer], method: Any, preset: Any, options: Settings, *rest: Any
) -> Any:
    """The `rest` are the last arguments of `train_grid`."""
    refuse_traced(options)
    registry.settings(method, preset, options)  # report a misspelt option before reading the data
    (finish,) = train_grid(trainer(), method, preset, [options], *rest)
    result = finish(all_codes=False)  # to encode millions of unlabelled rows would take long
    for line in _remarks(result, registry.find(method).name):
        _LOG.warning(line)
    return result.model


if fit.__doc__:  # which `python -OO` removes
    fit.__doc__ = f"{inspect.cleandoc(fit.__doc__)}\n\n{registry.options_help()}"


def _remarks(result: Fit, method: str) -> Iterator[str]:
    """What a user should know of how the data was treated."""
    if scaling := describe_scaling(result.model):
        yield f"{scaling} (to keep the features as they are, set standardize=False)"
    if rows := int(result.history.get("unlabelled", 0)):
        guessed = int(result.history["guessed"])
        use = f"{guessed:,} with guessed labels" if guessed else "the labelled rows only"
        subject = "1 training row has" if rows == 1 else f"{rows:,} training rows have"
        yield f"{subject} no label: {method} trains on {use}"
