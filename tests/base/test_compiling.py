import importlib
import os
import signal
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhash
from jaxhash.base import cache, compiling, progress
from tests.support import BY_BALANCE, blobs, compilations, hidden_rule, small, start


def options_given(monkeypatch, is_short=True):
    given, jit = [], jax.jit
    monkeypatch.setattr(jax, "jit", lambda *x, **y: given.append(y) or jit(*x, **y))
    power = compiling.jit(lambda x: jnp.linalg.matrix_power(x, 10))
    with compiling.short_work(is_short):
        np.testing.assert_array_equal(power(jnp.array([[1, 1], [1, 0]])), [[89, 55], [55, 34]])
    return given[-1].get("compiler_options", {})


@pytest.mark.cpu
def test_an_option_that_xla_lacks_is_left_out_and_the_others_are_passed(monkeypatch):
    monkeypatch.setitem(compiling._LESS_OPTIMISATION, "xla_no_such_option", True)
    options = options_given(monkeypatch)
    assert "xla_backend_optimization_level" in options
    assert "xla_no_such_option" not in options


@pytest.mark.parametrize(("platform", "is_short"), [("gpu", True), ("tpu", True), ("cpu", False)])
def test_only_short_work_on_a_cpu_is_optimised_less_and_a_gpu_is_not_autotuned(
    monkeypatch, platform, is_short
):
    monkeypatch.setattr(compiling, "default_device", lambda: SimpleNamespace(platform=platform))
    options = options_given(monkeypatch, is_short)
    assert "xla_backend_optimization_level" not in options
    assert options.get("xla_gpu_autotune_level") == (0 if platform == "gpu" else None)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["s2dhmlr", "s2d-boost", "s2d-refine"])
def test_a_few_rows_more_or_fewer_compile_nothing(method):
    features, labels = hidden_rule(310)
    options = small(method, **({"noise": 0.3} if method == "s2d-refine" else {}))
    jaxhash.fit(0, features[:301], labels[:301], **options)
    with compilations() as seen:
        for rows in (297, 310):
            jaxhash.fit(0, features[:rows], labels[:rows], **options)
    assert not seen


@pytest.mark.cpu
def test_many_rows_reach_the_device_in_blocks_and_give_the_same_model(monkeypatch):
    features, labels = blobs()
    whole = jaxhash.fit(0, features, labels, **BY_BALANCE)
    monkeypatch.setattr("jaxhash.methods.kernel_cache._MOST_AT_ONCE", 0)
    monkeypatch.setattr("jaxhash.methods.kernel_cache._BLOCK_ROWS", 128)
    in_blocks = jaxhash.fit(0, features, labels, **BY_BALANCE)
    np.testing.assert_allclose(
        *(jaxhash.project(model, features) for model in (whole, in_blocks)), atol=1e-2
    )


@pytest.mark.slow
def test_a_long_fit_shows_progress_unless_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_LEAST_DELAY", 0)
    options = small("s2d-refine", refinement="descent")
    for shown in (True, False):
        jaxhash.fit(0, *hidden_rule(), progress=shown, **options)
        assert ("s2d-refine: refining" in capsys.readouterr().err) == shown


@pytest.mark.slow
def test_ctrl_c_stops_a_fit_of_very_many_steps():
    script = """
import jaxhash, signal
from tests.support import hidden_rule, small
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxhash.fit(0, *hidden_rule(), **small("s2d-refine", refinement="descent", steps=200_000))
"""
    with start("-c", script) as process:
        while "refining" not in (line := process.stdout.readline()):
            assert line or process.poll() is None
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[0]


@pytest.mark.slow
def test_the_cache_serves_a_later_process(tmp_path):
    script = f"""
import jax, jaxhash
from tests.support import blobs, small
assert not jax.config.jax_compilation_cache_dir
jax.numpy.ones(3).sum()  # the call works after a first compilation too
jaxhash.enable_compilation_cache({str(tmp_path)!r})
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jaxhash.fit(0, *blobs(), **small("s2dhmlr"))
"""
    plain = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    first, second = (start("-c", script, env=plain).communicate()[0] for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second


@pytest.mark.slow
@pytest.mark.cpu
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists mappings")
def test_programs_are_released_before_mappings_run_out():
    script = """
import jax, numpy as np
from jaxhash.base import compiling
ours, theirs = compiling.jit(lambda x: x + 1), jax.jit(lambda x: x * 2)
ours(np.ones(1))
limit, count = compiling._mappings()[0] + 60, compiling._mappings
compiling._mappings = lambda: (count()[0], limit)
for size in range(2, 62):  # each program takes at least three mappings
    if size < 32:
        ours(np.ones(size))
    else:
        with compiling.short_work():  # as in the fit of a user's method
            theirs(np.ones(size))
    assert count()[0] < limit, size
print("bounded")
"""
    printed = start("-c", script).communicate(timeout=120)[0]
    assert printed.endswith("bounded\n"), printed


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Programs of ten bytes, written in order, of which the first was read last."""
    monkeypatch.setattr(cache, "_LIMITS", {})
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    monkeypatch.setattr(cache, "sys", SimpleNamespace(modules={}))  # JAX keeps its own folder
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    for number in range(4):
        path = tmp_path / f"{number}-{'a' * 64}-cache"
        path.write_bytes(bytes(10))
        os.utime(path, (number or 9, number))
    (tmp_path / "my-cache").write_bytes(bytes(100))
    return tmp_path


def test_the_cache_loses_its_least_recently_used_programs(folder):
    def left(*arguments, **keywords):
        jaxhash.enable_compilation_cache(*arguments, **keywords)
        return "".join(sorted(path.name[0] for path in folder.iterdir()))

    assert left() == "0123m"  # JAX's own setting chose the folder
    assert left(folder) == "03m"
    assert left(max_bytes=10) == "0m"
    with pytest.raises(jaxhash.InputError, match="max_bytes"):
        left(max_bytes=-1)


def test_the_cache_and_imports_leave_the_warning_filters(folder):
    with warnings.catch_warnings():
        warnings.resetwarnings()
        jaxhash.enable_compilation_cache(folder)
        importlib.reload(importlib.import_module("jaxhash.sweep"))
        assert not warnings.filters
