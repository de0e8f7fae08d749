import json

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

STUDY = "s2d-boost-12bits"


def quick(data, out, trials=4):
    """The arguments of a small sweep."""
    sizes = ["--bits", 12, "--set", "anchors=40", "--trials", trials]
    return ["sweep", "--data", data, "--out", out, *sizes, "--no-refine", "--no-progress"]


def trials_in(out, name=STUDY, storage=None):
    """As Optuna alone reads them. None before the study exists."""
    if storage is None and not (out / "study.log").exists():
        return []
    storage = storage or JournalStorage(JournalFileBackend(str(out / "study.log")))
    if name not in optuna.get_all_study_names(storage):
        return []
    return optuna.load_study(study_name=name, storage=storage).trials


def states(trials):
    return [trial.state.name for trial in trials]


def results(out):
    return json.loads((out / "results.json").read_text())
