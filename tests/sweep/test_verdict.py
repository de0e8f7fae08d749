"""A sweep returns a model that is clearly better than the untuned one, or the untuned one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.experiment.protocol import Protocol
from jaxhash.experiment.scoring import Goal, Scorer
from jaxhash.experiment.settings import ProtocolSettings
from jaxhash.experiment.task import Encoded, Task
from tests.methods import own
from tests.support import blobs

FEATURES, LABELS = blobs(900)
QUICK = {"bits": 12, "trials": 4, "progress": False}


@jaxhash.define_method(search={"columns": [1, 10]}, version="1")
def narrow(key, features, labels, bits, *, columns=1):
    return own.linear(key, features * (jnp.arange(10) < columns), labels, bits)


@jaxhash.define_method(search={"draw": (0, 1000)}, version="1")
def lucky(key, features, labels, bits, *, draw=0):
    """Its option is only another seed."""
    return own.linear(jax.random.fold_in(key, draw), features, labels, bits)


def test_a_clear_gain_is_taken_and_shown_with_its_interval():
    result = jaxhash.tune(FEATURES, LABELS, method=narrow, **QUICK)
    scores, untuned = result.scores, result.scores["baselines"]["untuned"]
    assert scores["improved"] and scores["params"] == {"columns": 10}
    for kind, name in (("trained", "test_map"), ("new", "new_items_map")):
        gain, margin = scores["gain"][kind]
        assert gain == pytest.approx(scores[name] - untuned[name]) and gain > 3 * margin > 0
        assert f"{gain:+.4f} ± {margin:.4f}" in repr(result)
    assert result.study.user_attrs["test_map"] == scores["test_map"]


def test_a_lead_within_the_noise_of_the_seed_is_not_taken():
    result = jaxhash.tune(FEATURES, LABELS, method=lucky, **QUICK | {"trials": 8})
    assert result.study.best_params != {"draw": 0} == result.scores["params"]
    assert "tuning found nothing" in repr(result) and not result.scores["improved"]


@pytest.mark.parametrize(("tune_for", "taken"), [("trained", 1), ("both", 0), ("new", 0)])
@pytest.mark.slow
def test_a_gain_on_the_training_rows_alone_is_taken_only_if_asked_for(tune_for, taken, monkeypatch):
    """The second setting knows the class of every training row, and garbles some new ones."""

    @jaxhash.define_method(search={"memorise": [0, 1]})
    def method(key, features, labels, bits, *, memorise=0):
        function = own.linear(key, features * (jnp.arange(10) < 3), labels, bits)
        return jaxhash.Trained(function, history={"memorise": memorise})

    def encode(task, fit, usual=Task.encode):
        encoded, (_, query, database) = usual(task, fit), task.split
        if not fit.history["memorise"]:
            return encoded
        words = np.random.default_rng(0).choice([-1.0, 1.0], (LABELS.max() + 1, 12))
        guesses = np.where(
            np.arange(len(query)) % 3, LABELS[query], (LABELS[query] + 1) % len(words)
        )
        noise = np.random.default_rng(1).choice([-1, 1, 1, 1], (len(query), 12))
        return Encoded(
            {None: words[guesses] * noise}, {None: jaxhash.pack(words[LABELS[database]] > 0)}
        )

    monkeypatch.setattr(Task, "encode", encode)
    result = jaxhash.tune(FEATURES, LABELS, method=method, tune_for=tune_for, **QUICK)
    first, second = (trial.user_attrs for trial in result.study.trials)
    assert second["map"] > first["map"] and second["new_items_map"] < first["new_items_map"]
    assert result.scores["params"] == {"memorise": taken}


def test_refit_trains_on_every_row_and_keeps_the_tested_scores(tmp_path):
    tested = jaxhash.tune(FEATURES, LABELS, method=narrow, out=tmp_path, **QUICK)
    served = jaxhash.tune(FEATURES, LABELS, method=narrow, out=tmp_path, refit=True, **QUICK)
    expected = jaxhash.fit(0, FEATURES, LABELS, bits=12, method=narrow, columns=10)
    for model in (served.model, jaxhash.load(tmp_path / served.scores["model"])):
        np.testing.assert_array_equal(model.function.projection, expected.function.projection)
    assert served.scores["test_map"] == tested.scores["test_map"]
    assert served.scores["tested_model"] == tested.scores["model"] != served.scores["model"]


@pytest.mark.parametrize("train_size", [None, 100])
@pytest.mark.parametrize("group", [1, 3])
def test_new_items_are_untrained_rows_and_no_query_finds_its_own_group(train_size, group):
    groups = np.arange(900) // group
    dataset = jaxhash.Dataset(FEATURES, LABELS, groups=groups)
    protocol = Protocol(dataset, ProtocolSettings(train_size=train_size, queries=60))
    task, values = protocol.test(0), FEATURES[:, :8]
    (train, query, database), codes = task.split, np.asarray(jaxhash.pack(values >= 0))
    items = query if train_size is None else np.setdiff1d(database, train)
    expected = []
    for row in query:
        others = items[(groups[items] != groups[row]) | (LABELS[items] != LABELS[row])]
        sides = codes[[row]], codes[others], LABELS[[row]], LABELS[others]
        expected.append(jaxhash.mean_average_precision(*sides))
    encoded = Encoded({None: values[query]}, {None: codes[database]})
    scorer = Scorer(task)
    assert scorer.new_items_map(encoded) == pytest.approx(np.mean(expected))
    assert scorer.gain(encoded, [encoded], Goal("map", "both")) == (0, 0)


@pytest.mark.slow
def test_trials_on_many_rows_use_a_sample_and_the_model_nearly_all(monkeypatch):
    monkeypatch.setattr("jaxhash.experiment.protocol._SCREENING_ROWS", 300)
    quick = QUICK | {"anchors": 40, "refine": False, "queries": 99, "validation_queries": 20}
    result = jaxhash.tune(FEATURES, LABELS, **quick)
    assert (result.scores["trial_rows"], result.scores["trained_rows"]) == (300, 781)
    rows = make_split(as_labels(LABELS), 0, queries=99)[1:]
    sides = *(jaxhash.encode(result.model, FEATURES[x]) for x in rows), *(LABELS[x] for x in rows)
    assert result.scores["test_map"] == pytest.approx(
        jaxhash.mean_average_precision(*sides), abs=1e-3
    )


@pytest.mark.slow
def test_every_row_shows_its_anchors():
    quick = QUICK | {"space": {"anchors": [30, 40, 50]}, "refine": False, "trials": 1}
    scores = jaxhash.tune(FEATURES[:376], LABELS[:376], **quick).scores
    rows = {"chosen": scores, **scores["baselines"]}
    assert {x: row["anchors"] for x, row in rows.items()} == {
        **dict.fromkeys(("chosen", "untuned", "paper's values"), 30),
        "paper preset": 301,
    }


def test_new_names_of_columns_and_classes_reach_the_stored_model(tmp_path):
    for prefix in "ab":
        names = {"feature_names": tuple(f"{prefix}{x}" for x in range(10))}
        names["classes"] = tuple(f"{prefix}{x}" for x in range(LABELS.max() + 1))
        data = jaxhash.Dataset(FEATURES, LABELS, **names)
        result = jaxhash.tune(data, method=narrow, out=tmp_path, **QUICK)
    assert result.model.feature_names[0] == result.scores["by_class"][0]["class"] == "b0"
