import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support import free_port, start, wait_until

PASSWORD = "hunter-two"


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """Drawing takes longer than a small sweep, so only the tests that look at it do it."""
    if "drawn" not in request.keywords:
        for name in ("study_figures", "model_figures"):
            monkeypatch.setattr(f"jaxhash.sweep._report.{name}", lambda _: [])


@pytest.fixture
def spawn():
    """Start processes that end with the test."""
    processes = []

    def run(*arguments, **keywords):
        processes.append(start(*arguments, **keywords))
        return processes[-1]

    yield run
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def stall(spawn, tmp_path):
    """Start a command, and wait until it is in its nth fit. Gives it, and what lets it go on."""

    def run(nth, *arguments):
        mark = tmp_path / "stalled"
        process = spawn("-m", "tests.sweep.stalling", nth, mark, *arguments)
        wait_until(lambda: mark.exists() or process.poll() is not None)
        assert mark.exists(), process.communicate()[0]
        return process, mark.unlink

    return run


@pytest.fixture(scope="module")
def postgres():
    """A real server on 127.0.0.1: its `url`, and how to `stop` and `start` it."""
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
        control = SimpleNamespace(
            url=f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/postgres",
            start=lambda: run(
                "pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k ''"
            ),
            stop=lambda mode="fast": run("pg_ctl", "stop", "-m", mode),
        )
        control.start()
        try:
            yield control
        finally:
            control.stop("immediate")


@pytest.fixture
def server(postgres):
    return postgres.url
