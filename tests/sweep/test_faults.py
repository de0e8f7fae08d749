"""Real processes, killed or starved."""

import os
import signal
from dataclasses import replace

import psutil
import pytest

from jaxhash.base.errors import InputError
from jaxhash.base.files import write_text
from jaxhash.cli._flags import with_flags
from jaxhash.experiment.storage import open_store, parse_address
from jaxhash.experiment.sweep import workers as _workers
from jaxhash.experiment.sweep.config import SweepSettings
from jaxhash.experiment.sweep.plan import Job, Plan
from tests.support import wait_until
from tests.sweep.support import quick, results, states, trials_in


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_the_same_command_finishes_an_interrupted_study(
    number, stall, command, data_file, tmp_path
):
    process, _ = stall(2, *quick(data_file, tmp_path))
    process.send_signal(number)
    output = process.communicate(timeout=60)[0]
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert "repeat the command" in output and "Traceback" not in output
    kept, lost = trials_in(tmp_path)
    with (tmp_path / "study.log").open("a") as journal:
        journal.write('{"op_code":5,"worker_id":"torn')
    (tmp_path / "study.log.lock").symlink_to(
        tmp_path / "study.log"
    )  # as Optuna's own writers leave

    command(*quick(data_file, tmp_path))
    trials = trials_in(tmp_path)
    assert states(trials) == ["COMPLETE", "FAIL", "COMPLETE", "COMPLETE", "COMPLETE"]
    assert trials[0] == kept and trials[2].params == lost.params


@pytest.mark.slow
def test_a_journal_cut_at_any_record_is_finished(command, data_file, tmp_path):
    """This is what SIGKILL leaves at each moment of a study's making and its first trial."""
    command(*quick(data_file, tmp_path, trials=2))
    lines = (tmp_path / "study.log").read_bytes().splitlines(keepends=True)
    for kept in range(len(lines) // 2 + 3):
        (tmp_path / "study.log").write_bytes(b"".join(lines[:kept]) + lines[kept][:5])
        command(*quick(data_file, tmp_path, trials=2))
        trials = trials_in(tmp_path)
        assert [x.params["lam"] for x in trials if x.value] in ([1, 0.01], [0.01, 1])
        assert set(states(trials)) <= {"COMPLETE", "FAIL"}


@pytest.mark.slow
def test_a_live_workers_trial_is_waited_for(stall, command, data_file, tmp_path, monkeypatch):
    process, resume = stall(1, *quick(data_file, tmp_path))
    seen = []

    def let_it_go_on(_):
        if not seen:
            seen.extend(states(trials_in(tmp_path)))
            resume()

    monkeypatch.setattr("jaxhash.experiment.study.sleep", let_it_go_on)
    command(*quick(data_file, tmp_path))
    assert seen == ["RUNNING", "COMPLETE", "COMPLETE", "COMPLETE"]
    assert states(trials_in(tmp_path)) == ["COMPLETE"] * 4
    assert process.wait(120) == 0


@pytest.mark.slow
def test_workers_share_a_study_and_die_with_their_parent(spawn, command, data_file, tmp_path):
    parent = spawn("-m", "jaxhash", *quick(data_file, tmp_path, trials=10_000), "--workers", 2)

    def signers():
        return {trial.user_attrs["worker"] for trial in trials_in(tmp_path) if trial.value}

    wait_until(lambda: len(signers()) == 2)
    workers = [x for x in psutil.Process(parent.pid).children() if "--process-name" in x.cmdline()]
    if len(os.sched_getaffinity(0)) > 1:
        assert set(workers[0].cpu_affinity()).isdisjoint(workers[1].cpu_affinity())
    parent.kill()
    wait_until(lambda: not any(x.is_running() and x.status() != "zombie" for x in workers))

    total = states(trials_in(tmp_path)).count("COMPLETE") + 8
    command(*quick(data_file, tmp_path, trials=total), "--workers", 2)
    trials = trials_in(tmp_path)
    assert len({str(trial.params) for trial in trials if trial.value}) == total
    assert states(trials).count("COMPLETE") == total and "RUNNING" not in states(trials)


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_results_whole(spawn, command, data_file, tmp_path):
    command(*quick(data_file, tmp_path, trials=2))
    files = {
        x: x.read_bytes() for x in tmp_path.iterdir() if x.suffix in (".npz", ".json", ".html")
    }
    room = (tmp_path / "study.log").stat().st_size + 700
    script = (
        f"import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}));"
        "from jaxhash.cli import main; sys.exit(main())"
    )
    private = {
        **os.environ,
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    process = spawn("-c", script, *quick(data_file, tmp_path), env=private)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 1 and "cannot write" in output and "Traceback" not in output
    assert len(files) == 3 and all(path.read_bytes() == data for path, data in files.items())
    command(*quick(data_file, tmp_path))
    assert results(tmp_path)["results"][0]["trials"] == 4


@pytest.mark.slow
def test_results_that_cannot_be_written_still_name_their_own_model(
    command, data_file, tmp_path, monkeypatch
):
    command(*quick(data_file, tmp_path, trials=1))
    earlier = results(tmp_path)
    model = (tmp_path / earlier["results"][0]["model"]).read_bytes()

    def full(path, text):
        if path.name == "results.json":
            raise OSError(28, "No space left on device")
        write_text(path, text)

    monkeypatch.setattr("jaxhash.experiment.protocol.write_text", full)
    assert "No space" in command(*quick(data_file, tmp_path, trials=8), "--refit", fails=True)
    assert len(list(tmp_path.glob("*.npz"))) == 2  # another model was written
    assert results(tmp_path) == earlier
    assert (tmp_path / earlier["results"][0]["model"]).read_bytes() == model


def test_an_unwritable_folder_is_refused_before_any_trial(command, data_file):
    assert "cannot write to" in command(*quick(data_file, data_file / "out"), fails=True)


def test_a_closed_pipe_needs_no_sigpipe(spawn):
    """Windows has no such signal."""
    script = (
        "import signal, sys; del signal.SIGPIPE; from jaxhash.cli import _experiments, main\n"
        "def closed(*_): raise BrokenPipeError\n"
        "_experiments.read = closed; sys.exit(main(['sweep']))"
    )
    process = spawn("-c", script)
    assert (process.communicate(timeout=120)[0], process.returncode) == ("", 141)


@pytest.mark.slow
def test_a_workers_error_keeps_the_settings_that_it_names(data_file, tmp_path):
    settings = SweepSettings(data=str(data_file), out=str(tmp_path), bits=(12,))
    with open_store(parse_address(None, tmp_path)) as store:
        Plan(Job(settings)).open(store, 12)
    with (
        _workers.running(_workers.packed(Job(replace(settings, seed=1))), 1) as workers,
        pytest.raises(InputError, match=r"use another out, name or storage$") as caught,
    ):
        _workers.check_ended_well(workers)
    assert with_flags(caught.value).endswith("use another --out, --name or --storage")
