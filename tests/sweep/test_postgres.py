"""Against a real PostgreSQL, which the tests start on 127.0.0.1 and stop."""

import socket
import sys
from pathlib import Path

import psutil
import pytest

from jaxhash.base.errors import InputError
from jaxhash.experiment.storage import open_store, parse_address
from tests.conftest import PASSWORD
from tests.support import free_port, wait_until
from tests.sweep.support import quick, states, trials_in


@pytest.mark.parametrize(
    ("given", "passed_on"),
    [
        ("postgresql", "postgresql+psycopg"),
        ("postgres", "postgresql+psycopg"),
        ("postgresql+psycopg2", "postgresql+psycopg2"),
        ("postgres+pg8000", "postgresql+pg8000"),
    ],
)
def test_the_driver_is_named(given, passed_on):
    address = parse_address(f"{given}://me:{PASSWORD}@127.0.0.1/db", Path())
    assert address.url.drivername == passed_on
    assert address.dashboard_command().startswith(f"optuna-dashboard {passed_on}://me@127")


def test_a_missing_driver_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg2", None)
    address = parse_address(f"postgresql+psycopg2://me@127.0.0.1:{free_port()}/db", Path())
    with pytest.raises(InputError, match="psycopg2, which is not installed"), open_store(address):
        pass


@pytest.mark.slow
def test_a_killed_workers_trial_is_retried_by_others(server, stall, command, data_file, tmp_path):
    arguments = [*quick(data_file, tmp_path, trials=6), "--storage", server, "--heartbeat", 2]
    process, _ = stall(2, *arguments)
    process.kill()
    printed = process.communicate()[0] + command(*arguments, "--workers", 2)
    trials = trials_in(tmp_path, storage=server.replace("://", "+psycopg://"))
    assert sorted(states(trials)) == ["COMPLETE"] * 6 + ["FAIL"]
    assert [trial.params for trial in trials].count(trials[1].params) == 2
    assert "optuna-dashboard postgresql+psycopg://tester@127.0.0.1" in printed
    assert PASSWORD not in printed + str(trials)
    assert not any(
        PASSWORD.encode() in path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()
    )

    error = command(*arguments, "--storage", server.replace(PASSWORD, "wrong-word"), fails=True)
    assert "authentication failed" in error and "wrong-word" not in error


@pytest.mark.slow
def test_a_silent_server_is_given_up(command, data_file, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment._server._PATIENCE", {"connect_timeout": 2})
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://me@127.0.0.1:{silent.getsockname()[1]}/db?password={PASSWORD}"
        error = command(*quick(data_file, tmp_path), "--storage", url, fails=True)
    assert "cannot use the database" in error and "timeout" in error and PASSWORD not in error


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:a@{}@127.0.0.1/db",
        "postgresql://me:{}@127.0.0.1:port/db",
        "postgresql:/me:{}@127.0.0.1/db",
        "mysql://me:{}@127.0.0.1/db",
        "me:{}@127.0.0.1/db",
    ],
)
def test_a_malformed_url_is_not_repeated(url, command, data_file, tmp_path):
    error = command(*quick(data_file, tmp_path), "--storage", url.format(PASSWORD), fails=True)
    assert "storage" in error and PASSWORD not in error


@pytest.mark.slow
def test_a_paused_worker_is_not_waited_for_at_the_end(server, spawn, data_file, tmp_path):
    arguments = "--storage", server, "--heartbeat", 1, "--workers", 2, "--name", "paused"
    sweep = spawn("-m", "jaxhash", *quick(data_file, tmp_path, trials=2), *arguments)

    def workers():
        return [x for x in psutil.Process(sweep.pid).children() if "--process-name" in x.cmdline()]

    wait_until(lambda: len(workers()) == 2)
    workers()[0].suspend()
    assert sweep.wait(240) == 0 and (tmp_path / "results.json").exists()
