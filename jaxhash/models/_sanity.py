"""Checks that there is something to learn, and that something was learned."""

import warnings

import jax
import numpy as np

from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.scaling import scale_rows
from jaxhash.models.model import Model, project
from jaxhash.training.training_set import TrainingSet

_PROBE = 512  # training rows that a new model must tell apart


def check_classes(data: TrainingSet, method: str) -> None:
    if data.labels.classes == 0 and data.labels.ids is None:
        raise InputError(f"{method} is supervised, and the labels are missing")
    labelled, sizes = data.census
    if not labelled:
        raise InputError("no training row has a label")
    if not ((sizes > 0) & (sizes < labelled)).any():
        raise InputError("the labels hold a single class: at least two classes are needed")


def check_usable(model: Model, codes: np.ndarray | None, data: TrainingSet) -> None:
    """A solver that fails does so silently, with NaNs or with one code for everything."""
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
    collapsed = codes is not None and (codes == codes[0]).all()  # a poor optimum, but no failure
    if collapsed or (values != values[0]).any():
        warnings.warn(f"{message}: try more bits, or other settings", stacklevel=8)
    elif np.ptp(scale_rows(jax.device_put(rows), True), axis=0).max() < 1e-6:
        raise NumericalError(f"{message}: they differ only in length, which needs normalize=False")
    else:
        raise NumericalError(f"{message}: a setting is too extreme for the features to count")
