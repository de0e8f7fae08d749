"""A sweep from start to end."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_writable, write_text
from jaxhash.base.progress import Report, progress_bar, reporter
from jaxhash.experiment.protocol import describe
from jaxhash.experiment.storage import StudyStore, open_store
from jaxhash.experiment.study import best, counted_trials, fail_dead_trials
from jaxhash.models.model import Model
from jaxhash.models.model_file import load
from jaxhash.store.warm_up import compiling_search
from jaxhash.sweep import _results, _workers
from jaxhash.sweep._finish import choice, finish, follow_up_params
from jaxhash.sweep._plan import Finalist, Plan, run_follow_ups
from jaxhash.sweep._report import render_report
from jaxhash.sweep._summary import leave_note, summarise
from jaxhash.sweep.result import TuneResult


def run_sweep(plan: Plan, report: Report | None, progress: bool) -> TuneResult:
    """Run or resume the sweep."""
    say, folder, plan.shows_progress = reporter(report), plan.folder, progress
    for line in (*plan.protocol.data.dataset.notes, describe(plan.record)):
        say(line)
    if folder:
        check_writable(folder)
    with open_store(plan.address, plan.settings.heartbeat) as store, compiling_search():
        plan.follow(store, say)
        stored = _results.read(folder, plan.record) if folder else []
        studies = {bits: plan.open(store, bits) for bits in plan.settings.bits}
        for study in studies.values() if folder else ():
            leave_note(study, plan)
        _run_trials(plan, store, studies, progress)
        entries, models = {}, {}
        for bits, study in studies.items():
            entry = next((entry for entry in stored if entry["study"] == study.study_name), {})
            entries[bits], models[bits] = _finished(plan, store, study, bits, entry, say)
            stored = _results.add(folder, plan.record, entries[bits]) if folder else []
        if folder:
            write_text(folder / "report.html", render_report(plan, stored, store))
    bits = max(entries, key=lambda bits: entries[bits]["validation_map"])
    parts = summarise(plan, list(entries.values()), described=report is None)
    return TuneResult(models[bits], studies[bits], entries[bits], models, studies, parts)


def _finished(
    plan: Plan, store: StudyStore, study: Study, bits: int, entry: _results.Entry, say: Report
) -> tuple[_results.Entry, Model]:
    """The stored `entry` and its model, unless the trials now lead to another."""
    trial = best(study)
    model = _stored_model(entry, choice(plan, trial), plan.folder)
    if model is None or "rivals" in entry:  # a finished result that had none stays finished
        tuned = Finalist("tuned", plan.space, trial)
        others = run_follow_ups(plan, store, bits, tuned, say)
        if model is None or entry["rivals"] != follow_up_params(others):
            entry, model = finish(plan, tuned, others, bits)
    return entry | _tally(study, trial), model


def _run_trials(plan: Plan, store: StudyStore, studies: dict[int, Study], progress: bool) -> None:
    def done() -> int:
        return sum(min(len(counted_trials(study)), plan.budget) for study in studies.values())

    total = plan.budget * len(studies)
    with progress_bar(total, " trials", progress, done(), desc=plan.space.method) as bar:

        def show() -> None:
            bar.update(done() - bar.n)

        if plan.settings.workers > 1 and done() < total:
            try:
                with _workers.running(plan.settings, plan.record) as workers:
                    # Once the trials are done, a worker that is paused must not be waited for.
                    while done() < total and any(worker.poll() is None for worker in workers):
                        time.sleep(0.3)
                        show()
                    if done() < total:
                        raise InputError(_workers.failure(workers))
            finally:
                with suppress(OSError), store.turn():
                    for study in studies.values():
                        fail_dead_trials(store, study)
        for bits, study in studies.items():
            plan.work(store, study, bits, show)
        show()


def _stored_model(
    entry: _results.Entry, chosen: dict[str, object], folder: Path | None
) -> Model | None:
    if folder is None or any(key not in entry or entry[key] != x for key, x in chosen.items()):
        return None
    try:
        views: Any = {view: load(folder / file) for view, file in entry.get("models", {}).items()}
        return views or load(folder / entry["model"])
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
