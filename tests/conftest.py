import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxhash.cli import main
from tests.support import blobs, free_port

PASSWORD = "hunter-two"


@pytest.fixture(scope="session")
def data_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "blobs.npz"
    features, labels = blobs(376)  # which leaves 301 rows to train on
    np.savez(path, features=features, labels=labels)
    return path


@pytest.fixture
def command(capsys):
    """Run `jaxhash` in this process. Gives what it printed, or with `fails`, its error."""

    def run(*arguments, fails=False):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == (1 if fails else 0), printed.err
        return printed.err if fails else printed.out

    return run


@pytest.fixture(scope="module")
def postgres():
    """A real server on 127.0.0.1: its `url`, its `psql`, and how to `stop` and `start` it."""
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
        run(
            "initdb",
            "-U",
            "tester",
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "--no-sync",
            "-E",
            "UTF8",
        )
        control = SimpleNamespace(
            url=f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/postgres",
            psql=Path(found).resolve().with_name("psql"),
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
