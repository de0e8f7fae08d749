"""What 8afee38 stored: indexes that the commands made, and pickles."""

import pickle

import numpy as np
import pytest

import jaxhash
from tests.methods import own
from tests.released import V1, V3_LATER

FEATURES, LABELS = (np.load(V1 / "data.npz")[key] for key in ("features", "labels"))
EXPECTED = dict(np.load(V3_LATER / "expected.npz"))
CODES = EXPECTED["codes"]


def unpickled(name):
    """As it was stored, and after it has been pickled again by this release."""
    stored = pickle.loads((V3_LATER / f"{name}.pickle").read_bytes())
    return stored, pickle.loads(pickle.dumps(stored))


@pytest.mark.parametrize(("name", "like"), [("text", "item 2"), ("numbers", "2")])
def test_an_index_of_the_commands_keeps_its_ids_and_labels(name, like, command, tmp_path):
    jaxhash.Index.load(V3_LATER / f"{name}.index").save(tmp_path / "saved again")
    for path in (V3_LATER / f"{name}.index", tmp_path / "saved again"):
        command("search", path, "--like", like, "-k", 60, "--out", tmp_path / "found.csv")
        assert (tmp_path / "found.csv").read_text() == (V3_LATER / f"{name}.csv").read_text()
    assert ("photos" in command("index", tmp_path / "saved again")) == (name == "text")


def test_pickled_models_give_their_values():
    for models in unpickled("models"):
        assert list(models) == ["kernel", "own", "soft", "standardised"]
        for name, model in models.items():
            np.testing.assert_allclose(jaxhash.project(model, FEATURES), EXPECTED[name], atol=1e-4)


def test_a_pickled_collection_holds_its_items():
    for collection in unpickled("collection"):
        distances, ids = collection.search(FEATURES[:8] + 0.3, 5)
        np.testing.assert_allclose(distances, EXPECTED["distances"], atol=1e-3)
        assert collection.trust_labels and (ids[:, 0] == EXPECTED["ids"][:, 0]).all()
        assert collection.describe("item 2")[0].labels == (LABELS[2],)


def test_pickled_indexes_hold_their_items():
    distances, rows = jaxhash.search(CODES, CODES, 5)
    for index in unpickled("index"):
        np.testing.assert_array_equal(index.search(CODES, 5), (distances, 2 * rows))
        assert set(index.search(CODES[:1], 5, unpickled("ids")[0])[1][0]) == {2, 4}
    names = {f"item {x}" for x in range(30) if x != 3} | set(map(str, range(30, 60)))
    for index in unpickled("text-index"):
        assert set(index.search(CODES[:1], 60)[1][0]) == names


def test_pickled_transformers_give_their_codes():
    transformers = pickle.loads((V3_LATER / "transformers.pickle").read_bytes())
    for name, transformer in transformers.items():
        expected = EXPECTED[f"transformer-{name}"]
        np.testing.assert_array_equal(transformer.transform(FEATURES), expected)
    assert (transformers["own"].method.title, transformers["variant"].method.name) == (
        own.own_type.title,
        "small",
    )
    with pytest.raises(jaxhash.InputError, match="pass the method itself"):
        transformers["own"].fit(FEATURES, LABELS)


def test_a_pickled_sweep_keeps_its_model_study_and_scores():
    result = pickle.loads((V3_LATER / "result.pickle").read_bytes())
    assert (result.scores["test_map"], len(result.study.trials)) == (EXPECTED["test_map"], 2)
    assert "test mAP" in repr(result) and jaxhash.encode(result.model, FEATURES).shape == (60, 2)
