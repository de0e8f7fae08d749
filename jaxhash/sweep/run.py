"""A sweep from start to end."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from optuna import Study
from optuna.trial import FrozenTrial, TrialState
from tqdm import tqdm

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_writable, write_text
from jaxhash.experiment.protocol import describe
from jaxhash.experiment.storage import Store, open_store
from jaxhash.experiment.study import best, fail_dead_trials, spent
from jaxhash.models.model_file import load
from jaxhash.sweep import _results, _workers
from jaxhash.sweep._finish import choice, finish, rival_params
from jaxhash.sweep._plan import Plan
from jaxhash.sweep._report import render_report
from jaxhash.sweep._rivals import try_rivals
from jaxhash.sweep._summary import leave_note, summarise
from jaxhash.sweep.config import SweepSettings

Say = Callable[[str], None]


def run_sweep(settings: SweepSettings, say: Say, progress: bool = True) -> str:
    """Run or resume the sweep, and give its closing summary."""
    plan, folder = Plan(settings), settings.folder
    plan.shows_progress = progress
    for line in (*plan.protocol.dataset.notes, describe(plan.record)):
        say(line)
    check_writable(folder)
    with open_store(plan.address, settings.heartbeat) as store:
        plan.follow(store, say)
        entries = _results.read(folder, plan.record)
        studies = {bits: plan.open(store, bits) for bits in settings.bits}
        for study in studies.values():
            leave_note(study, plan)
        _run_trials(plan, store, studies, progress)
        for bits, study in studies.items():
            entry = next((entry for entry in entries if entry["study"] == study.study_name), {})
            trial = best(study)
            current = _is_current(entry, choice(plan, trial), folder)
            if not current or "rivals" in entry:  # a finished result that had none stays finished
                rivals = try_rivals(plan, store, bits, trial, say)
                if not (current and _is_current(entry, rival_params(rivals), folder)):
                    entry = finish(plan, trial, rivals, bits)
            entries = _results.add(folder, plan.record, entry | _tally(study, trial))
        write_text(folder / "report.html", render_report(plan, entries, store))
    names = {study.study_name for study in studies.values()}
    return summarise(plan, [entry for entry in entries if entry["study"] in names])


def _run_trials(plan: Plan, store: Store, studies: dict[int, Study], progress: bool) -> None:
    def done() -> int:
        return sum(min(len(spent(study)), plan.budget) for study in studies.values())

    total = plan.budget * len(studies)
    with tqdm(total=total, initial=done(), unit="trial", disable=not progress) as bar:

        def show() -> None:
            bar.update(done() - bar.n)

        if plan.settings.workers > 1 and done() < total:
            try:
                with _workers.running(plan.settings, plan.record) as workers:
                    while any(worker.poll() is None for worker in workers):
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


def _is_current(entry: _results.Entry, chosen: dict[str, object], folder: Path) -> bool:
    if any(key not in entry or entry[key] != value for key, value in chosen.items()):
        return False
    try:
        load(folder / entry["model"])
    except (InputError, OSError, KeyError, TypeError):
        return False
    return True


def _tally(study: Study, winner: FrozenTrial) -> dict[str, object]:
    trials = spent(study)
    seconds = [x.user_attrs["seconds"] for x in trials if x.state is TrialState.COMPLETE]
    return {
        "study": study.study_name,
        "trials": len(trials),
        "failed_trials": len(trials) - len(seconds),
        "best_trial": winner.number,
        "seconds_per_trial": sum(seconds) / len(seconds),
    }
