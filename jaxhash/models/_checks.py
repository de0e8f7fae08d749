"""The checks around a fit: is there something to learn, does it fit in memory, and did it work?"""

import numbers
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from jaxhash.base import memory
from jaxhash.base.arrays import threefry
from jaxhash.base.checks import as_count, as_features, check_finite, check_same_rows, is_traced
from jaxhash.base.devices import default_device, is_cpu
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError, NumericalError, warn
from jaxhash.base.progress import reporter
from jaxhash.base.scaling import scale_rows
from jaxhash.base.sharding import from_all_hosts
from jaxhash.data import Dataset
from jaxhash.data.giveaways import without_giveaways
from jaxhash.data.groups import given_groups
from jaxhash.data.labels import Labels, parsed_labels
from jaxhash.data.views import FeatureLayout, ViewName, view_layouts
from jaxhash.methods import registry
from jaxhash.methods.calling import estimate_memory
from jaxhash.methods.memory import in_bytes
from jaxhash.methods.method import Method
from jaxhash.methods.options import Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models.model import Model, project

_PROBE = 512  # training rows that a new model must tell apart
_SIZES = ("anchors", "runs", "hidden", "sample", "columns", "steps")  # options that cost memory


def as_key(key: Any) -> jax.Array:
    if isinstance(key, numbers.Integral):
        seed = np.uint32(as_count(key, "the seed", low=0, high=2**32 - 1))
        return jax.random.key(seed, impl="threefry2x32")
    if hasattr(key, "dtype") and hasattr(key, "shape"):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return threefry(key)
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return threefry(key)
    raise InputError("the first argument must be one random key, such as jax.random.key(0)")


def refuse_traced(*given: object) -> None:
    if is_traced(*given):
        raise InputError(
            "fit cannot run under jit, vmap or grad: use jaxhash.methods.boosting.fit, which is "
            "the default method as a pure function"
        )


def checked_training_set(
    key: jax.Array, given: Any, labels: Any, mesh: Mesh | None, unlabelled: object
) -> tuple[TrainingSet, dict[ViewName, FeatureLayout]]:
    """The training rows, and their `view_layouts`. `labels` replace a data set's own."""
    rows = given.features if isinstance(given, Dataset) else given
    features = as_features(rows, in_place=mesh is None)
    if features.size == 0:
        raise InputError(f"the data is empty: the features have the shape {features.shape}")
    dataset = replace(given, features=features) if rows is not given else Dataset(features, None)
    classes, labels = (dataset.classes, dataset.labels) if labels is None else (None, labels)
    parsed = Labels(sparse.csr_array((len(features), 0), dtype=bool))
    if labels is not None:
        parsed = parsed_labels(labels, "labels", unlabelled, classes)
    check_same_rows(len(features), "features", len(parsed), "labels")
    check_finite(features)  # while the rows still have the file's numbers
    if not isinstance(labels, Labels):  # which an experiment gives, after it has looked at all rows
        dataset = without_giveaways(replace(dataset, notes=()), parsed)
        for note in dataset.notes:
            reporter(None)(note)
    features, groups = dataset.features, given_groups(dataset, parsed)
    if dataset.split is not None:
        train = dataset.split.train
        features, parsed = features[train], parsed[train]
        groups = None if groups is None else groups[train]
    layouts = view_layouts(dataset, features)
    widths = tuple(layout.width for layout in layouts.values())
    if len(widths) > 1 and mesh is not None:
        raise InputError("several views cannot be trained on a mesh: leave out mesh")
    if parsed.ids is not None:  # there is a column for each class that some host has
        present = from_all_hosts(parsed.ids[parsed.sizes > 0], mesh)
        parsed = parsed.among(np.unique(np.concatenate(present)))
    shapes = from_all_hosts(np.array([features.shape[1], parsed.classes]), mesh)
    if len(np.unique(shapes, axis=0)) > 1:
        raise InputError("the hosts differ in their numbers of feature or label columns")
    scalings = (True,) * len(widths)
    return TrainingSet(key, features, parsed, mesh, widths, scalings, groups=groups), layouts


def check_method(method: Method, data: TrainingSet, preset: Any, compatible: bool) -> None:
    name = method.name

    def those_with(trait: str) -> str:
        return ", ".join(x for x, other in registry.METHODS.items() if getattr(other, trait))

    if compatible and not method.takes_codewords:
        raise InputError(
            f"{name} cannot keep stored codes; these can: {those_with('takes_codewords')}"
        )
    if compatible and np.count_nonzero(data.class_counts[1]) == 1:
        raise InputError("the labels hold a single class: train on the stored classes' rows too")
    if method.supervised:
        _check_classes(data, name)
    if data.mesh is not None and not method.mesh:
        raise InputError(
            f"{name} trains on one device only; these take a mesh: {those_with('mesh')}"
        )
    if preset and not method.paper:
        warn(
            f"{name} has no paper preset, so it keeps its defaults, except that the columns "
            "are not standardised, nor any anchors moved"
        )


def _check_classes(data: TrainingSet, method: str) -> None:
    if data.labels.classes == 0 and data.labels.ids is None:
        raise InputError(
            f"{method} is supervised, and the labels are missing: give them, or a column `label`"
        )
    labelled, sizes = data.class_counts
    if not labelled:
        raise InputError("no training row has a label")
    if not ((sizes > 0) & (sizes < labelled)).any():
        raise InputError("the labels hold a single class: at least two classes are needed")


def check_usable(model: Model, codes: np.ndarray | None, data: TrainingSet) -> None:
    """Raise if training failed silently, by giving NaNs or one code for every row."""
    rows = data.fetch(data.sample(_PROBE, ModelDraw.PROBE))
    values = project(model, rows)
    if not np.isfinite(values).all():
        raise NumericalError(
            f"{model.method} gave values that are not finite: "
            "a setting, or the scale of the features, is too extreme for float32"
        )
    if ((values >= 0) != (values[0] >= 0)).any():
        return
    message = f"{model.method} gave the same code to all {len(rows)} rows tried"
    if (rows == rows[0]).all():
        raise NumericalError(f"{message}: the rows are all alike")
    collapsed = codes is not None and (codes == codes[0]).all()  # a poor optimum
    if collapsed or (values != values[0]).any():
        raise NumericalError(f"{message}: try more bits, or other settings")
    if np.ptp(scale_rows(jax.device_put(rows), True), axis=0).max() < 1e-6:
        raise NumericalError(f"{message}: they differ only in length, which needs normalize=False")
    raise NumericalError(f"{message}: a setting is so extreme that the features have no effect")


def must_stream(
    method: Method, data: TrainingSet, bits: int, settings: Settings, stream: bool | None
) -> bool:
    """Whether to train in blocks. Raises if the work fits neither way."""
    if stream not in (None, True, False):
        raise InputError(f"stream must be True, False or None, not {stream!r}")
    views = data.views
    can_stream = method.streams and data.mesh is None and len(views) == 1
    if stream and len(views) > 1:
        raise InputError("several views cannot be streamed: leave out stream, or use fewer rows")
    if stream and not can_stream:
        able = ", ".join(name for name, row in registry.METHODS.items() if row.streams)
        raise InputError(f"only {able} stream, and on one device")
    estimate = estimate_memory(method, data, bits, settings)
    rows = len(data.features)
    mesh = data.mesh
    devices = [default_device()] if mesh is None else mesh.local_devices
    fullest = min(devices, key=memory.free_on_device)
    share = rows if is_cpu(fullest) else -(-rows // len(devices))  # CPUs share the host's memory
    if stream is None:
        stream = can_stream and in_bytes(estimate, rows, False) > memory.free_on_device(fullest)
    sizes = [name for name in _SIZES if name in settings]
    way_out = f"use fewer {', '.join([*sizes, 'bits'])} or rows"
    way_out += "" if stream or len(views) > 1 else ", or stream with s2d-boost"
    what = f"training {method.title} on {rows:,} rows at {bits} bits"
    if is_cpu(fullest):
        memory.check_fits(in_bytes(estimate, share, stream), what, way_out)
    else:
        memory.check_fits_device(in_bytes(estimate, share, stream), fullest, what, way_out)
    return stream
