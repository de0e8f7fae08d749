"""The classifier's row in a sweep's table of first results."""

import json

import numpy as np
import pytest

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from tests.support import blobs
from tests.sweep.support import quick, results

pytestmark = pytest.mark.slow

ROW = "the features and a classifier"


def shown(command, data, out):
    """What a sweep prints, and its report."""
    return command(*quick(data, out, trials=1)), (out / "report.html").read_text()


def test_the_classifier_learns_from_the_training_rows(command, data_file, tmp_path):
    assert all(ROW in text for text in shown(command, data_file, tmp_path))
    (entry,), (x, y) = results(tmp_path)["results"], blobs(376)
    train, *sides = make_split(as_labels(y), 0)
    arrays = (whole[np.sort(rows)] for whole in (x, y) for rows in sides)
    model = jaxhash.load(tmp_path / entry["model"])
    found = jaxhash.first_results(model, *arrays, train_features=x[train], train_labels=y[train])
    assert entry["first_results"]["searches"]["logistic"] == found["logistic"]._asdict()


def test_stored_results_without_the_row_still_show(command, data_file, tmp_path):
    shown(command, data_file, tmp_path)
    stored = results(tmp_path)
    del stored["results"][0]["first_results"]["searches"]["logistic"]
    (tmp_path / "results.json").write_text(json.dumps(stored))
    for text in shown(command, data_file, tmp_path):
        assert "the codes alone" in text and ROW not in text


@pytest.mark.filterwarnings("error:.*the classifier")
@pytest.mark.parametrize(("rows", "note"), [(100, "trained on 100 of"), (10, "is left out")])
def test_a_sampled_or_missing_classifier_is_explained(
    command, data_file, tmp_path, monkeypatch, rows, note
):
    monkeypatch.setattr("jaxhash.store.evaluation._MOST_WORK", rows * 128 * 20)
    for text in shown(command, data_file, tmp_path):
        assert note in text and (ROW in text) == (rows == 100)
