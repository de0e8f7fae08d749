"""A sweep from start to end: `tune`, and what it gives."""

from __future__ import annotations

import math
import operator
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.base.devices import start_jax
from jaxhash.base.errors import InputError, message
from jaxhash.base.files import PathLike, check_writable, write_text
from jaxhash.base.pickles import PublicName
from jaxhash.base.progress import Report, reporter
from jaxhash.base.text import TextRows, html_table, plain_table
from jaxhash.data import Dataset
from jaxhash.experiment.inputs import data_and_settings, new_version, versioned
from jaxhash.experiment.protocol import Record, describe
from jaxhash.experiment.scoring import Goal
from jaxhash.experiment.storage import StudyStore, open_store
from jaxhash.experiment.study import fail_dead_trials
from jaxhash.experiment.sweep import workers
from jaxhash.experiment.sweep.config import SweepSettings
from jaxhash.experiment.sweep.finish import finish
from jaxhash.experiment.sweep.follow_ups import heeding_wrong_labels, run_follow_ups
from jaxhash.experiment.sweep.plan import Job, Plan, counting_trials, trials_done
from jaxhash.experiment.sweep.report import render_report
from jaxhash.experiment.sweep.summary import (
    leave_note,
    mark_study,
    store_entry,
    stored_entries,
    summarise,
)
from jaxhash.experiment.sweep.verdict import decide
from jaxhash.experiment.trials import Controls, Tuning
from jaxhash.methods import registry
from jaxhash.models.model import Model
from jaxhash.store.two_stage import compiling_search


@dataclass(frozen=True, repr=False)
class TuneResult:
    """Tuned models with their studies. It prints, and displays in a notebook, as tables of scores.

    Attributes:
        model: the chosen model. Of several code lengths, the one that validated best.
            For several views, it is a dict with the model of each.
        study: the Optuna study of that length.
        scores: that model's entry in `results.json`, with `test_map`, `new_items_map`,
            `improved`, `params` and much else.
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

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.call, (PublicName(type(self)), *vars(self).values())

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
    callbacks: Sequence[Callable[[Study, FrozenTrial], object]] = (),
    report: Report | None = None,
    progress: bool = True,
    **settings: object,
) -> TuneResult:
    """Tune a method with Optuna, and test the best model once, or the untuned one if none beats it.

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
        callbacks: Optuna's, called with the study and the trial after each trial of every study.
        report: a function such as `print`, which is told what was found in the data.
        progress: whether to show progress bars.
        **settings: any flag of `jaxhash sweep`, such as `method="sdh"`, `seed=1`, `refine=False` or
            `space={"lam": [1e-4, 1]}`. An option of the method, such as `anchors=500`, stays fixed.
            `method` may be your own, from `define_method`, or the text "FILE.py:NAME".
            The key or the columns with a file's features are `features_key` here.
            `groups`, with a value for each row, keeps related rows on one side of every split.
            `tune_for` is "trained", "new" or "both": the items that your database will hold.
            `refit=True` trains the chosen model again on every row.
            `timeout` is in seconds, and `sampler` and `pruner` may be Optuna's objects.
            `metric` may be a function with the first four arguments of `mean_average_precision`.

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
    start, say = time.time(), reporter(report)
    given = settings | {"bits": bits, "trials": trials, "out": out}
    dataset, chosen = data_and_settings(SweepSettings, features, labels, given)
    if chosen.workers > 1 and out is None:
        raise InputError(
            message("several workers share their study through files: pass {out:FOLDER}")
        )
    is_stored = out is not None or chosen.storage is not None
    (method,) = versioned([registry.find(chosen.method)], say if is_stored else lambda _: None)
    goal = Goal(chosen.metric, chosen.tune_for, new_version() if callable(chosen.metric) else None)
    deadline = start + (math.inf if chosen.timeout is None else chosen.timeout)
    controls = Controls(
        chosen.sampler, chosen.pruner, _checked(callbacks), deadline, chosen.workers == 1
    )
    job = Job(replace(chosen, method=method), goal, controls, dataset)
    plan = Plan(job, writes=out is not None)
    # Workers read a file for themselves, since it may be memory-mapped.
    is_in_files = isinstance(features, str | os.PathLike) and (
        dataset.groups is None or chosen.groups
    )
    job = job._replace(dataset=None if is_in_files else dataset, record=plan.record)
    sent = workers.packed(job) if chosen.workers > 1 else b""
    return _run(plan, sent, say, progress, described=report is None)


def _checked(callbacks: Any) -> list[Any]:
    if not isinstance(callbacks, Sequence | None) or not all(map(callable, callbacks or ())):
        raise InputError("callbacks must be a list of functions of a study and a trial")
    return list(callbacks or ())


def _run(plan: Plan, sent: bytes, say: Report, progress: bool, described: bool) -> TuneResult:
    """Run or resume the sweep."""
    folder, lengths = plan.folder, plan.settings.bits
    for line in (*plan.protocol.notes, describe(plan.record)):
        say(line)
    plan.validation.kinds(plan.goal.tune_for)  # which raises if there is nothing to tune for
    for bits in lengths:  # before any study or file is made
        plan.validation.task.check_method(plan.space.untuned(bits))
    if folder:
        check_writable(folder)
    with open_store(plan.address, plan.settings.heartbeat) as store, compiling_search():
        stored = stored_entries(folder, plan.record) if folder else {}
        tunings = [plan.open(store, bits) for bits in lengths]
        studies = {tuning.bits: tuning.study for tuning in tunings}
        for study in studies.values() if folder else ():
            leave_note(study, plan)
        _run_trials(plan, store, tunings, sent, progress)
        entries, models = {}, {}
        for bits, tuning in zip(lengths, tunings, strict=True):
            rest = heeding_wrong_labels(plan, tuning, say)
            verdict = decide(rest, {"tuned": tuning} | run_follow_ups(rest, tuning, say, progress))
            earlier = stored.get(tuning.study.study_name, {})
            entries[bits], models[bits] = finish(rest, tuning.study, verdict, earlier)
            stored = store_entry(folder, plan.record, entries[bits]) if folder else {}
            mark_study(tuning.study, entries[bits], folder)
        if folder:
            write_text(folder / "report.html", render_report(plan, [*stored.values()], store))
    bits = max(entries, key=lambda bits: entries[bits]["validation_score"])
    parts = summarise(plan, list(entries.values()), described)
    return TuneResult(models[bits], studies[bits], entries[bits], models, studies, parts)


def _run_trials(
    plan: Plan, store: StudyStore, tunings: list[Tuning], sent: bytes, progress: bool
) -> None:
    """Those of the first studies: in this process, or by workers if a job is `sent`."""

    def unfinished() -> bool:
        return trials_done(tunings, plan.budget) < plan.budget * len(tunings)

    with counting_trials(tunings, plan.budget, plan.space.method.name, progress) as show:
        if not sent or not unfinished():
            for tuning in tunings:
                tuning.run(plan.budget, show, plan.controls)
            return
        try:
            with workers.running(sent, plan.settings.workers) as futures:
                # Once the trials are done, a worker that is paused must not be waited for.
                while unfinished() and not all(future.done() for future in futures):
                    time.sleep(0.3)
                    show()
                if unfinished():
                    workers.check_ended_well(futures)
        finally:
            with suppress(OSError), store.turn():
                for tuning in tunings:
                    fail_dead_trials(store, tuning.study)
        show()
