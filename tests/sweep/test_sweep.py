import json
import shlex

import numpy as np
import pytest

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.experiment.storage import open_store
from jaxhash.experiment.sweep.config import SweepSettings
from jaxhash.experiment.sweep.plan import Job, Plan
from jaxhash.experiment.sweep.report import render_report
from jaxhash.experiment.sweep.summary import summarise
from tests.support import blobs, hidden_rule
from tests.sweep.support import quick, results, states, trials_in


def test_a_sweep_reports_what_its_model_scores(command, data_file, tmp_path):
    printed = command(*quick(data_file, tmp_path), "--cutoff", 50)
    trials, (entry,) = trials_in(tmp_path), results(tmp_path)["results"]
    assert trials[0].params == {"alpha": 1, "beta": 1e-5, "lam": 1, "width": 1}
    assert trials[1].params == {"alpha": 1, "beta": 1e-5, "lam": 0.01, "width": 1}
    assert {"seconds", "bit_balance", "constant_bits", "precision"} <= set(trials[3].user_attrs)
    best = max(trials, key=lambda trial: trial.value)
    assert entry["best_params"] == best.params
    assert best.value == pytest.approx(
        np.mean([best.user_attrs[x] for x in ("map", "new_items_map")])
    )
    chosen = next(trial for trial in trials if trial.params == entry["params"])
    assert entry["validation_map"] == chosen.user_attrs["map"]

    (features, labels), model = blobs(376), jaxhash.load(tmp_path / entry["model"])
    rows = make_split(as_labels(labels), 0)[1:]
    arrays = *(jaxhash.encode(model, features[x]) for x in rows), *(labels[x] for x in rows)
    assert entry["test_map"] == pytest.approx(jaxhash.mean_average_precision(*arrays, k=50))
    assert entry["test_map"] > 0.8 and len({trial.value for trial in trials}) > 1
    assert f"{entry['test_map']:.4f}" in printed and "paper's values" in printed
    assert shlex.split(printed.splitlines()[-1]) == [
        "optuna-dashboard",
        str(tmp_path / "study.log"),
    ]


def test_no_figure_is_printed_as_negative_zero(command, data_file, tmp_path):
    command(*quick(data_file, tmp_path, trials=1))
    stored, tiny = results(tmp_path), -1e-9
    (entry,) = stored["results"]
    entry |= {"test_map": tiny, "test_map_asymmetric": 2 * tiny, "test_precision": -0.0}
    entry |= {"chance": tiny, "refinement": {"kept": False, "before": tiny, "after": tiny}}
    entry["by_class"][0]["map"] = tiny
    plan = Plan(Job(SweepSettings(data=str(data_file), out=str(tmp_path))))
    with open_store(plan.address) as store:
        texts = str(summarise(plan, [entry])), render_report(plan, [entry], store)
    for text in texts:
        assert "0.0000 (+0.0000)" in text and "-0.0" not in text


def test_test_queries_decide_nothing(command, data_file, tmp_path):
    features, labels = blobs(376)
    features[make_split(as_labels(labels), 0).query] *= -1
    np.savez(tmp_path / "other.npz", features=features, labels=labels)
    entries = []
    for data, out in ((data_file, tmp_path / "a"), (tmp_path / "other.npz", tmp_path / "b")):
        command(*quick(data, out))
        (entry,) = results(out)["results"]
        codes = jaxhash.encode(jaxhash.load(out / entry["model"]), features).tolist()
        entries.append(([trial.value for trial in trials_in(out)], codes, entry["test_map"]))
    assert entries[0][:2] == entries[1][:2]
    assert entries[0][2] > entries[1][2] + 0.3


def test_repeating_runs_nothing_and_more_trials_go_on_as_one_run(
    command, data_file, tmp_path, monkeypatch
):
    command(*quick(data_file, tmp_path / "a", trials=13))
    command(*quick(data_file, tmp_path / "b", trials=11))
    with monkeypatch.context() as patch:
        patch.setattr("jaxhash.methods.calling.train", None)
        command(*quick(data_file, tmp_path / "b", trials=11))
    command(*quick(data_file, tmp_path / "b", trials=13))
    a, b = ([(x.params, x.value) for x in trials_in(tmp_path / out)] for out in "ab")
    assert a == b and len({str(params) for params, _ in a}) == 13
    assert len({results(tmp_path / out)["results"][0]["test_map"] for out in "ab"}) == 1


@pytest.mark.parametrize("keep_results", [True, False])
def test_resuming_under_another_protocol_names_what_differs(
    command, data_file, tmp_path, keep_results
):
    command(*quick(data_file, tmp_path, trials=1))
    if not keep_results:
        (tmp_path / "results.json").unlink()
    np.savez(tmp_path / "other.npz", features=blobs(376, seed=1)[0], labels=blobs(376)[1])
    changes = {
        "queries (was 75, now 50)": ["--queries", 50],
        "seed (was 0, now 1)": ["--seed", 1],
        "cutoff": ["--cutoff", 9],
        "metric": ["--metric", "precision"],
        "tune for": ["--tune-for", "new"],
        "ties": ["--ties", "index"],
        "options": ["--set", "runs=2"],
    }
    assert "data fingerprint" in command(*quick(tmp_path / "other.npz", tmp_path), fails=True)
    for cause, flags in changes.items():
        assert cause in command(*quick(data_file, tmp_path), *flags, fails=True)
    assert len(trials_in(tmp_path)) == 1


def test_results_of_other_studies_are_kept(command, data_file, tmp_path):
    command(*quick(data_file, tmp_path, trials=2), "--method", "fsdh")
    command("sweep", "--data", data_file, "--out", tmp_path, "--method", "pca-rr", "--bits", 12)
    assert [(x["method"], x["trials"]) for x in results(tmp_path)["results"]] == [
        ("fsdh", 2),
        ("pca-rr", 1),
    ]


@pytest.mark.parametrize("content", [{}, {"protocol": 3}, {"protocol": None}])
def test_damaged_results_are_named(command, data_file, tmp_path, content):
    (tmp_path / "results.json").write_text(json.dumps({"format_version": 2} | content))
    error = command(*quick(data_file, tmp_path), fails=True)
    assert "results.json is damaged" in error and "use another --out" in error


def test_results_from_a_later_release_are_refused(command, data_file, tmp_path):
    (tmp_path / "results.json").write_text(json.dumps({"format_version": 3}))
    assert "format version 3, which is newer" in command(*quick(data_file, tmp_path), fails=True)


@pytest.mark.slow
def test_refinement_is_kept_only_if_validation_improves(command, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.methods._s2d.refined.FEW_ROWS", 0)  # half as much to compile
    features, labels = hidden_rule(1500)
    np.savez(tmp_path / "hard.npz", features=features, labels=labels)
    arguments = [
        *quick(tmp_path / "hard.npz", tmp_path / "a", trials=2),
        "--refine",
    ]
    assert "refinement was kept" in command(*arguments)
    (entry,) = results(tmp_path / "a")["results"]
    assert entry["method"] == jaxhash.load(tmp_path / "a" / entry["model"]).method == "s2d-refine"
    assert entry["validation_score"] == entry["refinement"]["after"] > entry["refinement"]["before"]

    monkeypatch.setattr(
        "jaxhash.methods._s2d.refined.regularisation", lambda *_: 1e3
    )  # ruinous noise
    assert "refinement was not kept" in command(*arguments, "--out", tmp_path / "b")
    assert results(tmp_path / "b")["results"][0]["method"] == "s2d-boost"


def test_a_numerical_failure_is_recorded_and_the_study_goes_on(command, data_file, tmp_path):
    (tmp_path / "c.toml").write_text("[space]\nwidth = [1.0, 1e30]")
    command(*quick(data_file, tmp_path, trials=14), tmp_path / "c.toml")
    trials = trials_in(tmp_path)
    assert len(trials) == 14 and set(states(trials)) == {"COMPLETE", "FAIL"}
    assert all("same code" in x.user_attrs["failure"] for x in trials if x.value is None)


def test_if_all_trials_fail_the_command_says_why(command, data_file, tmp_path):
    error = command(*quick(data_file, tmp_path), "--set", "width=1e30", fails=True)
    assert "all 4 trials" in error and "same code" in error


def test_bad_data_is_named_by_the_files_own_row(command, tmp_path):
    features, labels = blobs()
    features[250, 2] = np.nan
    np.savez(tmp_path / "nan.npz", features=features, labels=labels)
    assert "NaN in row 250" in command(*quick(tmp_path / "nan.npz", tmp_path), fails=True)


def test_sqlite_takes_one_worker(command, data_file, tmp_path):
    url = f"sqlite:///{tmp_path}/s.db"
    arguments = [*quick(data_file, tmp_path), "--storage", url]
    assert "journal" in command(*arguments, "--workers", 2, fails=True)
    assert command(*arguments).endswith(f"optuna-dashboard {url}\n")
    assert states(trials_in(tmp_path, storage=url)) == ["COMPLETE"] * 4


def test_a_file_that_is_no_journal_is_left_alone(command, data_file, tmp_path):
    (tmp_path / "study.log").write_text("my notes")
    assert "not an Optuna journal" in command(*quick(data_file, tmp_path), fails=True)
    assert (tmp_path / "study.log").read_text() == "my notes"
