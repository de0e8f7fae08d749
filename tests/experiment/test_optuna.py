"""What we rely on in Optuna beyond its documented interface. None of this needs a server."""

import optuna
import pytest
import sqlalchemy

from jaxhash.experiment import _server
from jaxhash.experiment.study import _was_ended

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
EVERY_RUNNING_TRIAL = sqlalchemy.text(
    "SELECT trial_id FROM trials WHERE study_id = :study AND state = 'RUNNING' AND :grace"
)


class WatchedLink:
    depth = 0

    def call(self, function, *arguments, **keywords):
        self.depth += 1
        try:
            return function(*arguments, **keywords)
        finally:
            self.depth -= 1


@pytest.fixture
def link():
    return WatchedLink()


@pytest.fixture
def storage(link, tmp_path, monkeypatch):
    monkeypatch.setattr(_server, "_STALE", EVERY_RUNNING_TRIAL)
    storage = _server._Storage(sqlalchemy.make_url(f"sqlite:///{tmp_path}/s.db"), {}, 600, link)
    yield storage
    storage.engine.dispose()


@pytest.mark.filterwarnings("ignore:Heartbeat of storage")
def test_optuna_asks_us_which_trials_are_stale(storage):
    study = optuna.create_study(storage=storage)
    study.ask()
    optuna.storages.fail_stale_trials(study)
    assert study.trials[0].state.name == "FAIL", "Optuna no longer calls _get_stale_trial_ids"


def test_every_statement_of_a_study_can_be_repeated(storage, link):
    statements = []

    @sqlalchemy.event.listens_for(storage.engine, "before_cursor_execute")
    def note(connection, cursor, statement, *rest):
        statements.append((statement, link.depth))

    storage.record_heartbeat = lambda _: None  # its thread would share the link's count
    study = optuna.create_study(storage=storage)
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=2)
    assert study.best_trial in study.trials and statements
    unguarded = [statement for statement, depth in statements if not depth]
    assert unguarded == [], "Optuna reaches the database by a method that _Storage does not wrap"


def test_a_study_that_was_stopped_says_so():
    study = optuna.create_study()
    for callbacks, expected in (([lambda study, _: study.stop()], True), ([], False)):
        study.optimize(lambda _: 1, n_trials=1, callbacks=callbacks)
        assert study._stop_flag is expected


def test_optunas_refusal_to_end_a_trial_twice_is_recognised():
    study = optuna.create_study()
    study.tell(trial := study.ask(), 1)
    with pytest.raises(Exception) as caught:
        study.tell(trial, 1)
    assert _was_ended(caught.value), f"Optuna now says {caught.value!r}"
