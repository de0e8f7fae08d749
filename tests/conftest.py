import numpy as np
import pytest

from jaxhash.cli import main
from tests.support import blobs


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
