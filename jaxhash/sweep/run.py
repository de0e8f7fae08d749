"""A sweep from start to end: `tune`, and what it gives."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.base.devices import start_jax
from jaxhash.base.errors import Caution, InputError, message
from jaxhash.base.files import PathLike, check_writable, write_text
from jaxhash.base.progress import Report, reporter
from jaxhash.base.text import TextRows, html_table, plain_table
from jaxhash.data import Dataset
from jaxhash.experiment.inputs import data_and_settings
from jaxhash.experiment.protocol import Record, describe, without_label_warnings
from jaxhash.experiment.storage import StudyStore, open_store
from jaxhash.experiment.study import best, counted_trials, fail_dead_trials
from jaxhash.experiment.tuning import Tuning
from jaxhash.models.model import Model
from jaxhash.models.model_file import load
from jaxhash.store.two_stage import compiling_search
from jaxhash.sweep import _workers
from jaxhash.sweep._finish import choice, finish, follow_up_params
from jaxhash.sweep._plan import Finalist, Plan, counting_trials, run_follow_ups, trials_done
from jaxhash.sweep._report import render_report
from jaxhash.sweep._results import (
    leave_note,
    store_entry,
    stored_entries,
    stored_protocol,
    summarise,
)
from jaxhash.sweep.config import SweepSettings

_OTHER_CODE = Caution(
    "warning: this process runs the trials alone, since the workers found other code for the "
    "method: a module that it uses has changed since it was imported"
)


@dataclass(frozen=True, repr=False)
class TuneResult:
    """Tuned models with their studies. It prints, and displays in a notebook, as tables of scores.

    Attributes:
        model: the tuned model. Of several code lengths, the one that validated best.
            For several views, it is a dict with the model of each.
        study: the Optuna study of that length.
        scores: that model's entry in `results.json`, with `test_map`, `params` and much else.
        models: the model of each code length.
        studies: the study of each code length.
        _parts: the paragraphs and the tables that are displayed.

    >>> import jaxhash
    >>> result = jaxhash.tune("digits", bits=12, trials=3, anchors=50, refine=False, progress=False)
    >>> result.scores["test_map"] > 0.8, sorted(result.study.best_params)
    (True, ['alpha', 'beta', 'lam', 'width'])
    """

    model: Model
    study: Study
    scores: Record
    models: Mapping[int, Model]
    studies: Mapping[int, Study]
    _parts: list[str | TextRows] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n\n".join(x if isinstance(x, str) else plain_table(x) for x in self._parts)

    def _repr_html_(self) -> str:
        def paragraph(text: str) -> str:
            return f"<p>{'<br>'.join(map(escape, text.splitlines()))}</p>"

        parts = (paragraph(x) if isinstance(x, str) else html_table(x) for x in self._parts)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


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
            `method` may be your own, from `define_method`, or the text "FILE.py:NAME".
            The key or the columns with a file's features are `features_key` here.
            `groups`, with a value for each row, keeps related rows on one side of every split.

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
    start_jax("tuning")
    given = settings | {"bits": bits, "trials": trials, "out": out}
    dataset, chosen = data_and_settings(SweepSettings, features, labels, given)
    if chosen.workers > 1 and not isinstance(features, str | os.PathLike):
        raise InputError("each worker reads the data for itself, so give it as the path of a file")
    if chosen.workers > 1 and dataset.groups is not None and not chosen.groups:
        raise InputError(message("each worker reads {groups} for itself: name a key or a file"))
    if chosen.workers > 1 and out is None:
        raise InputError(
            message("several workers share their study through files: pass {out:FOLDER}")
        )
    plan = Plan(chosen, dataset=dataset, writes=out is not None)
    with without_label_warnings():
        return _run(plan, report, progress)


def _run(plan: Plan, report: Report | None, progress: bool) -> TuneResult:
    """Run or resume the sweep."""
    say, folder = reporter(report), plan.folder
    for line in (*plan.protocol.notes(plan.test, plan.validation), describe(plan.record)):
        say(line)
    sent = _workers.packed(plan.settings, plan.identity)
    plan.check_method()
    if folder:
        check_writable(folder)
    with open_store(plan.address, plan.settings.heartbeat) as store, compiling_search():
        plan.follow(store, stored_protocol(folder) if folder else None, say)
        stored = stored_entries(folder, plan.record) if folder else {}
        tunings = [plan.open(store, bits) for bits in plan.settings.bits]
        studies = {tuning.bits: tuning.study for tuning in tunings}
        for study in studies.values() if folder else ():
            leave_note(study, plan)
        _run_trials(plan, store, tunings, sent, say, progress)
        entries, models = {}, {}
        for tuning in tunings:
            bits, entry = tuning.bits, stored.get(tuning.study.study_name, {})
            entries[bits], models[bits] = _finished(plan, tuning, entry, say, progress)
            stored = store_entry(folder, plan.record, entries[bits]) if folder else {}
        if folder:
            write_text(folder / "report.html", render_report(plan, [*stored.values()], store))
    bits = max(entries, key=lambda bits: entries[bits]["validation_map"])
    parts = summarise(plan, list(entries.values()), described=report is None)
    return TuneResult(models[bits], studies[bits], entries[bits], models, studies, parts)


def _finished(
    plan: Plan, tuning: Tuning, entry: Record, say: Report, progress: bool
) -> tuple[Record, Model]:
    """The stored `entry` and its model, unless the trials now lead to another."""
    trial = best(tuning.study)
    model = _stored_model(entry, choice(plan, trial), plan)
    if model is None or "rivals" in entry:  # a finished result that had none stays finished
        tuned = Finalist("tuned", plan.space, trial)
        others = run_follow_ups(plan, tuning.store, tuning.bits, tuned, say, progress)
        if model is None or entry["rivals"] != follow_up_params(others):
            entry, model = finish(plan, tuned, others, tuning.bits)
    return entry | _tally(tuning.study, trial), model


def _run_trials(
    plan: Plan, store: StudyStore, tunings: list[Tuning], sent: Record, say: Report, progress: bool
) -> None:
    def unfinished() -> bool:
        return trials_done(tunings, plan.budget) < plan.budget * len(tunings)

    with counting_trials(tunings, plan.budget, plan.space.method.name, progress) as show:
        if plan.settings.workers > 1 and unfinished():
            try:
                with _workers.running(sent, plan.record) as workers:
                    # Once the trials are done, a worker that is paused must not be waited for.
                    while unfinished() and any(worker.poll() is None for worker in workers):
                        time.sleep(0.3)
                        show()
                    if any(worker.returncode == _workers.OTHER_CODE for worker in workers):
                        say(_OTHER_CODE)
                    elif unfinished():
                        raise InputError(_workers.failure(workers))
            finally:
                with suppress(OSError), store.turn():
                    for tuning in tunings:
                        fail_dead_trials(store, tuning.study)
        for tuning in tunings:
            tuning.run(plan.budget, show)
        show()


def _stored_model(entry: Record, chosen: dict[str, object], plan: Plan) -> Model | None:
    folder, method = plan.folder, plan.space.method
    if folder is None or any(key not in entry or entry[key] != x for key, x in chosen.items()):
        return None
    try:
        views: Any = {
            view: load(folder / file, method) for view, file in entry.get("models", {}).items()
        }
        return views or load(folder / entry["model"], method)
    except (InputError, OSError, KeyError, TypeError, AttributeError):
        return None


def _tally(study: Study, winner: FrozenTrial) -> dict[str, object]:
    trials = counted_trials(study)
    seconds = [x.user_attrs["seconds"] for x in trials if x.state is TrialState.COMPLETE]
    return {
        "study": study.study_name,
        "trials": len(trials),
        "failed_trials": len(trials) - len(seconds),
        "best_trial": winner.number,
        "seconds_per_trial": sum(seconds) / len(seconds),
    }
