import pytest

from tests.support import start, wait_until


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """Drawing takes longer than a small sweep, so only the tests that look at it do it."""
    if "drawn" not in request.keywords:
        for name in ("study_figures", "model_figures"):
            monkeypatch.setattr(f"jaxhash.experiment.sweep.report.{name}", lambda *_: [])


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


@pytest.fixture
def server(postgres):
    return postgres.url
