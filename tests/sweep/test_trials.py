"""How trials are drawn, batched and controlled, as Optuna's users expect."""

import numpy as np
import optuna
import pytest

import jaxhash
from jaxhash.base.progress import report_stage
from jaxhash.methods import calling, kernel_cache
from tests.methods import own
from tests.support import blobs

pytestmark = pytest.mark.slow

FEATURES, LABELS = blobs(376)
BOOST = {"anchors": 40, "refine": False}


def tune(method=own.linear, trials=6, **settings):
    return jaxhash.tune(FEATURES, LABELS, 12, trials, method=method, progress=False, **settings)


def versioned(search, before=lambda ridge: None):
    @jaxhash.define_method(search={"ridge": search}, version="1")
    def mine(key, features, labels, bits, *, ridge=0.1):
        before(ridge)
        return own.linear(key, features, labels, bits, ridge=ridge)

    return mine


def tried(result):
    return [trial.params for trial in result.study.trials if trial.value is not None]


def test_no_point_is_tried_twice_and_a_short_list_ends_the_study():
    values = [1e-3, 0.01, 0.1, 1.0, 10.0, 100.0, 1000.0]
    assert sorted(x["ridge"] for x in tried(tune(versioned(values), trials=30))) == values


@pytest.mark.parametrize("at", [2, 6, 8])
def test_an_interruption_changes_no_trial(at, tmp_path, monkeypatch):
    def interrupt(trial, name, value, keep=optuna.Trial.set_user_attr):
        if (trial.number, name) == (at, "map"):
            raise KeyboardInterrupt
        keep(trial, name, value)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(optuna.Trial, "set_user_attr", interrupt)
        tune("s2d-boost", 13, out=tmp_path, **BOOST)
    assert tried(tune("s2d-boost", 13, out=tmp_path, **BOOST)) == tried(
        tune("s2d-boost", 13, **BOOST)
    )


def test_a_batch_shares_a_kernel_and_each_is_made_once(monkeypatch):
    made, make, counts = [], kernel_cache._made, []
    monkeypatch.setattr(kernel_cache, "_made", lambda *x: made.append(x[1]) or make(*x))
    result = tune("s2d-boost", 18, callbacks=[lambda *_: counts.append(len(made))], **BOOST)
    widths = np.reshape([x["width"] for x in tried(result)], (3, 6))
    assert (widths == widths[:, :1]).all() and counts[-1] == len(set(widths[:, 0])) == 3


def test_on_an_accelerator_a_batch_is_one_vmapped_program(monkeypatch):
    in_turn, sizes, train = tune("s2d-boost", **BOOST), [], calling.train
    monkeypatch.setattr("jaxhash.experiment.results.is_cpu", lambda: False)
    monkeypatch.setattr(calling, "train", lambda *x: sizes.append(len(x[3])) or train(*x))
    together = tune("s2d-boost", **BOOST)
    assert sizes[0] == 6 and tried(together) == tried(in_turn)
    values = ([trial.value for trial in x.study.trials] for x in (together, in_turn))
    np.testing.assert_allclose(*values, atol=0.03)


@pytest.mark.parametrize(
    ("error", "state"), [(optuna.TrialPruned, "PRUNED"), (np.linalg.LinAlgError, "FAIL")]
)
def test_a_trial_that_gives_up_counts_and_the_study_goes_on(error, state):
    def give_up(ridge):
        if ridge > 1:
            raise error

    result = tune(versioned([0.01, 0.1, 10.0, 100.0], give_up))
    assert sorted(x.state.name for x in result.study.trials) == ["COMPLETE"] * 2 + [state] * 2


def test_stages_are_reported_and_a_descent_that_trails_is_pruned():
    method = versioned([0.1, 1.0], lambda ridge: [report_stage(x, x - ridge) for x in (1, 2, 3, 4)])
    first, second = tune(method).study.trials
    assert list(first.intermediate_values) == [1, 2, 3, 4]
    assert (second.state.name, second.last_step) == ("PRUNED", 2)
    for pruner in ("none", optuna.pruners.NopPruner()):
        assert len(tried(tune(method, pruner=pruner))) == 2


def test_a_timeout_still_gives_a_tested_model_and_a_report(tmp_path):
    result = tune("s2d-boost", 30, out=tmp_path, anchors=40, timeout=0)
    assert len(result.study.trials) == 1 and result.scores["test_map"] > 0.8
    assert (tmp_path / "report.html").exists() and result.scores["refinement"] is None


def test_a_callback_sees_every_trial_and_may_stop_the_study():
    seen = []
    callbacks = [lambda _, trial: seen.append(trial.value), optuna.study.MaxTrialsCallback(3)]
    assert [x.value for x in tune(callbacks=callbacks).study.trials] == seen and len(seen) == 3


def test_a_users_sampler_draws_the_trials_after_the_first():
    sampler = optuna.samplers.GridSampler({"ridge": [0.5, 2.0]})
    assert sorted(x["ridge"] for x in tried(tune(sampler=sampler))) == [0.1, 0.5, 2.0]
    assert tried(tune(trials=9, sampler="random"))[6:] != tried(tune(trials=9))[6:]


@pytest.mark.parametrize("tune_for", ["trained", "both"])
def test_the_metric_may_be_a_function(tune_for):
    def doubled(*sides):
        return 2 * jaxhash.mean_average_precision(*sides)

    study = tune(trials=3, metric=doubled, tune_for=tune_for).study
    assert study.metric_names == ["validation doubled"]
    for trial in study.trials:
        found = trial.user_attrs["by_database"]
        assert found["trained"] == pytest.approx(2 * trial.user_attrs["map"])
        assert found.get("new", 2) == pytest.approx(2 * trial.user_attrs["new_items_map"], abs=0.5)


def test_a_users_own_trials_do_not_break_a_resume(tmp_path):
    study = tune("s2d-boost", 2, out=tmp_path, **BOOST).study
    study.tell(study.ask(), 99.0)
    pending = study.ask()
    study.enqueue_trial({"alpha": 1.0, "beta": 0, "lam": 50.0, "runs": 2})
    study.enqueue_trial({"lam": -1.0})
    result = tune("s2d-boost", 8, out=tmp_path, **BOOST)
    ablation, wrong = result.study.trials[4:6]
    assert ablation.user_attrs["outside_the_space"] == {"beta": 0, "lam": 50.0, "runs": 2}
    assert 0 < ablation.value <= 1 and "lam must be positive" in wrong.user_attrs["failure"]
    assert result.scores["trials"] == 8 and result.scores["best_trial"] != 2
    assert study.tell(pending, 0.5).state.name == "COMPLETE"


def test_workers_take_arrays_and_end_at_a_timeout(tmp_path):
    result = tune(versioned((1e-3, 1.0)), 10_000, out=tmp_path, workers=2, timeout=0)
    assert 1 <= len(result.study.trials) <= 2
