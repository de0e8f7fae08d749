"""Sweeps on partly labelled rows and unseen classes, and the studies that follow the first."""

import numpy as np
import optuna
import pytest

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.experiment.sweep.config import SweepSettings
from jaxhash.experiment.sweep.plan import Job, Plan
from tests.support import blobs, identities
from tests.sweep.support import STUDY, quick, results

pytestmark = pytest.mark.slow


def test_an_unlabelled_row_is_neither_a_query_nor_a_miss(command, tmp_path):
    features, labels = blobs(376)
    features, labels = (
        np.vstack([features, features[:60] + 0.01]),
        np.append(labels, np.full(60, -1)),
    )
    np.savez(tmp_path / "d.npz", features=features, labels=labels)
    printed = command(*quick(tmp_path / "d.npz", tmp_path, trials=2), "--unlabelled", -1)
    assert "60 rows have no label" in printed
    (entry,) = results(tmp_path)["results"]
    rows = [x[labels[x] >= 0] for x in make_split(as_labels(labels).without(-1), 0)[1:]]
    codes = jaxhash.encode(jaxhash.load(tmp_path / entry["model"]), features)
    expected = jaxhash.mean_average_precision(*(x[y] for x in (codes, labels) for y in rows))
    assert entry["test_map"] == pytest.approx(expected) and expected > 0.8


@pytest.fixture
def strangers(tmp_path):
    features, labels = identities()
    np.savez(tmp_path / "d.npz", features=features, labels=labels)
    return [*quick(tmp_path / "d.npz", tmp_path, trials=2), "--unseen-classes", 0.3]


def test_validation_leaves_classes_out(strangers, tmp_path):
    plan = Plan(Job(SweepSettings(data=str(tmp_path / "d.npz"), unseen_classes=0.3)))
    train, query, database = (set(identities()[1][rows]) for rows in plan.validation.task.split)
    assert train.isdisjoint(query | database)
    assert set(np.concatenate(plan.validation.task.split)) <= set(plan.test.task.split.train)


def test_the_open_method_is_picked_on_unseen_classes(strangers, command, tmp_path):
    assert "s2d-open was kept" in command(*strangers, "--set", "start=random")
    assert results(tmp_path)["results"][0]["method"] == "s2d-open"


def test_the_dashboard_is_told_the_metric(command, data_file, tmp_path):
    url = f"sqlite:///{tmp_path}/s.db"
    command(*quick(data_file, tmp_path, trials=1), "--cutoff", 50, "--storage", url)
    assert optuna.load_study(study_name=STUDY, storage=url).metric_names == ["validation mAP@50"]


def test_the_default_sweep_searches_the_width_and_the_anchors(tmp_path):
    np.savez(tmp_path / "d.npz", **dict(zip("Xy", blobs(3000), strict=True)))
    space = Plan(Job(SweepSettings(data=str(tmp_path / "d.npz")))).space
    assert {*space.ranges, *space.choices} == {"alpha", "beta", "lam", "width", "anchors"}
