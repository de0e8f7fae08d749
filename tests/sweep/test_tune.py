"""The sweep as a Python call."""

import optuna
import pandas as pd
import pytest

import jaxhash
from jaxhash import Dataset
from jaxhash.base.errors import Caution, message
from jaxhash.cli._flags import with_flags
from jaxhash.experiment.settings import DataSettings
from tests.support import HOSTILE, blobs
from tests.sweep.support import quick, results, trials_in

FEATURES, LABELS = blobs(376)
QUICK = {"bits": 12, "anchors": 40, "refine": False, "progress": False}


def test_it_gives_what_the_command_gives_and_writes_nothing(
    command, data_file, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    frame, verbosity = pd.DataFrame(FEATURES).add_prefix("f"), optuna.logging.get_verbosity()
    result = jaxhash.tune(frame, pd.Series(LABELS).astype(str), trials=3, **QUICK)
    assert list(tmp_path.iterdir()) == [] and optuna.logging.get_verbosity() == verbosity
    assert result.model.feature_names == tuple(frame.columns)
    command(*quick(data_file, tmp_path, trials=3))
    assert [x.value for x in result.study.trials] == [x.value for x in trials_in(tmp_path)]
    assert result.scores["test_map"] == results(tmp_path)["results"][0]["test_map"]
    for shown in (repr(result), result._repr_html_()):
        assert f"{result.scores['test_map']:.4f}" in shown and "precision@10" in shown


def test_with_a_folder_it_resumes_and_names_stay_text(tmp_path):
    out = tmp_path / "<b>"
    first = jaxhash.tune(FEATURES, [HOSTILE[x] for x in LABELS], trials=2, out=out, **QUICK)
    second = jaxhash.tune(FEATURES, [HOSTILE[x] for x in LABELS], trials=3, out=out, **QUICK)
    assert second.study.trials[:2] == first.study.trials[:2] and len(trials_in(out)) == 3
    assert "<b>" not in second._repr_html_() and (out / "report.html").exists()


def test_a_fixed_option_leaves_the_papers_rows_alone():
    fixed, free = (
        jaxhash.tune(FEATURES, LABELS, trials=1, **QUICK, **x) for x in ({"lam": 99}, {})
    )
    for name in ("paper's values", "paper preset"):
        assert (
            fixed.scores["baselines"][name]["test_map"]
            == free.scores["baselines"][name]["test_map"]
        )
    assert fixed.scores["test_map"] != free.scores["test_map"]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"trails": 3}, "did you mean 'trials'"),
        ({"anchor": 3}, "did you mean 'anchors'"),
        ({"hidden": 3}, "does not take the option"),
        ({"train_size": 0}, "^train_size must be at least 1"),
        ({"workers": 2}, "share their study through files"),
        ({"callbacks": print}, "list of functions"),
        ({"tune_for": "old"}, "one of both, trained, new"),
        ({"delimiter": ";"}, "no effect"),
        ({"features_key": "x"}, "^features_key has no effect"),
        ({"labels": None}, "labels are missing"),
    ],
)
def test_a_wrong_argument_is_named_as_python_names_it(keywords, cause):
    with pytest.raises(jaxhash.InputError, match=cause):
        jaxhash.tune(**{"features": FEATURES, "labels": LABELS} | keywords)


def test_a_file_is_spoken_of_in_the_callers_own_names(command, data_file, tmp_path, monkeypatch):
    note = Caution(message("warning: choose among {data} with {features:KEY}"))
    monkeypatch.setattr(
        DataSettings, "load", lambda _, **__: Dataset(FEATURES, LABELS, notes=(note,))
    )
    lines = []
    jaxhash.tune(data_file, trials=1, report=lines.append, **QUICK)
    assert lines[0] == "warning: choose among features with features_key=KEY"
    assert isinstance(lines[0], Caution)
    said = []
    monkeypatch.setattr("jaxhash.cli._flags.say", lambda line: said.append(with_flags(line)))
    command(*quick(data_file, tmp_path, trials=1))
    assert said[0] == "warning: choose among --data with --features KEY"

    def refuse(_, **__):
        raise jaxhash.InputError(note)

    monkeypatch.setattr(DataSettings, "load", refuse)
    with pytest.raises(jaxhash.InputError, match="among features with features_key=KEY"):
        jaxhash.tune(data_file)
    assert "among --data with --features KEY" in command(*quick(data_file, tmp_path), fails=True)
