"""Sweeps on partly labelled rows and unseen classes, and the studies that follow the first."""

import numpy as np
import optuna
import pytest

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.experiment.tuning import make_space
from jaxhash.sweep._plan import Plan
from jaxhash.sweep.config import SweepSettings
from tests.support import blobs, identities, tags
from tests.sweep.support import STUDY, quick, results, trials_in


def test_an_unlabelled_row_is_neither_a_query_nor_a_miss(command, tmp_path):
    features, labels = blobs(376)
    features, labels = np.vstack([features, features[:60]]), np.append(labels, np.full(60, -1))
    np.savez(tmp_path / "d.npz", features=features, labels=labels)
    printed = command(*quick(tmp_path / "d.npz", tmp_path, trials=2), "--unlabelled", -1)
    assert "60 rows have no label" in printed
    (entry,) = results(tmp_path)["results"]
    rows = [x[labels[x] >= 0] for x in make_split(as_labels(labels).without(-1), 0)[1:]]
    codes = jaxhash.encode(jaxhash.load(tmp_path / entry["model"]), features)
    expected = jaxhash.mean_average_precision(*(x[y] for x in (codes, labels) for y in rows))
    assert entry["test_map"] == pytest.approx(expected) and expected > 0.8


@pytest.mark.slow
def test_trials_that_scored_unlabelled_rows_are_kept_apart(command, tmp_path):
    np.savez(tmp_path / "d.npz", features=tags(376)[0], labels=tags(376)[1])
    arguments = *quick(tmp_path / "d.npz", tmp_path, trials=1), "--set", "guess_labels=false"
    command(*arguments)
    for path in (tmp_path / "study.log", tmp_path / "results.json"):
        path.write_text(path.read_text().replace("unlabelled_rows", "a").replace("guessed_", "b"))
    command(*arguments)
    assert [x["study"] for x in results(tmp_path)["results"]] == [
        STUDY,
        "s2d-boost-labelled-12bits",
    ]


@pytest.fixture
def strangers(tmp_path):
    features, labels = identities()
    np.savez(tmp_path / "d.npz", features=features, labels=labels)
    return [*quick(tmp_path / "d.npz", tmp_path, trials=2), "--unseen-classes", 0.3]


def test_validation_leaves_classes_out(strangers, tmp_path):
    plan = Plan(SweepSettings(data=str(tmp_path / "d.npz"), unseen_classes=0.3))
    train, query, database = (set(identities()[1][rows]) for rows in plan.validation.split)
    assert train.isdisjoint(query | database)
    assert set(np.concatenate(plan.validation.split)) <= set(plan.test.split.train)


@pytest.mark.slow
def test_the_open_method_is_picked_on_unseen_classes(strangers, command, tmp_path):
    assert "s2d-open was kept" in command(*strangers, "--set", "start=random")
    assert results(tmp_path)["results"][0]["method"] == "s2d-open"


@pytest.mark.slow
def test_a_study_validated_on_seen_classes_goes_on_so(strangers, command, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxhash.experiment.protocol.Protocol.unseen_validation", lambda *_: None)
        command(*strangers)
    command(*strangers, "--trials", 3)
    assert len(trials_in(tmp_path)) == 3 and "validation" not in results(tmp_path)["protocol"]


def test_the_dashboard_is_told_the_metric(command, data_file, tmp_path):
    url = f"sqlite:///{tmp_path}/s.db"
    command(*quick(data_file, tmp_path, trials=1), "--cutoff", 50, "--storage", url)
    assert optuna.load_study(study_name=STUDY, storage=url).metric_names == ["validation mAP@50"]


def test_the_default_sweep_searches_the_width_and_the_anchors(tmp_path):
    np.savez(tmp_path / "d.npz", **dict(zip("Xy", blobs(3000), strict=True)))
    space = Plan(SweepSettings(data=str(tmp_path / "d.npz"))).space
    assert {*space.ranges, *space.choices} == {"alpha", "beta", "lam", "width", "anchors"}

    study, ranged = optuna.create_study(), make_space("s2d-boost", ranges={"anchors": [10, 99]})
    ranged.suggest(study.ask())
    assert space.fitted_to(study).choices == {}
    study = optuna.create_study()
    space.suggest(study.ask())
    with pytest.raises(jaxhash.InputError, match="another name"):
        ranged.fitted_to(study)
