"""`tune`: the sweep as a Python call."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.base.errors import InputError, naming_keywords
from jaxhash.base.files import PathLike
from jaxhash.base.locks import check_jax_is_usable
from jaxhash.base.progress import Report
from jaxhash.data import Dataset
from jaxhash.experiment.inputs import data_and_settings
from jaxhash.sweep._plan import Plan
from jaxhash.sweep.config import SweepSettings
from jaxhash.sweep.result import TuneResult
from jaxhash.sweep.run import run_sweep


@naming_keywords
def tune(
    features: FeaturesLike | Dataset | PathLike | Mapping[str, FeaturesLike | Dataset],
    labels: LabelsLike | None = None,
    bits: int | Sequence[int] = 32,
    trials: int = 30,
    out: PathLike | None = None,
    *,
    report: Report | None = None,
    progress: bool = True,
    **settings: object,
) -> TuneResult:
    """Tune a method with Optuna, refit the best trial, and test it once.

    This is what `python -m jaxhash.sweep` runs. A fifth of the rows, up to 1,000, are set aside as
    test queries, unless the data has its own split. They choose nothing, and are not trained on.

    Args:
        features: `(n, d)` numbers, which may be in a data frame; a `Dataset`; or a file's path.
            A dict holds several views, as in `fit_views`. Trials then maximise the mean score
            over all directions.
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`. A `Dataset` or a file has its own.
        bits: the code length, or several, with a study for each.
        trials: each study's total number of trials.
        out: a folder for the study, the model and a report. With it, a repeated call resumes, and
            `optuna-dashboard OUT/study.log` opens the study. Without it, no file is written.
        report: a function such as `print`, which is told what was found in the data.
        progress: whether to show progress bars.
        **settings: any flag of `jaxhash sweep`, such as `method="sdh"`, `seed=1`, `refine=False` or
            `space={"lam": [1e-4, 1]}`. An option of the method, such as `anchors=500`, stays fixed.
            The flag `--features` is `features_key` here.

    Returns:
        A `TuneResult`, with the `model` and the Optuna `study`. It displays as tables of scores.

    Raises:
        InputError: the data or a setting cannot be used, or `out` holds a study of other data.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> result = tune(data, bits=12, trials=3, anchors=50, refine=False, progress=False)
    >>> result.model, len(result.study.trials)
    (Model(method='s2d-boost', bits=12, dimensions=64), 3)
    """
    check_jax_is_usable("tuning")
    given = settings | {"bits": bits, "trials": trials, "out": out}
    dataset, chosen = data_and_settings(SweepSettings, features, labels, given)
    if chosen.workers > 1 and not isinstance(features, str | os.PathLike):
        raise InputError("each worker reads the data for itself, so give it as the path of a file")
    if chosen.workers > 1 and out is None:
        raise InputError("several workers share their study through files: pass out=FOLDER")
    plan = Plan(chosen, dataset=dataset, writes=out is not None)
    return run_sweep(plan, report, progress)
