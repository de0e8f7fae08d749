"""A user's own method in sweeps and commands."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pytest

import jaxhash
from jaxhash.base.errors import InputError
from jaxhash.experiment.inputs import resolve_method
from jaxhash.experiment.space import make_space
from jaxhash.methods import kernel_cache
from tests.methods import own
from tests.sweep.support import results

pytestmark = pytest.mark.slow

SOURCE = """
from typing import NamedTuple
import jax, jaxhash
import shifts
from tests.methods.own import regress

class Own(NamedTuple):
    projection: jax.Array
    mean: jax.Array

    def __call__(self, rows):
        return (rows - self.mean) @ self.projection

moved = jax.jit(lambda mean: mean + shifts.SHIFT)

@jaxhash.define_method(title="<b>Mine</b>", search={"ridge": (1e-4, 10)}, version=str(shifts.SHIFT))
def mine(key, features, labels, bits, *, ridge=0.1):
    mean, projection = regress(key, features, labels, bits, ridge)
    return Own(projection, moved(mean))
"""
MINE, QUICK = "code/mine.py:mine", {"bits": 12, "trials": 3, "progress": False}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    Path("code").mkdir()
    Path("code/mine.py").write_text(SOURCE)
    set_shift(0)


def set_shift(value):
    """An edit that keeps the file's size and time, which is all that cached bytecode checks."""
    Path("code/shifts.py").write_text(f"SHIFT = {value}e-3\n")
    os.utime("code/shifts.py", (1e9, 1e9))


def test_a_file_and_its_siblings_are_read_anew():
    first, again = (resolve_method(MINE).version for _ in range(2))
    set_shift(1)
    assert first == again != resolve_method(MINE).version
    assert resolve_method("tests.methods.own:linear") is own.linear


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("none.py:mine", "there is no file none.py"),
        ("code/mine.py", "as in code/mine.py:mine"),
        ("code/mine.py:mien", "did you mean 'mine'"),
        ("code/mine.py:regress", "is not a method"),
        ("code/shifts.py:mine", "has no method"),
        ("bad.py:mine", r"bad.py, line 2\): ZeroDivisionError"),
        ("no_such_module:mine", "No module named"),
        ("code/mine:mine", "FILE.py:NAME or MODULE:NAME"),
    ],
)
def test_a_method_that_is_not_found(text, error):
    Path("bad.py").write_text("\n1 / 0")
    with pytest.raises(InputError, match=error):
        resolve_method(text)


def test_a_new_version_starts_a_new_study_and_the_same_one_resumes(data_file):
    def tune(trials):
        return jaxhash.tune(data_file, method=MINE, out="out", **QUICK | {"trials": trials}).study

    first, resumed = tune(3), tune(4)
    assert (resumed.study_name, len(resumed.trials)) == (first.study_name, 4)
    set_shift(1)
    edited = tune(2)
    assert (edited.study_name, len(edited.trials)) == ("mine-12bits-2", 2)
    assert [entry["outdated"] for entry in results(Path("out"))["results"]] == [True, False]
    page = Path("out/report.html").read_text("utf-8")
    assert page.count("tuned &lt;b&gt;Mine&lt;/b&gt; (earlier version)") == 1
    assert "<b>" not in page
    set_shift(0)
    assert len(tune(4).trials) == 4
    assert [entry["outdated"] for entry in results(Path("out"))["results"]] == [False, True]


def test_with_no_version_nothing_is_reused_and_nothing_is_lost(data_file):
    columns, said = [10], []
    kept = jax.jit(lambda rows: rows * (jnp.arange(10) < columns[0]))  # JAX would keep this program

    @jaxhash.define_method()
    def mine(key, features, labels, bits):
        return own.linear(key, kept(features), labels, bits)

    first = jaxhash.tune(data_file, method=mine, out="out", report=said.append, **QUICK)
    assert sum('version="1"' in line for line in said) == 1
    columns[0] = 1
    second = jaxhash.tune(data_file, method=mine, out="out", **QUICK)
    assert second.scores["test_map"] < first.scores["test_map"] - 0.1
    entries = results(Path("out"))["results"]
    assert [(x["outdated"], Path("out", x["model"]).exists()) for x in entries] == [(1, 1), (0, 1)]


@pytest.mark.drawn
def test_every_kind_of_range_is_searched_and_drawn(data_file):
    search = {"shift": (-1.0, 1.0), "ridge": (0.01, 1.0), "skip": (0, 2), "width": ["a", "b"]}

    @jaxhash.define_method(search=search, version="1")
    def mixed(key, features, labels, bits, *, shift=0.0, ridge=0.1, skip=0, width="b"):
        mean, projection = own.regress(key, features, labels, bits, ridge + skip)
        return jaxhash.LinearHash.of(projection, mean + shift / 10)

    trials = jaxhash.tune(data_file, method=mixed, out="out", **QUICK | {"trials": 5}).study.trials
    assert trials[0].params == {"shift": 0.0, "ridge": 0.1, "skip": 0, "width": "b"}
    kinds = optuna.distributions
    assert trials[-1].distributions == {
        "shift": kinds.FloatDistribution(-1, 1),
        "ridge": kinds.FloatDistribution(0.01, 1, log=True),
        "skip": kinds.IntDistribution(0, 2),
        "width": kinds.CategoricalDistribution(["a", "b"]),
    }
    assert "The trials by shift" in Path("out/report.html").read_text("utf-8")
    for space in ({"ridge": [0, 1]}, {"width": ["a", "c"]}):
        with pytest.raises(InputError, match="cannot go on with"):
            jaxhash.tune(data_file, method=mixed, out="out", space=space, **QUICK)


def test_a_method_with_nothing_to_search_runs_once(data_file):
    fixed = jaxhash.variant(own.linear, "Fixed", ridge=1.0, standardize=True)
    result = jaxhash.tune(data_file, method=fixed, balance=False, **QUICK)
    assert (len(result.study.trials), result.scores["options"]) == (1, {"balance": False})


def test_views_are_searched_in_their_own_ranges():
    space = make_space("s2d-open", views=2)
    assert space.ranges != make_space("s2d-open", views=1).ranges
    defaults = {name: x for name, x in space.nearest(None).items() if x is not None}
    assert space.starts()["defaults"] == defaults


@pytest.mark.parametrize("fault", ["shape", "nan", "unsaved"])
def test_a_faulty_method_is_refused_before_any_file(fault, data_file):
    @jaxhash.define_method()
    def faulty(key, features, labels, bits):
        mean, projection = own.regress(key, features, labels, bits + (fault == "shape"), 0.1)
        if fault == "unsaved":
            return lambda rows: (rows - mean) @ projection
        return jaxhash.LinearHash.of(projection * (jnp.nan if fault == "nan" else 1), mean)

    with pytest.raises(InputError, match="faulty"):
        jaxhash.tune(data_file, method=faulty, out="out", **QUICK)
    assert not Path("out").exists()


def test_a_method_may_need_more_than_a_few_rows():
    @jaxhash.define_method()
    def greedy(key, features, labels, bits):
        assert len(features) > 1000
        return own.linear(key, features, labels, bits)

    assert jaxhash.tune("digits", method=greedy, **QUICK).model.method == "greedy"


def test_trials_share_the_kernel_matrix(data_file, monkeypatch):
    made, make = [], kernel_cache._kernel_features
    monkeypatch.setattr(kernel_cache, "_kernel_features", lambda *x: made.append(1) or make(*x))
    jaxhash.tune(data_file, method=own.on_kernel, anchors=40, **QUICK)
    assert len(made) == 4  # for validation with three seeds, and for the test


@pytest.mark.parametrize("edited", [False, True])
def test_workers_run_the_method_of_a_script(edited, data_file):
    edit = "open(shifts.__file__, 'w').write('SHIFT = 0.125')" if edited else ""
    noisy = SOURCE.replace(
        "    mean,", "    print('shift is', shifts.SHIFT, flush=True)\n    mean,"
    )
    call = f"jaxhash.tune({str(data_file)!r}, method=mine, out='out', workers=2, **{QUICK})"
    Path("code/script.py").write_text(f"{noisy}\n{edit}\n{call}")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "code/script.py"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-2000:]
    assert set(re.findall(r"shift is (\S+)", done.stdout)) == {"0.0"}
    assert results(Path("out"))["results"][0]["trials"] == 3


def test_a_toml_file_names_a_method_for_workers(data_file, command, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment.trials.Tuning._score", None)  # only workers can score
    Path("c.toml").write_text(f"method = '{MINE}'\nbits = 12\ntrials = 2\nworkers = 2")
    assert "tuned <b>Mine</b>" in command("sweep", "c.toml", "--data", data_file, "--out", "out")


def test_commands_load_a_users_type_only_with_its_method(data_file, command):
    command("fit", "--data", data_file, "--method", MINE, "--bits", 16, "--out", "m.npz")
    for line, flag in {
        f"encode m.npz --data {data_file} --out codes.npz": "--method",
        f"collection c.jh --model m.npz --add {data_file}": "--method",
        "collection c.jh": "--method",
        "collection c.jh --remove 5": "--method",
        f"search c.jh --queries {data_file} --rows 0 --query-model m.npz": "--method",
        "export c.jh --to pgvector --out rows": "--method",
        f"fit --data {data_file} --anchors 40 --compatible-with c.jh --out new": "--stored-method",
    }.items():
        assert f"as {flag}" in command(*line.split(), fails=True)
        command(*line.split(), flag, MINE)
    assert np.load("codes.npz")["codes"].shape == (376, 2)
    command("collection", "new.jh", "--add", data_file, "--method", MINE)
    assert "mine, on" in command("collection", "new.jh", "--method", MINE)


def test_a_repeated_set_is_refused(command, capsys):
    with pytest.raises(SystemExit):
        command("fit", "--data", "digits", "--out", "m.npz", "--set", "lam=1", "--set", "lam=2")
    error = capsys.readouterr().err
    assert "gives lam two values" in error
    assert "jaxhash.variant" in error
