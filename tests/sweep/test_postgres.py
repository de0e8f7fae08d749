"""Against a real PostgreSQL, which the tests start on 127.0.0.1 and stop."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import free_port
from tests.sweep.support import quick, states, trials_in

PASSWORD = "hunter-two"


@pytest.fixture(scope="module")
def server():
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if found is None:
        pytest.skip("PostgreSQL is not installed (Debian's postgresql package)")
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(found).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        port = free_port()
        run("initdb", "-U", "tester", "--pwfile=password", "-A", "scram-sha-256", "--no-sync")
        run("pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F")
        try:
            yield f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.mark.slow
def test_a_killed_workers_trial_is_retried_by_others(server, stall, command, data_file, tmp_path):
    arguments = [*quick(data_file, tmp_path, trials=6), "--storage", server, "--heartbeat", 2]
    process, _ = stall(2, *arguments)
    process.kill()
    printed = process.communicate()[0] + command(*arguments, "--workers", 2)
    trials = trials_in(tmp_path, storage=server)
    assert sorted(states(trials)) == ["COMPLETE"] * 6 + ["FAIL"]
    assert [trial.params for trial in trials].count(trials[1].params) == 2
    assert "optuna-dashboard postgresql://tester@127.0.0.1" in printed
    assert PASSWORD not in printed + str(trials)
    assert not any(PASSWORD.encode() in path.read_bytes() for path in tmp_path.iterdir())

    error = command(*arguments, "--storage", server.replace(PASSWORD, "wrong-word"), fails=True)
    assert "authentication failed" in error and "wrong-word" not in error


def test_a_silent_server_is_given_up(command, data_file, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment.storage._PATIENCE", {"connect_timeout": 2})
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
