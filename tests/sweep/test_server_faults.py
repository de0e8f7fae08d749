"""Trivial studies on a real PostgreSQL, through pauses, restarts and time zones."""

import os
import signal
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import sqlalchemy

from jaxhash.base.errors import InputError, NumericalError
from jaxhash.experiment.storage import open_store, parse_address
from jaxhash.experiment.study import Point, Search, fail_dead_trials, open_study, work
from tests.conftest import PASSWORD
from tests.support import wait_until
from tests.sweep.support import states

IDENTITY = {"metric": "map", "cutoff": None, "precision_at": 10}
pytestmark = pytest.mark.slow


@pytest.fixture
def restart(postgres):
    """Stop the server now, and have it start a little later."""
    timers = []

    def run(mode="fast", seconds=1.5):
        postgres.stop(mode)
        timers.append(threading.Timer(seconds, postgres.start))
        timers[-1].start()
        return timers[-1]

    yield run
    for timer in timers:
        timer.join()


@pytest.fixture
def join(server, request):
    """Open the test's study as a new worker."""
    with ExitStack() as stores:

        def run(heartbeat=1, query=""):
            store = stores.enter_context(
                open_store(parse_address(server + query, Path()), heartbeat)
            )
            return store, open_study(store, request.node.name, [], IDENTITY)

        yield run


def run_trials(store, study, in_first=None, in_turn=None, after_each=lambda: None):
    """Three trivial trials, of which the first calls `in_turn` and `in_first`."""

    def suggest(trial):
        if in_turn and trial.number == 0:
            in_turn()
        return {"x": trial.suggest_float("x", 0, 1)}

    def objective(params, trial):
        if in_first and trial.number == 0:
            in_first(trial)
        return params["x"]

    work(store, study, 3, Search(lambda _: Point(None, {}), suggest, objective), after_each)
    return states(study.trials)


def sql(store, statement):
    with store.storage.engine.begin() as connection:
        result = connection.execute(sqlalchemy.text(statement))
        return result.scalar() if result.returns_rows else None


def wait_for_uptime(store, seconds):
    """No trial is taken for dead on a server that has only just started."""
    uptime = "SELECT extract(epoch FROM now() - pg_postmaster_start_time())"
    wait_until(lambda: sql(store, uptime) > seconds)


def fail_numerically(trial):
    raise NumericalError("no bits")


def interrupt(trial):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "then",
    [lambda _: None, lambda trial: trial.set_user_attr("map", 1), fail_numerically, interrupt],
    ids=["returns", "writes", "fails", "is interrupted"],
)
def test_a_worker_taken_for_dead_loses_one_trial(join, then):
    (store, study), other = join(heartbeat=600), join(heartbeat=1)

    def fall_silent(trial):
        wait_until(lambda: fail_dead_trials(*other) or states(other[1].trials) == ["FAIL"])
        then(trial)

    if then is interrupt:
        with pytest.raises(KeyboardInterrupt):
            run_trials(store, study, fall_silent)
    else:
        assert run_trials(store, study, fall_silent) == ["FAIL"] + ["COMPLETE"] * 3
        assert study.trials[1].params == study.trials[0].params


@pytest.mark.parametrize("mode", ["fast", "immediate"])
def test_the_heartbeat_outlasts_a_restart(join, restart, mode):
    (store, study), other = join(), join(heartbeat=2)

    def outlast(trial):
        restart(mode).join()
        beat = f"""SELECT heartbeat > pg_postmaster_start_time() + interval '2 s'
            FROM trial_heartbeats WHERE trial_id = {trial._trial_id}"""
        wait_until(lambda: fail_dead_trials(*other) or sql(other[0], beat), seconds=30)

    assert run_trials(store, study, outlast) == ["COMPLETE"] * 3


@pytest.mark.parametrize("moment", ["in_turn", "in_first", "after_each"])
def test_a_worker_waits_for_a_restart(join, restart, moment):
    once = iter([restart])
    fault = {moment: lambda *_: next(once, lambda: None)()}
    assert run_trials(*join(heartbeat=5), **fault) == ["COMPLETE"] * 3


def test_a_statement_that_is_cut_off_is_repeated(join):
    (store, study), (other, _) = join(heartbeat=5), join()
    waiting = "FROM pg_stat_activity WHERE wait_event = 'relation'"

    def cut_off(holder):
        with holder:
            wait_until(lambda: sql(other, f"SELECT count(pg_terminate_backend(pid)) {waiting}"))

    def write(trial):
        holder = other.storage.engine.connect()
        holder.exec_driver_sql("LOCK TABLE trial_user_attributes")
        threading.Thread(target=cut_off, args=[holder]).start()
        trial.set_user_attr("map", 1)

    assert run_trials(store, study, write) == ["COMPLETE"] * 3
    assert study.trials[0].user_attrs["map"] == 1


def test_a_server_that_stays_away_is_an_error(postgres, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment._server._OUTAGE", 1)
    try:
        with (
            pytest.raises(InputError, match="cannot use the database") as caught,
            open_store(parse_address(postgres.url, Path()), 1) as store,
        ):
            run_trials(store, open_study(store, "away", [], IDENTITY), lambda _: postgres.stop())
    finally:
        postgres.start()
    assert PASSWORD not in str(caught.value)


@pytest.mark.parametrize("zones", [("America/Denver", "Asia/Tokyo"), ("Asia/Tokyo", "UTC")])
@pytest.mark.parametrize("given_in", ["PGTZ", "the URL"])
def test_time_zones_fail_no_live_trial(join, monkeypatch, zones, given_in):
    def join_from(zone):
        if given_in == "PGTZ":
            monkeypatch.setenv("PGTZ", zone)
            return join(heartbeat=2)
        return join(heartbeat=2, query=f"?options=-cTimeZone%3D{zone}")

    ours, other = map(join_from, zones)
    wait_for_uptime(other[0], 6)
    assert run_trials(*ours, lambda _: fail_dead_trials(*other)) == ["COMPLETE"] * 3


@pytest.mark.filterwarnings("ignore:Heartbeat of storage")
def test_a_dead_trial_that_beat_in_another_zone_is_not_waited_for(join):
    store, study = join()
    store.sign(trial := study.ask())
    ahead = "UPDATE trial_heartbeats SET heartbeat = heartbeat + interval '9 hours'"
    sql(store, f"{ahead} WHERE trial_id = {trial._trial_id}")
    wait_for_uptime(store, 3)
    fail_dead_trials(store, study)
    assert states(study.trials) == ["FAIL"]


@pytest.mark.parametrize(
    "moment",
    ["turn", "INSERT INTO trials", "INSERT INTO trial_params", "INSERT INTO trial_values"],
)
def test_a_paused_worker_costs_at_most_its_own_trial(join, spawn, server, request, moment):
    store, study = join()
    paused = spawn("-m", "tests.sweep.pausing", server, request.node.name, moment)
    assert os.WIFSTOPPED(os.waitpid(paused.pid, os.WUNTRACED)[1])
    assert run_trials(store, study).count("COMPLETE") == 3
    paused.send_signal(signal.SIGCONT)
    assert (paused.communicate(timeout=60)[0], paused.returncode) == ("", 0)
    assert sorted(states(study.trials)) in (["COMPLETE"] * 3, ["COMPLETE"] * 3 + ["FAIL"])


def test_a_slow_turn_is_kept(join):
    store, _ = join()
    with store.turn():
        time.sleep(4)
        assert store.has_turn()
    assert not store.has_turn()
